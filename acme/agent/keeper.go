package agent

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	// The disk is read again this often even when nothing is due, to notice damage.
	recheck = time.Hour

	// For failures that have no stored back-off.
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
	served atomic.Pointer[watched]

	busy     wait.Mutex        // guards what follows
	live     *state.Generation // nil if there is none, or it is damaged
	watched  *watched          // the live generation
	staged   *watched          // one that is about to go live
	revoked  string            // the serial of a generation that is known to be revoked
	retries  map[string]*retry // of the targets, by name
	notifier notifier
}

// retry is a back-off that lives in memory.
type retry struct {
	failures int
	at       time.Time
	err      error
}

func (r *retry) note(err error, now time.Time) {
	if err == nil {
		*r = retry{}
		return
	}
	r.failures++
	r.at, r.err = now.Add(wait.Backoff(r.failures, firstRetry, lastRetry)), err
}

// waiting does not hold anything up for longer than it meant to, even if the clock has been set back.
func (r *retry) waiting(now time.Time) bool { return r.at.After(now) && r.at.Sub(now) < 2*lastRetry }

// before returns the time of the retry, if there is to be one and that is earlier than t.
func (r *retry) before(t time.Time) time.Time {
	if r.failures > 0 {
		return wait.Earlier(t, r.at)
	}
	return t
}

func (a *Agent) newKeeper(c Certificate) (*keeper, error) {
	files, err := a.dir.Certificate(c.Name)
	return &keeper{
		Certificate: c, agent: a, log: a.log.With("certificate", c.Name), files: files,
		wake: make(chan struct{}, 1), busy: wait.NewMutex(), retries: map[string]*retry{},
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
	now := k.agent.now
	var unstored retry
	for logged := ""; k.busy.Lock(ctx) == nil; {
		next, err := k.tend(ctx)
		if err == nil || next.After(now()) {
			unstored = retry{}
		} else {
			unstored.note(err, now())
			next = unstored.at
		}
		// While it backs off, other things wake the loop too, and that is no news.
		if at := next.Round(time.Second); err != nil && ctx.Err() == nil && at.String() != logged {
			logged = at.String()
			k.log.Error("failed; will try again", "at", at, "error", err)
		}
		k.announce(ctx, errors.Join(err, k.deploy(ctx, false)))
		for _, r := range k.retries {
			next = r.before(next)
		}
		next = k.notifier.before(wait.Earlier(next, now().Add(k.glanceEvery())))
		k.busy.Unlock()
		// The floor holds whatever the schedule says, so that no mistake in it can hammer a CA.
		wait.Until(ctx, now, wait.Later(next, now().Add(200*time.Millisecond)), k.wake)
		if ctx.Err() != nil {
			return
		}
	}
}

func (k *keeper) glanceEvery() time.Duration {
	if k.live == nil {
		return recheck
	}
	return min(recheck, max(k.live.Span()/20, time.Second))
}

func (k *keeper) tend(ctx context.Context) (time.Time, error) {
	req, err := k.request(ctx)
	if err != nil {
		return time.Time{}, err
	}
	defer k.followLive()
	return k.agent.issuer.Tend(ctx, req)
}

// once looks for a revocation before it tends, and again if that has changed the certificate or the clock.
func (k *keeper) once(ctx context.Context, since time.Time) error {
	var err error
	for range 2 {
		before, warning := k.watched, k.agent.issuer.ClockWarning()
		k.refresh(ctx, since, true)
		if _, err = k.tend(ctx); k.watched != before {
			k.refresh(ctx, since, false)
			k.followLive()
			if k.live == nil || !k.live.Revoked || err != nil {
				break
			}
		} else if err != nil || k.agent.issuer.ClockWarning() == warning {
			break
		}
	}
	if err == nil && k.live != nil && k.live.Revoked {
		err = errors.New("it is revoked, and so were the last few: waiting before asking for another\n  to try now: certloop renew " + k.Name)
	}
	if err == nil && k.live != nil && pki.MustStaple(k.live.Leaf()) && k.watched.staple() == nil {
		err = errors.New("it must be stapled, and there is no valid OCSP response")
	}
	err = errors.Join(err, k.deploy(ctx, true))
	k.announce(ctx, err)
	return err
}

func (k *keeper) renew(ctx context.Context) error {
	req, err := k.request(ctx)
	if err != nil {
		return err
	}
	err = k.agent.issuer.Renew(ctx, req)
	if k.followLive(); err != nil {
		return errors.Join(err, k.deploy(ctx, true))
	}
	err = k.deploy(ctx, true)
	k.refresh(ctx, time.Time{}, false)
	k.announce(ctx, err)
	return err
}

// request enrols the device if need be: the certificate's names may depend on it.
func (k *keeper) request(ctx context.Context) (req acme.Request, err error) {
	k.followLive()
	var installation state.Installation
	if k.NeedsService() {
		if installation, err = k.agent.tokens.enrol(ctx); err != nil {
			return req, err
		}
	}
	req = k.requestFor(installation)
	req.Revoked = k.revoked
	return req, nil
}

func (k *keeper) requestFor(i state.Installation) acme.Request {
	publisher := k.Publisher
	if publisher == nil {
		publisher = &servicePublisher{k.agent.tokens, i.Name}
	}
	return acme.Request{
		Name: k.Name, Domains: k.domains(i.Name), KeyType: k.KeyType, KeyPolicy: k.KeyPolicy, Profile: k.Profile,
		PreferredChain: k.PreferredChain, MustStaple: k.MustStaple, Challenges: k.Challenges, Publisher: publisher, BeforeSwitch: k.stapleStaged,
	}
}
