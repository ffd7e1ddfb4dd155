// Package model has the values that the database in state/db stores and the packages above it use.
// It links no SQL driver, so neither a name server nor a signing responder needs one.
package model

import "time"

// Record is one DNS record of an installation. Name is normalized; Type is "TXT", "A" or "AAAA".
type Record struct {
	Name  string `json:"n"`
	Type  string `json:"t"`
	Value string `json:"v"`
}

// Position is a point in the database's history. Revisions count up in commit order, without gaps.
// The random stamp tells apart histories that have the same revision, as after a restore from a backup.
type Position struct {
	Revision int64 `json:"r"`
	Stamp    int64 `json:"s"`
}

// Change adds or deletes a record, and leads to its Position.
type Change struct {
	Position
	Record
	Deleted bool `json:"d,omitempty"`
}

// Lease is a sender's note that it is about to let a name server answer for Duration.
type Lease struct {
	Receiver string
	Duration time.Duration
	Stamp    int64 // new with each grant
	Holds    int64 // a revision that the receiver has acknowledged

	// Instance tells apart the processes that have the receiver's key. It is empty if the receiver does not tell.
	Instance string
}
