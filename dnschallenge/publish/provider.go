package publish

import (
	"context"
	"time"
)

// Provider changes single TXT records at a DNS host. Both calls must be safe to repeat,
// and must leave other values at the same name alone.
type Provider interface {
	// Add creates the record. It need not wait for the name servers.
	Add(context.Context, Record) error
	// Remove deletes the record. It may be called by a later process than the one that added it.
	Remove(context.Context, Record) error
}

// Record is the TXT record that answers one challenge. Names are lower case ASCII, without a final dot.
type Record struct {
	Name  string // where to write it: the challenge's name, or where its CNAMEs lead
	Zone  string // the zone that holds Name
	Value string // without quotes

	Domain           string // the domain that it proves, without any "*."
	KeyAuthorization string // of which Value is the digest (RFC 8555, section 8.1)
}

// Times to live of a token, in seconds. A CA's resolver may keep a name's tokens for that long,
// and meanwhile hides a later one at the same name.
const (
	recordTTL     = 120 // the least that every host's API takes
	selfHostedTTL = 1
)

// A fixedProvider writes some or all tokens at a place that needs no look-up. Its records have no Zone then.
type fixedProvider interface {
	// target returns where the token for a challenge's name goes, or nothing.
	target(name string) string
}

// A settlingProvider runs name servers that have more than one node behind an address.
type settlingProvider interface {
	// settle is the default for DNS.Settle.
	settle() time.Duration
}

// A zoneWideProvider can lose or refuse a change while another is under way anywhere in the zone.
type zoneWideProvider interface {
	changesWholeZone() bool
}

// A crampedProvider has room for only a few tokens.
type crampedProvider interface {
	room() room
}

// A runningProvider keeps a process of its own, and learns from that what it can do.
type runningProvider interface {
	// prepare must succeed once before the provider's room, settle and timeout mean anything.
	prepare(context.Context) error
	// timeout is the default for DNS.Timeout.
	timeout() time.Duration
	// Close ends the process. A later call starts another.
	Close() error
}

// room describes what a provider's account can hold.
type room struct {
	tokens  int           // at a time; 0 means any number
	account string        // providers with the same account share the room
	pause   time.Duration // between removing one token and adding the next
}
