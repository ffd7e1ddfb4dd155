package kvpsend

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

const (
	rescueTimeout = 10 * time.Minute
	maxAge        = 365 * 24 * time.Hour // far beyond any token's life
)

// ErrRefused means that a name server serves another database than the sender's, or another copy of it.
var ErrRefused = errors.New("refuses this database")

// refusal says that a name server will not serve the sender's database.
type refusal struct {
	reason string
	serves Identity
	spared bool // it is another name server's refusal, which keeps the sender from letting this one answer
}

func (r *refusal) Error() string {
	if r.spared {
		return "it is not fed, because another name server refuses this database"
	}
	return "it refuses this database: " + r.reason
}

func (r *refusal) Unwrap() error { return ErrRefused }

// clearance lets a snapshot replace what a name server has at one position.
type clearance struct {
	from     Position
	diverged bool     // the database lacks that history
	rescued  Position // where the database has got the name server's tokens back
}

// check compares the name server with the database before anything is sent: it must serve this database,
// and whatever tokens it has from a lost history go back into the database first.
func (c *conversation) check(ctx context.Context) error {
	s := c.sender
	survey := s.currentSurvey()
	d, known, err := c.describe(ctx)
	if err != nil {
		return databaseError{err}
	}
	c.database = d.Identity
	from, serves := c.report.Position, c.report.Serves
	otherDatabase := serves.ID != "" && serves.ID != d.Identity.ID
	moved := serves.ID != "" && !samePlace(serves, d.Identity)
	diverged := !known && (otherDatabase || !merelyBehind(from, d))
	if diverged && serves.ID == "" && d.Latest == 1 && d.Identity.Generation == 0 {
		// The name server cannot say which database it serves, but this is surely not the one.
		if err := c.askAgain(d); err != nil {
			return err
		}
		return &refusal{reason: "it has records, and nothing was ever published in this database"}
	}
	if moved || diverged {
		if err := s.noteUnknownLeases(ctx); err != nil {
			return databaseError{err}
		}
	}
	rescued := c.clearance.diverged && c.clearance.from == from
	if !rescued || !diverged {
		c.clearance = clearance{from: from, diverged: diverged}
	}
	if diverged && !rescued {
		err = c.rescue(ctx, d, otherDatabase)
	} else if c.instance != "" && (moved || c.link.refused()) {
		err = c.ask(d, diverged)
	}
	if err != nil {
		c.clearance = clearance{}
		return err
	}
	c.link.noteSurveyed(survey)

	if c.report.Leased && !moved && (c.instance == "" || serves.ID != "") {
		return nil
	}
	// A name server that is about to answer may lack tokens that only the others still have.
	// One that refuses this database has not handed them over.
	if c.link.surveyOthers(ctx) {
		return &refusal{serves: serves, spared: true}
	}
	return nil
}

// merelyBehind reports whether a name server is at the start of a history, or further back than the database keeps.
func merelyBehind(p Position, d model.Description) bool {
	return p.Revision <= 1 || p.Revision < d.Oldest
}

// describe also reports whether the database has the name server's position.
func (c *conversation) describe(ctx context.Context) (d model.Description, known bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, databaseTimeout)
	defer cancel()
	_, known, err = c.sender.source.Changes(ctx, c.report.Position, 0)
	if err != nil {
		return d, false, err
	}
	// In this order, a position that has just been trimmed away is not taken for a lost one.
	d, err = c.sender.recovery.Describe(ctx)
	return d, known, err
}

// ask finds out whether the name server would serve the database, and gets its tokens if their history is lost.
func (c *conversation) ask(d model.Description, diverged bool) error {
	from := c.report.Position
	err := c.exchange(&update{Question: true, Diverged: diverged, From: from, To: Position{Revision: d.Latest}})
	if err == nil && c.report.Position != from {
		return errCheckAgain
	}
	return err
}

// askAgain gets a fresh report from a name server of any release, with an update that it cannot apply.
func (c *conversation) askAgain(d model.Description) error {
	from := c.report.Position
	err := c.exchange(&update{Question: true, From: from, To: Position{Revision: d.Latest}})
	if err == nil && c.report.Position.Revision == 0 {
		return errCheckAgain
	}
	return err
}

func (c *conversation) rescue(ctx context.Context, d model.Description, otherDatabase bool) error {
	s := c.sender
	c.link.setRescuing(true)
	defer c.link.setRescuing(false)
	r := model.Rescue{Zone: s.zone, NameServer: c.link.Name}
	if !otherDatabase {
		r.Lost = c.report.Position
	}
	if c.instance != "" {
		if err := c.ask(d, true); err != nil {
			return err
		}
		r.Tokens = c.report.Tokens
		r.Age = time.Duration(min(max(c.report.AgeMillis, 0), maxAge.Milliseconds())) * time.Millisecond
	}
	ctx, cancel := context.WithTimeout(ctx, rescueTimeout)
	defer cancel()
	// The position may have looked lost only because a restore was under way.
	_, known, err := s.source.Changes(ctx, c.report.Position, 0)
	if err != nil {
		return databaseError{err}
	}
	if known {
		return errCheckAgain
	}
	missing, at, err := s.recovery.Rescue(ctx, r)
	if err != nil {
		return databaseError{err}
	}
	c.clearance.rescued = at
	s.forgetDelivered()
	s.Kick()
	if otherDatabase {
		s.log.Warn("a name server moves to this database", "nameserver", c.link.Name, "tokens_taken_over", missing)
		return nil
	}
	s.log.Error("the database was rewound: it has lost changes that had reached a name server; see certloop-server doctor",
		"nameserver", c.link.Name, "nameserver_revision", r.Lost.Revision, "database_revision", d.Latest, "tokens_rescued", missing)
	return nil
}

// snapshot reads all records, for a name server that has failed an audit or whose position is not known.
// It makes sure that they are from the history which check has seen, so that no token is lost unrescued.
func (c *conversation) snapshot(ctx context.Context, known bool) (*update, error) {
	s, from := c.sender, c.report.Position
	if s.recovery != nil && !known && c.clearance.from != from {
		return nil, errCheckAgain
	}
	u, err := readSnapshot(ctx, s.source, from)
	if err != nil {
		return nil, databaseError{err}
	}
	if s.recovery == nil {
		return u, nil
	}
	anchor := from
	if !known && c.clearance.diverged {
		anchor, u.Diverged = c.clearance.rescued, true
	}
	_, anchored, err := s.source.Changes(ctx, anchor, 0)
	if err != nil {
		return nil, databaseError{err}
	}
	d, err := s.recovery.Describe(ctx)
	if err != nil {
		return nil, databaseError{err}
	}
	if d.Identity != c.database || !anchored && (u.Diverged || !merelyBehind(from, d)) {
		c.clearance = clearance{}
		return nil, errCheckAgain
	}
	return u, nil
}

// noteUnknownLeases stands in for the notes that were lost with a history: any name server may hold a lease from it.
func (s *Sender) noteUnknownLeases(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, databaseTimeout)
	defer cancel()
	for _, l := range s.links {
		if l.always {
			continue
		}
		if err := s.source.NoteLease(ctx, Lease{Receiver: l.ID, Duration: s.lease, Stamp: rand.Int64()}); err != nil {
			return err
		}
	}
	return nil
}

// noteRefusal makes every Sync fail until the name server accepts the database or cannot be reached:
// another sender may be letting it answer, without this one's tokens.
func (l *link) noteRefusal(ctx context.Context, r *refusal) {
	s := l.sender
	p := Problem{Receiver: l.ID, Name: l.Name, Kind: model.ProblemRefused, Detail: r.reason, Serves: text.Line(r.serves.ID), Generation: r.serves.Generation}
	s.mu.Lock()
	news := !r.spared && (l.refusal == nil || *l.refusal != p)
	l.err, l.surveyed, l.refusal = r, s.surveys, &p
	if r.spared {
		l.refusal = nil
	}
	s.release()
	s.mu.Unlock()
	if r.spared {
		return
	}
	l.logRefusal(r.reason, news)
	if s.recovery != nil {
		s.noteProblem(ctx, p)
	}
}

// logRefusal logs one error for each refusal. For one that may end by itself, it first waits two leases.
func (l *link) logRefusal(reason string, news bool) {
	s := l.sender
	if news {
		l.refusedSince, l.refusalLogged = time.Now(), false
	}
	mayEnd := (reason == fedFromAnotherCopy || reason == fedAnotherHistory) && time.Since(l.refusedSince) < 2*s.lease
	switch {
	case mayEnd && news:
		s.log.Warn("a name server has a lease from another copy or state of this database; waiting for that to run out", "nameserver", l.Name)
	case !mayEnd && !l.refusalLogged:
		l.refusalLogged = true
		s.log.Error("a name server refuses this database, so nothing can be published here",
			"nameserver", l.Name, "reason", reason, "fix", Remedy(reason))
	}
}

// noteProblem lets doctor see p for the next few heartbeats.
func (s *Sender) noteProblem(ctx context.Context, p Problem) {
	ctx, cancel := context.WithTimeout(ctx, databaseTimeout)
	defer cancel()
	if err := s.recovery.NoteProblem(ctx, p, s.lease); err != nil {
		s.log.Debug("could not note a problem in the database", "error", err)
	}
}

// Refused reports whether a name server refuses the database, so that every Sync fails with ErrRefused.
func (s *Sender) Refused() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refusalError() != nil
}

// refusalError needs the lock.
func (s *Sender) refusalError() error {
	i := slices.IndexFunc(s.links, func(l *link) bool { return l.refusal != nil })
	if i < 0 {
		return nil
	}
	return fmt.Errorf("the name server %s %w: %s", s.links[i].Name, ErrRefused, s.links[i].refusal.Detail)
}

func (l *link) refused() bool {
	l.sender.mu.Lock()
	defer l.sender.mu.Unlock()
	return l.refusal != nil
}
