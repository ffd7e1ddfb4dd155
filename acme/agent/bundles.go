package agent

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/bundle"
	"github.com/certloop/certloop/state"
)

func (a *Agent) keepBundle(ctx context.Context, b Bundle) {
	var failed retry
	var n notifier
	for logged := ""; ctx.Err() == nil; {
		look, err := a.tendBundle(ctx, b, time.Time{}, &n)
		if !look.Pending {
			failed = retry{}
		} else {
			failed.note(err, a.now())
		}
		if err != nil && ctx.Err() == nil && err.Error()+today(a.now()) != logged {
			logged = err.Error() + today(a.now())
			a.log.Warn("a CRL bundle needs attention", "bundle", b.Path, "error", err)
		}
		wait.Until(ctx, a.now, wait.Later(n.before(failed.before(look.Next)), a.now().Add(time.Second)), nil)
	}
}

func (a *Agent) tendBundle(ctx context.Context, b Bundle, since time.Time, n *notifier) (*bundle.Look, error) {
	now := a.now()
	look := b.Look(ctx, a.crls, a.dir, since, now)
	err := b.Deliver(ctx, look, a.dir)
	subject := Event{Name: b.Path, NotAfter: look.Expires}
	var events []Event
	if look.RunningOut {
		events = []Event{{Kind: EventExpiring, Name: b.Path, NotAfter: look.Expires, Message: b.Path + ": " + text.Line(look.Error), key: today(now)}}
	}
	n.send(ctx, a, ledger{
		func() (state.Deployment, error) { return a.dir.Bundle(b.Path) },
		func(d state.Deployment) error { return a.dir.SaveBundle(b.Path, d) },
	}, events, subject, err, cmp.Or(a.o.FailingAfter, defaultFailingAfter))
	if err != nil {
		err = fmt.Errorf("CRL bundle %s: %w", b.Path, err)
	}
	return look, err
}
