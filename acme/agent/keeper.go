package agent

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	// The disk is read again this often even when nothing is due, to notice damage.
	recheck = 10 * time.Minute

	// For failures that could not be given a stored back-off.
	firstRetry = 2 * time.Second
	lastRetry  = 10 * time.Minute
)

// keeper looks after one certificate.
type keeper struct {
	Certificate
	agent  *Agent
	log    *slog.Logger
	files  *state.Certificate
	wake   chan struct{}
	served atomic.Pointer[served]

	busy    wait.Mutex        // guards what follows
	live    *state.Generation // nil if there is none, or it is damaged
	stapled *stapled          // the live generation's
	staged  *stapled          // that of a generation about to go live
	reload  retry
}

// retry is a back-off that lives in memory.
type retry struct {
	failures int
	at       time.Time
}

func (r *retry) note(err error, now time.Time) {
	if err == nil {
		*r = retry{}
		return
	}
	r.failures++
	r.at = now.Add(wait.Backoff(r.failures, firstRetry, lastRetry))
}

// waiting does not hold anything up for longer than it meant to, even if the clock has been set back.
func (r *retry) waiting(now time.Time) bool { return r.at.After(now) && r.at.Sub(now) < 2*lastRetry }

func (a *Agent) newKeeper(c Certificate) (*keeper, error) {
	files, err := a.dir.Certificate(c.Name)
	return &keeper{
		Certificate: c, agent: a, log: a.log.With("certificate", c.Name), files: files,
		wake: make(chan struct{}, 1), busy: wait.NewMutex(),
	}, err
}

func (k *keeper) poke() { wait.Poke(k.wake) }

func (k *keeper) exclusively(ctx context.Context, do func(context.Context) error) error {
	if err := k.busy.Lock(ctx); err != nil {
		return about(k.Name, err)
	}
	defer k.busy.Unlock()
	return about(k.Name, do(ctx))
}

func (k *keeper) run(ctx context.Context) {
	now := k.agent.issuer.Now
	for unstored := (retry{}); k.busy.Lock(ctx) == nil; {
		next, err := k.pass(ctx)
		reload := k.reload
		k.busy.Unlock()
		if ctx.Err() != nil {
			return
		}
		if err == nil || next.After(now()) {
			unstored = retry{}
		} else {
			unstored.note(err, now())
			next = unstored.at
		}
		if err != nil {
			k.log.Error("failed; will try again", "at", next.Round(time.Second), "error", err)
		}
		if reload.failures > 0 {
			next = wait.Earlier(next, reload.at)
		}
		wait.Until(ctx, now, wait.Earlier(next, now().Add(recheck)), k.wake)
	}
}

// pass is one turn of the daemon's loop.
func (k *keeper) pass(ctx context.Context) (time.Time, error) {
	k.followLive()
	before := k.live
	next, err := k.tend(ctx)
	if k.live != nil && (before == nil || before.Dir != k.live.Dir) {
		k.reload = retry{}
	}
	if now := k.agent.issuer.Now; !k.reload.waiting(now()) {
		failed := k.deploy(ctx)
		if k.reload.note(failed, now()); failed != nil && ctx.Err() == nil {
			k.log.Error("could not deploy; will try again", "at", k.reload.at.Round(time.Second), "error", failed)
		}
	}
	return next, err
}

func (k *keeper) tend(ctx context.Context) (time.Time, error) {
	req, err := k.request(ctx)
	if err != nil {
		return time.Time{}, err
	}
	defer k.followLive()
	return k.agent.issuer.Tend(ctx, req)
}

// once cannot know when it will run next, so it always asks for a fresh staple, and sees a revocation at once.
func (k *keeper) once(ctx context.Context) error {
	k.followLive()
	k.refreshStaple(ctx)
	k.followLive()
	_, err := k.tend(ctx)
	if err == nil && k.live != nil && k.live.Revoked {
		err = errors.New("it is revoked, and so were the last few: waiting before asking for another\n  to try now: certloop renew " + k.Name)
	}
	return errors.Join(err, k.deploy(ctx))
}

func (k *keeper) renew(ctx context.Context) error {
	k.followLive()
	req, err := k.request(ctx)
	if err != nil {
		return err
	}
	err = k.agent.issuer.Renew(ctx, req)
	if k.followLive(); err != nil {
		return err
	}
	return k.deploy(ctx)
}

// request enrols the device if need be: the certificate's names may depend on it.
func (k *keeper) request(ctx context.Context) (acme.Request, error) {
	if !k.needsService() {
		return k.requestFor(state.Installation{}), nil
	}
	installation, err := k.agent.tokens.enrol(ctx)
	if err != nil {
		return acme.Request{}, err
	}
	return k.requestFor(installation), nil
}

func (k *keeper) requestFor(i state.Installation) acme.Request {
	publisher := k.Publisher
	if publisher == nil {
		publisher = &servicePublisher{k.agent.tokens, i.Name}
	}
	return acme.Request{
		Name: k.Name, Domains: k.domains(i.Name), KeyType: k.KeyType, Profile: k.Profile, PreferredChain: k.PreferredChain,
		Publisher: publisher, BeforeSwitch: k.stapleStaged,
	}
}
