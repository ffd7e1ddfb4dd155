package kvpsend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// DefaultLease is how long a name server keeps answering for tokens after it last heard from a sender.
const DefaultLease = 5 * time.Second

const databaseTimeout = 30 * time.Second

// Peer is a name server that a Sender pushes to.
type Peer struct {
	// ID must be the same at every sender that reaches this name server, and belong to no other.
	ID string
	// Name is for logs and health reports.
	Name string
	// Dial opens an authenticated link.
	Dial func(context.Context) (net.Conn, error)
}

// SenderOptions configure a Sender.
type SenderOptions struct {
	Zone    string
	Source  Source
	Peers   []Peer
	Mirrors []Mirror
	Lease   time.Duration // 0 means DefaultLease
	Logger  *slog.Logger  // nil discards
}

// Sender pushes a Source to name servers. Several may share a Source and name servers.
type Sender struct {
	zone     string
	source   Source
	recovery RecoverableSource // the same, or nil if it is none
	lease    time.Duration
	log      *slog.Logger
	links    []*link
	loops    []func(context.Context)
	look     chan struct{} // wakes the reader of the leases

	audit     atomic.Pointer[step] // the latest
	auditSoon chan struct{}

	mu        sync.Mutex
	ticket    uint64 // counts the calls to Sync
	surveys   uint64 // counts the calls to surveyOthers
	waiters   []*waiter
	sighted   map[leaseKey]sighting
	readErr   error      // of the latest look at the leases
	delivered []Position // the latest that a name server has acknowledged, by revision modulo rememberedSteps
}

// NewSender returns a Sender, which does nothing until Run.
func NewSender(o SenderOptions) (*Sender, error) {
	s := &Sender{
		zone:      o.Zone,
		source:    o.Source,
		lease:     cmp.Or(o.Lease, DefaultLease),
		log:       o.Logger,
		look:      make(chan struct{}, 1),
		auditSoon: make(chan struct{}, 1),
		delivered: make([]Position, rememberedSteps),
	}
	if s.lease < 100*time.Millisecond || s.lease > maxLease {
		return nil, fmt.Errorf("the lease must be from 100ms to %s", maxLease)
	}
	if len(o.Peers)+len(o.Mirrors) == 0 {
		return nil, errors.New("a sender needs at least one name server")
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	s.lease = s.lease.Truncate(time.Millisecond)
	for _, p := range o.Peers {
		s.loops = append(s.loops, s.addLink(p).run)
	}
	s.recovery, _ = o.Source.(RecoverableSource)
	if s.recovery != nil && len(o.Peers) > 0 {
		s.loops = append(s.loops, s.runAudits, s.watchForDuplicates)
	}
	for _, m := range o.Mirrors {
		l := s.addLink(Peer{Name: m.Name()})
		l.always, s.loops = true, append(s.loops, mirrorLink{l, m}.run)
	}
	return s, nil
}

func (s *Sender) addLink(p Peer) *link {
	l := &link{Peer: p, sender: s, wake: make(chan struct{}, 1), redial: make(chan struct{}, 1), err: errors.New("not connected yet")}
	s.links = append(s.links, l)
	return l
}

// Run keeps the name servers up to date until ctx ends.
func (s *Sender) Run(ctx context.Context) {
	var wg sync.WaitGroup
	for _, loop := range s.loops {
		wg.Go(func() { loop(ctx) })
	}
	s.watchLeases(ctx)
	wg.Wait()
}

// Kick says that the Source has changed. Without it, changes go out with the next heartbeat.
func (s *Sender) Kick() {
	for _, l := range s.links {
		wait.Poke(l.wake)
	}
}

// heartbeat leaves a lease room for the round that it is counted from, the next one, and delays.
func (s *Sender) heartbeat() time.Duration { return s.lease / 5 }

// Health is the state of the link to one name server.
type Health struct {
	Name string
	Err  error // nil while the name server is up to date and holds a lease

	Refuses    bool // it serves another database, or another copy of this one
	Duplicated bool // two processes have its key
}

// Health reports on every name server.
func (s *Sender) Health() []Health {
	s.mu.Lock()
	defer s.mu.Unlock()
	var all []Health
	for _, l := range s.links {
		h := Health{Name: l.Name, Err: l.err, Refuses: l.refusal != nil, Duplicated: s.duplicated(l.ID)}
		if h.Err == nil && time.Since(l.heard) > s.lease {
			h.Err = errors.New("no acknowledgement within the lease")
			if l.atDatabase.Load() {
				h.Err = errDatabaseStalled
			}
		}
		all = append(all, h)
	}
	return all
}

// Ready fails unless a Sync could succeed: at least one name server is healthy, and every mirror, and none refuses the database.
func (s *Sender) Ready(context.Context) error {
	var errs []error
	for n, h := range s.Health() {
		if h.Err == nil {
			continue
		}
		errs = append(errs, fmt.Errorf("%s: %w", h.Name, h.Err))
		if h.Refuses || s.links[n].always || len(errs) == len(s.links) {
			return errors.Join(errs...)
		}
	}
	return nil
}

// ticketFor returns the latest ticket to a loop that is about to read the database. Requests that have shared a commit
// call Sync one after another, so it lets them run first, and takes back the wake-up that would repeat the read for them.
func (s *Sender) ticketFor(wake <-chan struct{}) uint64 {
	runtime.Gosched()
	select {
	case <-wake:
	default:
	}
	return s.currentTicket()
}

func (s *Sender) currentTicket() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ticket
}
