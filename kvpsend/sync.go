package kvpsend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// A lease that has not been renewed for this many times its length is cleared out of the database.
// Until then, a sender that starts has to wait it out.
const leaseLinger = 2

type leaseKey struct {
	receiver string
	instance string
	duration time.Duration
}

// sighting is a lease, and when its stamp was first seen: every grant up to that one began before then.
type sighting struct {
	Lease
	since time.Time
	first time.Time // when any stamp of this lease was first seen
}

// over allows for clocks that run 2% apart.
func (s sighting) over() time.Time { return s.since.Add(s.Duration + s.Duration/50) }

// view is the database as read after a call to Sync began. Later grants bring that call's changes with them.
type view struct {
	revision int64
	leases   map[leaseKey]sighting
}

type waiter struct {
	ticket uint64
	view   *view
	done   chan struct{}
	err    error // set before done is closed
}

// Sync returns nil when at least one name server answers with all that was committed before the call,
// and every other either has it too or has surely lost its lease. If ctx ends first, it says what is missing.
func (s *Sender) Sync(ctx context.Context) error {
	s.mu.Lock()
	if err := s.refusalError(); err != nil {
		s.mu.Unlock()
		return err
	}
	s.ticket++
	w := &waiter{ticket: s.ticket, done: make(chan struct{})}
	s.waiters = append(s.waiters, w)
	s.mu.Unlock()
	s.Kick()
	wait.Poke(s.look)
	select {
	case <-w.done:
		return w.err
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if i, found := slices.BinarySearchFunc(s.waiters, w.ticket, func(w *waiter, t uint64) int { return cmp.Compare(w.ticket, t) }); found {
		s.waiters = slices.Delete(s.waiters, i, i+1)
	}
	return s.explain(w)
}

func (s *Sender) explain(w *waiter) error {
	if w.view == nil && s.readErr != nil {
		return fmt.Errorf("read the database: %w", s.readErr)
	}
	var behind []string
	for _, l := range s.links {
		if l.served < w.ticket {
			name := l.Name
			if l.err != nil {
				name += " (" + l.err.Error() + ")"
			}
			behind = append(behind, name)
		}
	}
	if len(behind) == 0 {
		return errors.New("a name server that another sender serves has not caught up")
	}
	return fmt.Errorf("no acknowledgement from %s", strings.Join(behind, ", "))
}

// release ends the waits that are over. Where one is not, no later one is, so it stops there.
func (s *Sender) release() {
	now, refused, n := time.Now(), s.refusalError(), 0
	for ; n < len(s.waiters) && (refused != nil || s.kept(s.waiters[n], now)); n++ {
		s.waiters[n].err = refused
		close(s.waiters[n].done)
	}
	s.waiters = slices.Delete(s.waiters, 0, n)
}

// kept reports whether the promise holds for w.
func (s *Sender) kept(w *waiter, now time.Time) bool {
	if w.view == nil || !slices.ContainsFunc(s.links, func(l *link) bool { return l.served >= w.ticket }) ||
		slices.ContainsFunc(s.links, func(l *link) bool { return l.always && l.served < w.ticket }) {
		return false
	}
	for key, lease := range w.view.leases {
		acked := slices.ContainsFunc(s.links, func(l *link) bool { return l.settles(key, w.ticket) })
		// What another sender noted counts only once it is new to us: an old note may be of another history.
		latest := s.sighted[key]
		relayed := latest.Stamp != lease.Stamp && latest.Holds >= w.view.revision
		if !acked && !relayed && now.Before(lease.over()) {
			return false
		}
	}
	return true
}

// settles reports whether the link knows that a lease lets nobody answer without a ticket's changes.
func (l *link) settles(key leaseKey, ticket uint64) bool {
	if l.ID != key.receiver {
		return false
	}
	if key.instance != "" && key.instance == l.succeeds {
		return true
	}
	return l.acked >= ticket && (key.instance == "" || key.instance == l.instance)
}

// watchLeases reads the leases of all senders: after each call to Sync, and often enough in between
// to know how long a dead name server's has stood still.
func (s *Sender) watchLeases(ctx context.Context) {
	for pause := time.Duration(0); sleep(ctx, pause, s.look); {
		timed, cancel := context.WithTimeout(ctx, databaseTimeout)
		ticket := s.ticketFor(s.look)
		revision, leases, err := s.source.Leases(timed)
		var abandoned []Lease
		pause, abandoned = s.observe(ticket, revision, leases, err)
		for _, l := range abandoned {
			if err := s.source.DropLease(timed, l); err != nil {
				s.log.Debug("could not clear an old lease", "error", err)
			}
		}
		cancel()
	}
}

func (s *Sender) observe(ticket uint64, revision int64, leases []Lease, err error) (pause time.Duration, abandoned []Lease) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.readErr = err; err == nil {
		now := time.Now()
		v := &view{revision, make(map[leaseKey]sighting, len(leases))}
		for _, l := range leases {
			key := leaseKey{l.Receiver, l.Instance, l.Duration}
			seen, ok := s.sighted[key]
			if !ok {
				seen.first = now
			}
			if !ok || seen.Stamp != l.Stamp {
				seen.Lease, seen.since = l, now
			}
			v.leases[key] = seen
			if now.Sub(seen.since) > leaseLinger*l.Duration {
				abandoned = append(abandoned, l)
			}
		}
		s.sighted = v.leases
		for _, w := range slices.Backward(s.waiters) {
			if w.view != nil {
				break
			}
			if w.ticket <= ticket {
				w.view = v
			}
		}
	}
	s.release()
	if len(s.waiters) > 0 {
		return s.heartbeat() / 10, abandoned
	}
	return s.heartbeat() / 2, abandoned
}
