package kvpsend

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
)

const (
	firstRedial  = 20 * time.Millisecond
	freeSetbacks = 3 // snapshots and refused updates in a row, before the sender slows down
)

var errNoLease = errors.New("the name server has no lease yet")

// link is a sender's end of the conversation with one name server.
type link struct {
	Peer
	sender *Sender
	wake   chan struct{}
	always bool // every Sync waits for it

	// Guarded by the sender's lock.
	acked  uint64 // the latest ticket whose changes the name server has
	served uint64 // the same, of those it acknowledged while it held a lease
	heard  time.Time
	err    error
}

func (l *link) run(ctx context.Context) { l.retry(ctx, l.converse) }

func (l *link) retry(ctx context.Context, converse func(context.Context) error) {
	s := l.sender
	for failures, logged := 0, ""; ; {
		started := time.Now()
		err := converse(ctx)
		if ctx.Err() != nil {
			return
		}
		s.mu.Lock()
		l.err = err
		if l.heard.After(started) {
			failures, logged = 0, ""
		}
		s.mu.Unlock()
		if failures++; err.Error() != logged && failures <= 3 {
			logged = err.Error()
			s.log.Warn("no link to a name server; trying again", "nameserver", l.Name, "error", err)
		}
		if wait.For(ctx, wait.Backoff(failures, firstRedial, s.heartbeat())) != nil {
			return
		}
	}
}

// converse sends one update for each report, until something fails.
func (l *link) converse(ctx context.Context) error {
	s := l.sender
	dialing, cancel := context.WithTimeout(ctx, s.lease)
	conn, err := l.Dial(dialing)
	cancel()
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	rep, err := receive[report](conn, s.lease)
	switch {
	case err != nil:
		return err
	case rep.Version != protocolVersion:
		return fmt.Errorf("it speaks version %d of the sync protocol, and this sender version %d", rep.Version, protocolVersion)
	case rep.Zone != s.zone:
		return fmt.Errorf("it serves the zone %q, not %q", text.Line(rep.Zone), s.zone)
	}
	var granted time.Time
	var holds int64
	for setbacks := 0; ; {
		// A name server that never keeps what it is sent must not keep the database busy.
		if setbacks > freeSetbacks && wait.For(ctx, wait.Backoff(setbacks-freeSetbacks, firstRedial, s.heartbeat())) != nil {
			return ctx.Err()
		}
		ticket := s.currentTicket()
		grant, began := !rep.Leased || time.Since(granted) >= s.heartbeat(), time.Now()
		u, latest, err := l.prepare(ctx, rep.Position, grant, holds)
		if err != nil {
			return fmt.Errorf("read the database: %w", err)
		}
		if rep, err = l.exchange(conn, u); err != nil {
			return err
		}
		if u.Snapshot || !rep.Holds || rep.Position.Revision < u.To.Revision {
			setbacks++
		} else if rep.Leased {
			setbacks = 0
		}
		if !rep.Holds || !latest {
			continue
		}
		if holds = u.To.Revision; grant {
			granted = began
		}
		l.acknowledge(ticket, rep.Leased)
		pause := time.Until(granted.Add(s.heartbeat()))
		if !rep.Leased {
			pause = min(pause, firstRedial)
		}
		if !sleep(ctx, pause, l.wake) {
			return ctx.Err()
		}
	}
}

// prepare reads what follows from. latest says whether that reaches the end of the history.
// A grant is noted before the read: a sender that misses the note can rely on the read having seen its changes.
func (l *link) prepare(ctx context.Context, from Position, grant bool, holds int64) (u *update, latest bool, err error) {
	s := l.sender
	ctx, cancel := context.WithTimeout(ctx, databaseTimeout)
	defer cancel()
	if grant {
		if err := s.source.NoteLease(ctx, Lease{Receiver: l.ID, Duration: s.lease, Stamp: rand.Int64(), Holds: holds}); err != nil {
			return nil, false, err
		}
	}
	u = &update{From: from, To: from}
	var known bool
	if u.Changes, known, err = s.source.Changes(ctx, from, maxBatch); err != nil {
		return nil, false, err
	}
	if n := len(u.Changes); n > 0 {
		u.To = u.Changes[n-1].Position
	}
	if u.Snapshot = !known; u.Snapshot {
		if u.Records, u.To, err = s.source.Snapshot(ctx); err != nil {
			return nil, false, err
		}
	}
	if latest = len(u.Changes) < maxBatch; latest && grant {
		u.LeaseMillis = s.lease.Milliseconds()
	}
	return u, latest, nil
}

func (l *link) exchange(conn net.Conn, u *update) (*report, error) {
	for part, rest := *u, u.Records; ; {
		n := min(len(rest), maxBatch)
		part.Records, part.More, rest = rest[:n], n < len(rest), rest[n:]
		if err := send(conn, &part); err != nil {
			return nil, err
		}
		if !part.More {
			return receive[report](conn, max(l.sender.lease, time.Second))
		}
	}
}

func (l *link) acknowledge(ticket uint64, leased bool) {
	s := l.sender
	s.mu.Lock()
	defer s.mu.Unlock()
	l.acked = ticket
	if leased {
		if l.err != nil {
			s.log.Info("a name server is up to date", "nameserver", l.Name)
		}
		l.served, l.heard, l.err = ticket, time.Now(), nil
	} else {
		l.err = errNoLease
	}
	s.release()
}

// sleep returns after d or a wake-up, and reports whether ctx is still alive.
func sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-wake:
	case <-timer.C:
	}
	return ctx.Err() == nil
}
