package kvpsend

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/state/model"
)

// memory is a database.
type memory struct {
	mu       sync.Mutex
	identity Identity
	records  map[Record]bool
	history  []Change
	leases   map[leaseKey]Lease
	rewinds  map[Position]bool
	problems map[string]Problem // by kind
}

func newMemory() *memory {
	return &memory{
		identity: Identity{ID: fmt.Sprint(rand.Int64()), Copy: "original", Timeline: 1},
		history:  []Change{{Position: Position{Revision: 1, Stamp: rand.Int64()}, Deleted: true}},
		records:  map[Record]bool{}, leases: map[leaseKey]Lease{}, rewinds: map[Position]bool{}, problems: map[string]Problem{},
	}
}

// clone is a backup, or a replica that gets nothing more.
func (m *memory) clone() *memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &memory{
		identity: m.identity, history: slices.Clone(m.history),
		records: maps.Clone(m.records), leases: maps.Clone(m.leases), rewinds: maps.Clone(m.rewinds), problems: maps.Clone(m.problems),
	}
}

func (m *memory) locked(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

func token(name string) Record { return Record{Name: name, Type: "TXT", Value: name} }

func (m *memory) commit(name string, deleted bool) (at Position) {
	m.locked(func() {
		m.log(token(name), deleted)
		at = m.head()
	})
	return at
}

func (m *memory) log(r Record, deleted bool) {
	m.history = append(m.history, Change{Position: Position{Revision: int64(len(m.history) + 1), Stamp: rand.Int64()}, Record: r, Deleted: deleted})
	m.records[r] = true
	if deleted {
		delete(m.records, r)
	}
}

func (m *memory) head() Position { return m.history[len(m.history)-1].Position }

// access is one sender's way to its database. Both a question and its answer take time, and can be held up.
type access struct {
	Source // the simulation has no mirrors, and so no cursors
	db     *atomic.Pointer[memory]
	gates  []*gate
}

func (a access) do(ctx context.Context, f func(*memory)) error {
	time.Sleep(time.Millisecond)
	if err := pass(ctx, a.gates...); err != nil {
		return err
	}
	m := a.db.Load()
	m.locked(func() { f(m) })
	time.Sleep(time.Millisecond)
	return pass(ctx, a.gates...)
}

func (a access) Snapshot(ctx context.Context) (records []Record, at Position, err error) {
	err = a.do(ctx, func(m *memory) { records, at = slices.Collect(maps.Keys(m.records)), m.head() })
	return records, at, err
}

func (a access) Digest(ctx context.Context) (sum model.Digest, at Position, err error) {
	records, at, err := a.Snapshot(ctx)
	for _, r := range records {
		sum += r.Digest()
	}
	return sum, at, err
}

func (a access) Changes(ctx context.Context, after Position, limit int) (changes []Change, known bool, err error) {
	err = a.do(ctx, func(m *memory) {
		n := int(after.Revision)
		known = n > 0 && n <= len(m.history) && m.history[n-1].Position == after
		if known {
			changes = slices.Clone(m.history[n:min(n+limit, len(m.history))])
		}
	})
	return changes, known, err
}

func (a access) NoteLease(ctx context.Context, l Lease) error {
	return a.do(ctx, func(m *memory) {
		m.leases[leaseKey{l.Receiver, l.Instance, l.Duration}] = l
		l.Instance = ""
		m.leases[leaseKey{l.Receiver, "", l.Duration}] = l
	})
}

func (a access) Leases(ctx context.Context) (revision int64, leases []Lease, err error) {
	err = a.do(ctx, func(m *memory) { revision, leases = m.head().Revision, slices.Collect(maps.Values(m.leases)) })
	return revision, leases, err
}

func (a access) DropLease(ctx context.Context, l Lease) error {
	return a.do(ctx, func(m *memory) {
		if key := (leaseKey{l.Receiver, l.Instance, l.Duration}); m.leases[key].Stamp == l.Stamp {
			delete(m.leases, key)
		}
	})
}

func (a access) Describe(ctx context.Context) (d model.Description, err error) {
	err = a.do(ctx, func(m *memory) { d = model.Description{Identity: m.identity, Oldest: 1, Latest: m.head().Revision} })
	return d, err
}

func (a access) Rescue(ctx context.Context, r model.Rescue) (missing int, at Position, err error) {
	err = a.do(ctx, func(m *memory) {
		if r.Lost != (Position{}) {
			m.rewinds[r.Lost] = true
		}
		for _, token := range r.Tokens {
			if !m.records[token] {
				m.log(token, false)
				missing++
			}
		}
		at = m.head()
	})
	return missing, at, err
}

func (a access) NoteProblem(ctx context.Context, p Problem, _ time.Duration) error {
	return a.do(ctx, func(m *memory) { m.problems[p.Kind] = p })
}
