package kvpsend

import (
	"crypto/rand"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/state/model"
)

const (
	rememberedSteps = 1 << 14

	// A name server that has failed an audit takes only a snapshot, for at most this long.
	// If it went on taking changes from one sender, another's snapshot would always come too late.
	repairTimeout = time.Minute
)

// Receiver is a name server's copy of the records. It is safe for concurrent use.
type Receiver struct {
	zone        string
	instance    string // tells this process from another that has the same key
	log         *slog.Logger
	logRefusals rate.Sometimes

	mu        sync.RWMutex
	records   map[string][]Record // by name; a slice is never changed once it is here
	count     int
	digest    model.Digest
	position  Position
	passed    []step // the latest positions, by revision modulo rememberedSteps
	leaseEnd  time.Time
	updated   time.Time // when a sender last confirmed the records
	repairEnd time.Time
	binding   binding
	counts    ReceiverCounts
	unsaved   *unsaved // nil without a file
	succeeds  string   // the instance that last had the file, if that stopped in good order
	stopped   bool     // it will never be Current again
}

// step is a position, and the digest of the records there.
type step struct {
	Position Position     `json:"position"`
	Digest   model.Digest `json:"digest,string"`
}

// NewReceiver returns an empty Receiver, which has no lease and keeps nothing on disk.
func NewReceiver(zone string) *Receiver {
	return &Receiver{
		zone:        zone,
		instance:    rand.Text()[:12],
		log:         slog.New(slog.DiscardHandler),
		logRefusals: rate.Sometimes{Interval: time.Minute},
		passed:      make([]step, rememberedSteps),
		binding:     binding{namedSenderHeard: time.Now()},
	}
}

// SetLogger names the logger for refusals, rewinds and repairs. Call it before the Receiver is in use.
func (r *Receiver) SetLogger(log *slog.Logger) { r.log = log }

// Freshness says how far a Receiver's records can be relied on.
type Freshness int

// The degrees of freshness.
const (
	Empty   Freshness = iota // nothing has been received yet
	Stale                    // there is no lease: tokens may be missing
	Current                  // every record for which a Sync has returned is there
)

// Lookup returns the records at a normalized name, which the caller must not change.
func (r *Receiver) Lookup(name []byte) ([]Record, Freshness) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.records[string(name)], r.freshness()
}

// Status returns the number of records and their freshness.
func (r *Receiver) Status() (int, Freshness) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.count, r.freshness()
}

// ReceiverCounts are what a Receiver has met since it started.
type ReceiverCounts struct {
	Refusals uint64 // messages from senders on another database
	Rewinds  uint64 // times that the database had lost what the Receiver had
	Repairs  uint64 // audits that found the records unlike the database's
}

// Counts returns them.
func (r *Receiver) Counts() ReceiverCounts {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.counts
}

func (r *Receiver) freshness() Freshness {
	// The monotonic clock stands still during a suspend, so the wall clock can end a lease too, but never lengthen it.
	switch now := time.Now(); {
	case r.records == nil:
		return Empty
	case !r.stopped && now.Before(r.leaseEnd) && now.Round(0).Before(r.leaseEnd):
		return Current
	}
	return Stale
}

// apply takes only what continues from the present position, so that a stale sender can undo nothing.
// It reports whether the receiver now has all that u leads to. The caller holds the lock.
func (r *Receiver) apply(u *update, snapshot map[string][]Record, asked time.Time) bool {
	if u.Snapshot && u.From == r.position {
		r.replace(snapshot, u.To)
		if u.Diverged {
			r.noteDivergence(u)
		}
	}
	if r.awaitsRepair() {
		return false
	}
	at := u.From
	for _, c := range u.Changes {
		if at == r.position && r.records != nil && c.Revision == at.Revision+1 {
			r.change(c)
			r.unsaved.add(c)
		}
		at = c.Position
	}
	if r.stepAt(u.To).Position != u.To || u.Audit != nil && !r.passes(*u.Audit) {
		return false
	}
	r.updated = time.Now()
	end := asked.Add(time.Duration(u.LeaseMillis) * time.Millisecond)
	if u.LeaseMillis > 0 && end.After(r.leaseEnd) {
		r.leaseEnd = end
	}
	if u.Database != nil {
		r.bind(*u.Database, end)
	}
	return true
}

func (r *Receiver) replace(records map[string][]Record, at Position) {
	r.records, r.count, r.digest = records, 0, 0
	for _, set := range records {
		r.count += len(set)
		for _, record := range set {
			r.digest += record.Digest()
		}
	}
	clear(r.passed)
	r.moveTo(at)
	r.repairEnd = time.Time{}
	r.unsaved.addEverything()
}

func (r *Receiver) change(c Change) {
	old := r.records[c.Name]
	set := old
	switch i := slices.Index(old, c.Record); {
	case c.Deleted && i >= 0:
		set = slices.Concat(old[:i], old[i+1:])
		r.digest -= c.Digest()
	case !c.Deleted && i < 0:
		set = append(set, c.Record) // readers of old never look past its length
		r.digest += c.Digest()
	}
	r.count += len(set) - len(old)
	if len(set) == 0 {
		delete(r.records, c.Name)
	} else {
		r.records[c.Name] = set
	}
	r.moveTo(c.Position)
}

func (r *Receiver) moveTo(p Position) {
	r.position = p
	*r.stepAt(p) = step{p, r.digest}
}

// stepAt returns the place for p, which may hold another position.
func (r *Receiver) stepAt(p Position) *step { return &r.passed[uint64(p.Revision)%rememberedSteps] }

// passes compares the records with the database's at one position. An audit of a forgotten position passes.
func (r *Receiver) passes(audit step) bool {
	own := *r.stepAt(audit.Position)
	if own.Position != audit.Position || own.Digest == audit.Digest {
		return true
	}
	r.log.Warn("the records differ from the database's; fetching them all again", "revision", audit.Position.Revision)
	r.counts.Repairs++
	r.repairEnd = time.Now().Add(repairTimeout)
	return false
}

func (r *Receiver) awaitsRepair() bool { return time.Now().Before(r.repairEnd) }
