package agent

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/bundle"
	"github.com/certloop/certloop/state"
)

// bundleTurn keeps a bundle's loop and a Refresh from writing at once.
type bundleTurn struct {
	busy wait.Mutex
	wake chan struct{}
}

// prepareBundles sets the bundles' readers on this machine's clock: they know nothing of a CA's correction to it.
func (a *Agent) prepareBundles() {
	a.o.Bundles, a.bundleTurns = slices.Clone(a.o.Bundles), map[string]bundleTurn{}
	for n, b := range a.o.Bundles {
		a.bundleTurns[b.Path] = bundleTurn{wait.NewMutex(), make(chan struct{}, 1)}
		if b.Now == nil {
			b.Now = a.o.Now
		}
		if b.Now == nil {
			b.Now = wait.Now
		}
		a.o.Bundles[n] = b
	}
}

func (a *Agent) keepBundle(ctx context.Context, b Bundle) {
	var failed retry
	n := a.newNotifier()
	for logged := ""; ; {
		look, err := a.tendBundle(ctx, b, time.Time{}, n)
		if ctx.Err() != nil {
			return
		}
		a.reporter.noteChange()
		if !look.Pending {
			failed = retry{}
		} else {
			failed.note(err, a.now())
		}
		if problem := cmp.Or(err, look.FetchError()); problem != nil && problem.Error()+today(a.now()) != logged {
			logged = problem.Error() + today(a.now())
			a.log.Warn("a CRL bundle needs attention", "bundle", b.Path, "error", problem)
		}
		next := wait.Later(n.earlierWake(failed.earlierWake(look.Next)), a.now().Add(time.Second))
		wait.Until(ctx, a.now, next, a.bundleTurns[b.Path].wake)
	}
}

func (a *Agent) refreshBundle(ctx context.Context, b Bundle, since time.Time) error {
	defer wait.Poke(a.bundleTurns[b.Path].wake)
	look, err := a.tendBundle(ctx, b, since, a.newNotifier())
	if err == nil && look.FetchError() != nil {
		return fmt.Errorf("CRL bundle %s keeps an earlier list: %w", b.Path, look.FetchError())
	}
	return err
}

// tendBundle returns no Look if ctx ends first.
func (a *Agent) tendBundle(ctx context.Context, b Bundle, since time.Time, n *notifier) (*bundle.Look, error) {
	turn := a.bundleTurns[b.Path]
	if err := turn.busy.Lock(ctx); err != nil {
		return nil, err
	}
	defer turn.busy.Unlock()
	now := a.now()
	look := b.Look(ctx, a.crls, a.dir, since, now)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	err := b.Deliver(ctx, look, a.dir)
	if look.Altered != "" {
		a.log.Warn(look.Altered)
	}
	subject := Event{Name: b.Path, NotAfter: look.Expires}
	var events []Event
	if look.RunningOut {
		events = []Event{{Kind: EventExpiring, Name: b.Path, NotAfter: look.Expires, Message: b.Path + ": " + text.Line(look.Error), key: today(now)}}
	}
	n.send(ctx, ledger{
		func() (state.Deployment, error) { return a.dir.Bundle(b.Path) },
		func(d state.Deployment) error { return a.dir.SaveBundle(b.Path, d) },
	}, events, subject, err, cmp.Or(a.o.FailingAfter, defaultFailingAfter))
	if err != nil {
		err = fmt.Errorf("CRL bundle %s: %w", b.Path, err)
	}
	return look, err
}
