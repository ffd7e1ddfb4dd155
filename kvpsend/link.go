package kvpsend

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
)

const firstRedial = 20 * time.Millisecond

var (
	errNoLease         = errors.New("the name server has no lease yet")
	errDatabaseStalled = errors.New("the sender is waiting for the database")
)

// databaseError is a failure at the sender's own end.
type databaseError struct{ error }

func (e databaseError) Error() string { return "read the database: " + e.error.Error() }
func (e databaseError) Unwrap() error { return e.error }

// link is what a sender knows of one name server.
type link struct {
	Peer
	sender *Sender
	wake   chan struct{} // there may be changes to send
	redial chan struct{} // a survey wants to hear from the name server
	always bool          // every Sync waits for it

	atDatabase atomic.Bool // a round is under way, and it is not the name server's turn

	// Only the link's own goroutine uses these.
	refusedSince  time.Time
	refusalLogged bool // as an error

	// Guarded by the sender's lock.
	acked    uint64 // the latest ticket whose changes the name server has
	instance string // the process that acknowledged it
	succeeds string // a process of this name server that has stopped
	served   uint64 // the latest ticket that it acknowledged while it held a lease
	heard    time.Time
	err      error
	refusal  *Problem // set while it refuses this sender's database
	surveyed uint64   // the latest survey that it has answered
	waiting  bool     // it has been checked, and is waiting for its own survey
	rescuing bool
}

func (l *link) run(ctx context.Context) { l.retry(ctx, l.converse) }

func (l *link) retry(ctx context.Context, converse func(context.Context) error) {
	s := l.sender
	for failures, logged := 0, ""; ; {
		started, survey := time.Now(), s.currentSurvey()
		err := converse(ctx)
		if ctx.Err() != nil {
			return
		}
		s.mu.Lock()
		l.err = err
		_, ours := errors.AsType[databaseError](err)
		if !ours {
			// A name server that cannot be reached has nothing to say. But one whose link has merely broken may be
			// back already, with the only copy of lost tokens, so a later survey waits for the next dial.
			l.surveyed, l.refusal = max(l.surveyed, survey), nil
		}
		if survey < s.surveys {
			wait.Poke(l.redial)
		}
		if l.heard.After(started) {
			failures, logged = 0, ""
		}
		s.mu.Unlock()
		failures++
		if err.Error() != logged && failures <= 3 {
			logged = err.Error()
			message := "no link to a name server; trying again"
			if ours {
				message = "the database fails, so a name server is not fed; trying again"
			}
			s.log.Warn(message, "nameserver", l.Name, "error", err)
		}
		if !sleep(ctx, wait.Backoff(failures, firstRedial, s.heartbeat()), l.redial) {
			return
		}
	}
}

// converse dials the name server, and keeps it up to date until something fails.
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
	case len(rep.Instance) > maxInstance || !text.IsBase64URL(rep.Instance) && rep.Instance != "":
		return errors.New("malformed report")
	}
	s.mu.Lock()
	l.succeeds = rep.Succeeds
	s.mu.Unlock()
	c := &conversation{link: l, sender: s, conn: conn, report: rep}
	if s.recovery != nil {
		c.instance = rep.Instance
	}
	wait.Poke(s.auditSoon)
	return c.run(ctx)
}

// logStall is called when a round has lasted a lease. A database that hangs gives no error until much later.
func (l *link) logStall() {
	if l.atDatabase.Load() {
		l.sender.log.Warn("the database is slow to answer, so a name server's lease runs out; see certloop-server doctor", "nameserver", l.Name)
	}
}

// acknowledge notes that a name server's process has all that was committed before a ticket was drawn.
func (l *link) acknowledge(ticket uint64, instance string, leased bool) {
	s := l.sender
	s.mu.Lock()
	defer s.mu.Unlock()
	l.acked, l.instance, l.refusal = ticket, instance, nil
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
