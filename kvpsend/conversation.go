package kvpsend

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
)

const freeSetbacks = 3 // snapshots and refused updates in a row, before the sender slows down

// errCheckAgain means that the database or the name server has changed since check looked at them.
var errCheckAgain = errors.New("check again")

// conversation is one connection to a name server, which gets one update for each report.
type conversation struct {
	link   *link
	sender *Sender
	conn   net.Conn

	// instance is empty unless both the name server and the Source know of identities, rescues and audits.
	instance string
	report   *report // the latest

	granted  time.Time
	holds    int64 // the latest revision acknowledged
	setbacks int
	audited  *step // the latest audit sent

	// What check has found.
	database  Identity
	clearance clearance
}

func (c *conversation) run(ctx context.Context) error {
	s := c.sender
	for {
		// A name server that never keeps what it is sent must not keep the database busy.
		if c.setbacks > freeSetbacks && wait.For(ctx, wait.Backoff(c.setbacks-freeSetbacks, firstRedial, s.heartbeat())) != nil {
			return ctx.Err()
		}
		pause, err := c.round(ctx)
		wake := c.link.wake
		if refused, ok := errors.AsType[*refusal](err); ok {
			c.link.noteRefusal(ctx, refused)
			c.granted = time.Time{}
			pause, wake = s.heartbeat(), c.link.redial
		} else if errors.Is(err, errCheckAgain) {
			c.granted = time.Time{}
			c.setbacks++
		} else if err != nil {
			return err
		}
		if pause > 0 && !sleep(ctx, pause, wake) {
			return ctx.Err()
		}
	}
}

// round sends one update, and returns how long the next can wait.
func (c *conversation) round(ctx context.Context) (pause time.Duration, err error) {
	s := c.sender
	c.link.atDatabase.Store(true)
	defer c.link.atDatabase.Store(false)
	defer time.AfterFunc(s.lease, c.link.logStall).Stop()
	ticket := s.ticketFor(c.link.wake)
	grant := !c.report.Leased || time.Since(c.granted) >= s.heartbeat()
	if s.recovery != nil && (grant || c.link.owesSurvey()) {
		if err := c.check(ctx); err != nil {
			return 0, err
		}
	}
	audit := s.audit.Load()
	began := time.Now()
	u, latest, err := c.prepare(ctx, grant)
	if err != nil {
		return 0, err
	}
	if c.instance != "" && latest && audit != c.audited {
		u.Audit, c.audited = audit, audit
	}
	if err := c.exchange(u); err != nil {
		return 0, err
	}
	rep := c.report
	if u.Snapshot || !rep.Holds || rep.Position.Revision < u.To.Revision {
		c.setbacks++
	} else if rep.Leased {
		c.setbacks = 0
	}
	if !rep.Holds {
		return 0, nil
	}
	s.noteDelivered(u)
	if !latest {
		return 0, nil
	}
	c.holds = u.To.Revision
	if grant {
		c.granted = began
	}
	c.link.acknowledge(ticket, c.instance, rep.Leased)
	pause = time.Until(c.granted.Add(s.heartbeat()))
	if !rep.Leased {
		pause = min(pause, firstRedial)
	}
	return pause, nil
}

// prepare reads what the name server lacks. latest says whether that reaches the end of the history.
// A grant is noted before the read: a sender that misses the note can rely on the read having seen its changes.
func (c *conversation) prepare(ctx context.Context, grant bool) (u *update, latest bool, err error) {
	s := c.sender
	ctx, cancel := context.WithTimeout(ctx, databaseTimeout)
	defer cancel()
	if grant {
		note := Lease{Receiver: c.link.ID, Instance: c.instance, Duration: s.lease, Stamp: rand.Int64(), Holds: c.holds}
		if err := s.source.NoteLease(ctx, note); err != nil {
			return nil, false, databaseError{err}
		}
	}
	u, known, err := readChangesAfter(ctx, s.source, c.report.Position)
	if err != nil {
		return nil, false, databaseError{err}
	}
	if !known || c.report.Drifted {
		u, err = c.snapshot(ctx, known)
		if err != nil {
			return nil, false, err
		}
	}
	latest = len(u.Changes) < maxBatch
	if latest && grant {
		u.LeaseMillis = s.lease.Milliseconds()
	}
	return u, latest, nil
}

// readChangesAfter returns an update with the changes that follow a position, if the database knows that.
func readChangesAfter(ctx context.Context, source Source, from Position) (u *update, known bool, err error) {
	u = &update{From: from, To: from}
	u.Changes, known, err = source.Changes(ctx, from, maxBatch)
	if n := len(u.Changes); n > 0 {
		u.To = u.Changes[n-1].Position
	}
	return u, known, err
}

func readSnapshot(ctx context.Context, source Source, from Position) (u *update, err error) {
	u = &update{From: from, Snapshot: true}
	u.Records, u.To, err = source.Snapshot(ctx)
	return u, err
}

// exchange sends an update and reads the report. A refusal is an error.
func (c *conversation) exchange(u *update) error {
	c.link.atDatabase.Store(false)
	defer c.link.atDatabase.Store(true)
	if c.instance != "" {
		u.Database = &c.database
	}
	if err := sendUpdate(c.conn, u); err != nil {
		return err
	}
	rep, err := receiveReport(c.conn, max(c.sender.lease, time.Second), u.Question && u.Diverged)
	if err != nil {
		return err
	}
	c.report = rep
	if rep.Refusal != "" {
		return &refusal{reason: text.Line(rep.Refusal), serves: rep.Serves}
	}
	return nil
}
