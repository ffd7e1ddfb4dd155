package kvpsend

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"
)

const (
	idleTimeout     = maxLease
	rememberedSteps = 1 << 14
)

// Receiver is a name server's copy of the records. It is safe for concurrent use.
type Receiver struct {
	zone string

	mu       sync.RWMutex
	records  map[string][]Record // by name; a slice is never changed once it is here
	count    int
	position Position
	passed   []Position // the latest positions, by revision modulo rememberedSteps
	leaseEnd time.Time
}

// NewReceiver returns an empty Receiver, which has no lease.
func NewReceiver(zone string) *Receiver {
	return &Receiver{zone: zone, passed: make([]Position, rememberedSteps)}
}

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

func (r *Receiver) freshness() Freshness {
	// The monotonic clock stands still during a suspend, so the wall clock can end a lease too, but never lengthen it.
	switch now := time.Now(); {
	case r.records == nil:
		return Empty
	case now.Before(r.leaseEnd) && now.Round(0).Before(r.leaseEnd):
		return Current
	}
	return Stale
}

// Serve follows one sender, which the caller has authenticated, until the link or ctx ends. It closes conn.
func (r *Receiver) Serve(ctx context.Context, conn net.Conn) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	for holds := false; ; {
		// A lease runs from before the report that it answers, so a delay can only shorten it.
		asked := time.Now()
		if err := send(conn, r.report(holds)); err != nil {
			return err
		}
		u, err := receive[update](conn, idleTimeout)
		if err != nil {
			return err
		}
		if u.To.Revision <= 0 || u.LeaseMillis < 0 || u.LeaseMillis > maxLease.Milliseconds() {
			return errors.New("malformed update")
		}
		var snapshot map[string][]Record
		if u.Snapshot {
			if snapshot, err = receiveSnapshot(conn, u); err != nil {
				return err
			}
		}
		holds = r.apply(u, snapshot, asked)
	}
}

func receiveSnapshot(conn net.Conn, part *update) (_ map[string][]Record, err error) {
	records := map[string][]Record{}
	for count := 0; ; {
		if count += len(part.Records); count > maxRecords {
			return nil, errors.New("the snapshot has too many records")
		}
		for _, rec := range part.Records {
			records[rec.Name] = append(records[rec.Name], rec)
		}
		if !part.More {
			return records, nil
		}
		if part, err = receive[update](conn, sendTimeout); err != nil {
			return nil, err
		}
	}
}

func (r *Receiver) report(holds bool) *report {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return &report{Version: protocolVersion, Zone: r.zone, Position: r.position, Holds: holds, Leased: r.freshness() == Current}
}

// apply takes only what continues from the present position, so that a stale sender can undo nothing.
// It reports whether the receiver now has all that u leads to.
func (r *Receiver) apply(u *update, snapshot map[string][]Record, asked time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if u.Snapshot && u.From == r.position {
		r.records, r.count = snapshot, 0
		for _, set := range snapshot {
			r.count += len(set)
		}
		clear(r.passed)
		r.moveTo(u.To)
	}
	at := u.From
	for _, c := range u.Changes {
		if at == r.position && r.records != nil && c.Revision == at.Revision+1 {
			r.change(c)
		}
		at = c.Position
	}
	if r.passed[u.To.Revision%rememberedSteps] != u.To {
		return false
	}
	if end := asked.Add(time.Duration(u.LeaseMillis) * time.Millisecond); u.LeaseMillis > 0 && end.After(r.leaseEnd) {
		r.leaseEnd = end
	}
	return true
}

func (r *Receiver) change(c Change) {
	r.moveTo(c.Position)
	old := r.records[c.Name]
	set := old
	switch i := slices.Index(old, c.Record); {
	case c.Deleted && i >= 0:
		set = slices.Concat(old[:i], old[i+1:])
	case !c.Deleted && i < 0:
		set = append(set, c.Record) // readers of old never look past its length
	}
	r.count += len(set) - len(old)
	if len(set) == 0 {
		delete(r.records, c.Name)
	} else {
		r.records[c.Name] = set
	}
}

func (r *Receiver) moveTo(p Position) {
	r.position, r.passed[uint64(p.Revision)%rememberedSteps] = p, p
}
