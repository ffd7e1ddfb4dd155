// Package kvpsend copies installations' DNS records from the database to the name servers, and says when
// they have arrived. docs/sync-protocol.md describes the protocol and why it keeps this promise:
//
// Once Sender.Sync returns nil, no Receiver answers from records that lack a change committed before the call.
package kvpsend

import (
	"context"
	"time"

	"github.com/certloop/certloop/state/model"
)

type (
	// Record is one DNS record of an installation.
	Record = model.Record
	// Position is a point in the database's history.
	Position = model.Position
	// Change adds or deletes a record.
	Change = model.Change
	// Lease is a sender's note that it lets a name server answer.
	Lease = model.Lease
	// Identity tells databases apart, and the copies of one database.
	Identity = model.Identity
	// Problem is a sender's note of something at a name server that an operator must mend.
	Problem = model.Problem
)

// Source is the database. Every read must see all that was committed before it began.
// The sender retries whatever fails.
type Source interface {
	// Snapshot returns all records as of one position.
	Snapshot(ctx context.Context) ([]Record, Position, error)
	// Changes returns up to limit changes that follow a position. If that is not in the history, known is false.
	Changes(ctx context.Context, after Position, limit int) (changes []Change, known bool, err error)

	// NoteLease stores l, durably, in place of any with the same receiver and duration.
	// For a RecoverableSource see there.
	NoteLease(ctx context.Context, l Lease) error
	// Leases returns the latest revision, and the leases as they are no earlier than that.
	Leases(ctx context.Context) (int64, []Lease, error)
	// DropLease deletes l, unless its stamp has changed.
	DropLease(ctx context.Context, l Lease) error

	// Cursor returns the position stored for a Mirror, or the zero position.
	Cursor(ctx context.Context, mirror string) (Position, error)
	// SetCursor stores it.
	SetCursor(ctx context.Context, mirror string, at Position) error
}

// RecoverableSource is a Source that can be told from others, be audited, and get lost tokens back. A *db.Store is one.
// Its NoteLease keeps a lease for each instance, and also stores each without its instance.
type RecoverableSource interface {
	Source
	// Describe returns the database's identity, and how far its history reaches.
	Describe(ctx context.Context) (model.Description, error)
	// Digest sums up all records as of one position.
	Digest(ctx context.Context) (model.Digest, Position, error)
	// Rescue notes a rewind, and stores the tokens that the database lacks.
	// It returns how many those were, and a position that has them all.
	Rescue(ctx context.Context, r model.Rescue) (missing int, at Position, err error)
	// NoteProblem makes a problem known to the operator for a while.
	NoteProblem(ctx context.Context, p Problem, lasts time.Duration) error
}
