package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"time"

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

// The kinds of event. The last three come again each day for as long as they are true.
const (
	EventIssued    EventKind = "issued"
	EventRevoked   EventKind = "revoked"
	EventFailing   EventKind = "failing"
	EventExpiring  EventKind = "expiring"  // a twelfth of a certificate's life is left, or a third of a bundled CRL's
	EventRehearsal EventKind = "rehearsal" // a rehearsal has shown that the next renewal would fail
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
// It works from the state of things, not from their changes, so that an event survives a crash.
type notifier struct {
	notify func(context.Context, Event) error // nil if nobody listens
	log    *slog.Logger
	now    func() time.Time

	backoff retry
}

func (a *Agent) newNotifier() *notifier { return &notifier{notify: a.o.Notify, log: a.log, now: a.now} }

// ledger is where a subject's sent events are kept.
type ledger struct {
	load func() (state.Deployment, error)
	save func(state.Deployment) error
}

// earlierWake returns the time of the next try at sending, if that is earlier than t.
func (n *notifier) earlierWake(t time.Time) time.Time { return n.backoff.earlierWake(t) }

// send sends those of the events that it has not sent yet. A failure that has lasted for patience
// becomes an event too, about subject.
func (n *notifier) send(ctx context.Context, l ledger, events []Event, subject Event, failure error, patience time.Duration) {
	n.update(ctx, l, func(sent *state.Deployment, damaged bool) []Event {
		now := n.now()
		switch {
		case failure == nil:
			sent.FailingSince = time.Time{}
			return events
		case damaged:
			sent.FailingSince = now.Add(-patience)
		default:
			sent.FailingSince = wait.Earlier(cmp.Or(sent.FailingSince, now), now)
		}
		if now.Sub(sent.FailingSince) < patience {
			return events
		}
		subject.Kind, subject.key = EventFailing, dailyKey(sent.FailingSince, now)
		subject.Message = fmt.Sprintf("%s has been failing since %s: %s", subject.Name, text.Time(sent.FailingSince), text.Line(failure.Error()))
		return append(events, subject)
	})
}

// sendOnly is send without a word on failures.
func (n *notifier) sendOnly(ctx context.Context, l ledger, events []Event) {
	n.update(ctx, l, func(*state.Deployment, bool) []Event { return events })
}

// update loads the ledger, sends the events that decide returns, and saves the ledger if it has changed.
func (n *notifier) update(ctx context.Context, l ledger, decide func(sent *state.Deployment, damaged bool) []Event) {
	if n.notify == nil || ctx.Err() != nil {
		return
	}
	// Damage is reported elsewhere, and must not silence the alarm. Without the ledger, an event may come twice.
	sent, err := l.load()
	damaged := err != nil
	if damaged {
		sent = state.Deployment{Notified: map[string]string{}}
	}
	notifiedBefore, failingBefore := maps.Clone(sent.Notified), sent.FailingSince

	events, now := decide(&sent, damaged), n.now()
	if !n.backoff.waiting(now) {
		n.backoff.note(n.deliver(ctx, events, sent.Notified), now)
	}
	if maps.Equal(notifiedBefore, sent.Notified) && failingBefore.Equal(sent.FailingSince) {
		return
	}
	// What cannot be recorded as sent would be sent again at once.
	if damaged || l.save(sent) != nil {
		n.backoff.failures++
		n.backoff.at = now.Add(lastRetry)
	}
}

// deliver sends each event whose key is not in notified, and puts it there.
func (n *notifier) deliver(ctx context.Context, events []Event, notified map[string]string) error {
	var errs []error
	for _, e := range events {
		if notified[string(e.Kind)] == e.key {
			continue
		}
		e.Time = wholeSeconds(n.now())
		ctx, cancel := context.WithTimeout(ctx, notifyTimeout)
		err := n.notify(ctx, e)
		cancel()
		if err != nil {
			n.log.Warn("could not send an event; will try again", "event", e.Kind, "about", e.Name, "error", err)
			errs = append(errs, err)
			continue
		}
		notified[string(e.Kind)] = e.key
	}
	return errors.Join(errs...)
}

func today(now time.Time) string { return now.UTC().Format(time.DateOnly) }

// dailyKey changes with each day that something has lasted.
func dailyKey(since, now time.Time) string {
	return fmt.Sprint(since.Unix(), "+", int(now.Sub(since)/day))
}
