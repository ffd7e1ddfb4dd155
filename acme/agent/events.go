package agent

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// announce sends the certificate's events. failure is what has gone wrong just now, or nil.
func (k *keeper) announce(ctx context.Context, failure error) {
	if ctx.Err() != nil {
		return
	}
	failure = errors.Join(failure, k.noteUnchecked(), undecided(k.config))
	if err := k.reporter.refusal(); err != nil && k.config.NeedsService() {
		failure = errors.Join(failure, fmt.Errorf("the token service: %w", err))
	}
	k.notifier.send(ctx, k.ledger(), k.events(), k.subject(), failure, failurePatience(k.failingAfter, k.watcher.live))
}

// announceRehearsal sends the events, and leaves what is known of other failures as it is.
func (k *keeper) announceRehearsal(ctx context.Context) {
	k.notifier.sendOnly(ctx, k.ledger(), k.events())
}

func (k *keeper) ledger() ledger { return ledger{k.files.Deployment, k.files.SaveDeployment} }

// failurePatience is how long a failure lasts before it counts. A short-lived certificate has less time to lose.
func failurePatience(configured time.Duration, live *state.Generation) time.Duration {
	if live == nil {
		return configured
	}
	return min(configured, live.Span()/20)
}

// subject is what every event says of the certificate.
func (k *keeper) subject() Event {
	e := Event{Name: k.config.Name}
	if live := k.watcher.live; live != nil {
		e.Domains, e.Serial, e.NotAfter = pki.Names(live.Leaf()), pki.Serial(live.Leaf()), live.Expires()
	}
	return e
}

// events returns all events that are true now. The notifier leaves out those that it has sent.
func (k *keeper) events() []Event {
	events := generationEvents(k.subject(), k.watcher.live, k.now())
	if r := k.rehearser.status(k.watcher.live); r.Result == RehearsalFailed {
		e := k.subject()
		e.Kind, e.key = EventRehearsal, dailyKey(r.FailingSince, k.now())
		e.Message = fmt.Sprintf("%s: its renewal would fail: %s", e.Name, text.Line(describeFailures(r.Checks)))
		events = append(events, e)
	}
	return events
}

func generationEvents(subject Event, live *state.Generation, now time.Time) (events []Event) {
	if live == nil {
		return nil
	}
	add := func(kind EventKind, serial, key, format string, when time.Time) {
		e := subject
		e.Kind, e.Serial, e.key = kind, serial, key
		e.Message = fmt.Sprintf(format, e.Name, serial, text.Time(when))
		events = append(events, e)
	}
	serial := subject.Serial
	if live.Revoked {
		add(EventRevoked, serial, serial, "%s: serial %s is revoked, and not replaced as of %s", now)
	} else if now.Sub(live.Origin.Ordered) < 7*day {
		if old := live.Origin.Revoked; old != "" {
			add(EventRevoked, old, old, "%s: serial %s was revoked, and was replaced at %s", live.Origin.Ordered)
		}
		add(EventIssued, serial, serial, "%s: new certificate, serial %s, valid until %s", live.Leaf().NotAfter)
	}
	if live.Expires().Sub(now) < live.Span()/12 {
		add(EventExpiring, serial, serial+" "+today(now), "%s: serial %s has not been renewed, and is valid only until %s", live.Expires())
	}
	return events
}

// noteUnchecked stores since when a revocation would have gone unnoticed, and returns that as an error while it is so.
func (k *keeper) noteUnchecked() error {
	why := k.watcher.current.unchecked()
	stored, err := k.files.Deployment()
	if err != nil {
		return nil // damage is reported by whoever needs the file
	}
	leaf := k.watcher.current.leaf()
	stillOpen := why == "" && leaf != nil && leaf.hasSource() && !leaf.isVouchedFor() // the first answer is still to come
	if !stillOpen && (why == "") != stored.UncheckedSince.IsZero() {
		stored.UncheckedSince, stored.UncheckedWhy = time.Time{}, why
		if why != "" {
			stored.UncheckedSince = k.now().UTC()
		}
		if err := k.files.SaveDeployment(stored); err != nil {
			k.log.Warn("could not record whether revocation is being checked", "error", err)
		}
	}
	return uncheckedError(stored)
}

func uncheckedError(stored state.Deployment) error {
	if stored.UncheckedSince.IsZero() {
		return nil
	}
	return fmt.Errorf("since %s, a revocation would go unnoticed: %s\n  let this device reach the CA's CRL or OCSP responder", text.Time(stored.UncheckedSince), stored.UncheckedWhy)
}

// undecided lists what a person has yet to decide about the certificate.
func undecided(c Certificate) error {
	if len(c.Undecided) == 0 {
		return nil
	}
	var lines []string
	for _, question := range c.Undecided {
		lines = append(lines, "undecided: "+text.Line(question))
	}
	return errors.New(strings.Join(lines, "\n") + "\n  once that is settled, delete it from undecided in the configuration")
}
