package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	defaultFailingAfter = 6 * time.Hour
	notifyTimeout       = 2 * time.Minute
	day                 = 24 * time.Hour
)

// EventKind says what has happened.
type EventKind string

// The kinds of event. The last two come again each day for as long as they are true.
const (
	EventIssued   EventKind = "issued"
	EventRevoked  EventKind = "revoked"
	EventFailing  EventKind = "failing"
	EventExpiring EventKind = "expiring" // a twelfth of a certificate's life is left, or a third of a bundled CRL's
)

// Event is something that a person may want to know.
type Event struct {
	Kind     EventKind `json:"event"`
	Name     string    `json:"name"` // a certificate's, or a bundle's path
	Message  string    `json:"text"`
	Domains  []string  `json:"domains,omitempty"`
	Serial   string    `json:"serial,omitempty"`
	NotAfter time.Time `json:"not_after,omitzero"`
	Time     time.Time `json:"time"`

	key string // it is sent once for each value
}

// notifier sends one subject's events, and backs off after a failure.
type notifier struct{ retry }

// ledger is where a subject's sent events are kept.
type ledger struct {
	load func() (state.Deployment, error)
	save func(state.Deployment) error
}

// send works from the state of things, not from its changes, so that an event survives a crash.
// subject is the start of an event about the present failure, if there is one.
func (n *notifier) send(ctx context.Context, a *Agent, l ledger, events []Event, subject Event, failure error, patience time.Duration) {
	now := a.now()
	if a.o.Notify == nil || ctx.Err() != nil {
		return
	}
	// Damage is reported elsewhere, and must not silence the alarm: without the record, an event may come twice.
	told, damaged := l.load()
	if damaged != nil {
		told, l.save = state.Deployment{Notified: map[string]string{}, FailingSince: now.Add(-patience)}, func(state.Deployment) error { return nil }
	}
	before, since := maps.Clone(told.Notified), told.FailingSince
	if failure == nil {
		told.FailingSince = time.Time{}
	} else if told.FailingSince = wait.Earlier(cmp.Or(since, now), now); now.Sub(told.FailingSince) >= patience {
		subject.Kind, subject.key = EventFailing, fmt.Sprint(told.FailingSince.Unix(), "+", int(now.Sub(told.FailingSince)/day))
		subject.Message = fmt.Sprintf("%s has been failing since %s: %s", subject.Name, text.Time(told.FailingSince), text.Line(failure.Error()))
		events = append(events, subject)
	}
	if !n.waiting(now) {
		n.note(n.deliver(ctx, a, events, told), now)
	}
	if maps.Equal(before, told.Notified) && since.Equal(told.FailingSince) {
		return
	}
	if err := l.save(told); err != nil || damaged != nil {
		n.failures, n.at = n.failures+1, now.Add(lastRetry)
	}
}

func (n *notifier) deliver(ctx context.Context, a *Agent, events []Event, told state.Deployment) (errs error) {
	for _, e := range events {
		if told.Notified[string(e.Kind)] == e.key {
			continue
		}
		e.Time = a.now().UTC().Truncate(time.Second)
		ctx, cancel := context.WithTimeout(ctx, notifyTimeout)
		err := a.o.Notify(ctx, e)
		if cancel(); err != nil {
			a.log.Warn("could not send an event; will try again", "event", e.Kind, "about", e.Name, "error", err)
			errs = errors.Join(errs, err)
			continue
		}
		told.Notified[string(e.Kind)] = e.key
	}
	return errs
}

func today(now time.Time) string { return now.UTC().Format(time.DateOnly) }

// announce sends the certificate's events. failure is what has gone wrong just now, or nil.
func (k *keeper) announce(ctx context.Context, failure error) {
	now, patience := k.agent.now(), cmp.Or(k.agent.o.FailingAfter, defaultFailingAfter)
	subject := Event{Name: k.Name}
	var events []Event
	add := func(kind EventKind, serial, key, format string, when time.Time) {
		e := subject
		e.Kind, e.Serial, e.key, e.Message = kind, serial, key, fmt.Sprintf(format, k.Name, serial, text.Time(when))
		events = append(events, e)
	}
	if g := k.live; g != nil {
		serial := pki.Serial(g.Leaf())
		subject.Domains, subject.Serial, subject.NotAfter, patience = g.Leaf().DNSNames, serial, g.Expires(), min(patience, k.live.Span()/20)
		if g.Revoked {
			add(EventRevoked, serial, serial, "%s: serial %s is revoked, and not replaced as of %s", now)
		} else if now.Sub(g.Origin.Ordered) < 7*day {
			if old := g.Origin.Revoked; old != "" {
				add(EventRevoked, old, old, "%s: serial %s was revoked, and was replaced at %s", g.Origin.Ordered)
			}
			add(EventIssued, serial, serial, "%s: new certificate, serial %s, valid until %s", g.Leaf().NotAfter)
		}
		if g.Expires().Sub(now) < k.live.Span()/12 {
			add(EventExpiring, serial, serial+" "+today(now), "%s: serial %s has not been renewed, and is valid only until %s", g.Expires())
		}
	}
	k.notifier.send(ctx, k.agent, ledger{k.files.Deployment, k.files.SaveDeployment}, events, subject, failure, patience)
}
