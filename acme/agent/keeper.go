package agent

import (
	"cmp"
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
	maxRecheckInterval = time.Hour
	// The loop rests this long whatever the schedule says, so that no mistake in the schedule can hammer a CA.
	minRest = 200 * time.Millisecond
)

// keeper looks after one certificate. Each of its parts has one job, and the keeper calls them in turn.
type keeper struct {
	config   Certificate
	files    *state.Certificate
	issuer   *acme.Issuer
	tokens   *tokenService // nil without a token service
	reporter *reporter     // nil without reports
	log      *slog.Logger
	now      func() time.Time
	wake     chan struct{}

	lookSoon atomic.Bool // Observe has seen a server change, so the next round looks at the servers

	busy      wait.Mutex // held while any of the parts below is at work
	watcher   *watcher
	deployer  *deployer
	rehearser *rehearser
	notifier  *notifier

	failingAfter time.Duration
	daneLogged   string // what the log last said of the TLSA records
	issuedHere   string // the serial of the latest certificate that this process has got
}

func (a *Agent) newKeeper(c Certificate) (*keeper, error) {
	files, err := a.dir.Certificate(c.Name)
	if err != nil {
		return nil, err
	}
	k := &keeper{
		config:       c,
		files:        files,
		issuer:       a.issuer,
		tokens:       a.tokens,
		reporter:     a.reporter,
		log:          a.log.With("certificate", c.Name),
		now:          a.now,
		wake:         make(chan struct{}, 1),
		busy:         wait.NewMutex(),
		notifier:     a.newNotifier(),
		failingAfter: cmp.Or(a.o.FailingAfter, defaultFailingAfter),
	}
	k.watcher = &watcher{name: c.Name, files: files, staples: a.staples, crls: a.crls, cas: a.o.CAs, log: k.log, now: a.now, readOnly: a.readOnly, onChange: k.poke}
	k.deployer = &deployer{name: c.Name, targets: c.Deploy, files: files, log: k.log, now: a.now}
	k.rehearser = &rehearser{options: a.o.Rehearsals, revision: c.revision(), files: files, log: k.log, now: a.now, running: &a.running, turns: a.rehearsalTurns}
	return k, nil
}

func (k *keeper) poke() { wait.Poke(k.wake) }

// exclusively runs do once no other work on the certificate is under way.
func (k *keeper) exclusively(ctx context.Context, do func(context.Context) error) error {
	if err := k.busy.Lock(ctx); err != nil {
		return aboutCertificate(k.config.Name, err)
	}
	defer k.busy.Unlock()
	return aboutCertificate(k.config.Name, do(ctx))
}

// run is the daemon's loop.
func (k *keeper) run(ctx context.Context) {
	var backoff loopBackoff
	for ctx.Err() == nil && k.busy.Lock(ctx) == nil {
		next := k.round(ctx, &backoff)
		k.busy.Unlock()
		k.reporter.noteChange()
		wait.Until(ctx, k.now, wait.Later(next, k.now().Add(minRest)), k.wake)
	}
}

// round does what is due, and returns when there will be more to do.
func (k *keeper) round(ctx context.Context, backoff *loopBackoff) time.Time {
	next, err := k.tend(ctx)
	next, isNews := backoff.note(err, next, k.now())
	if isNews && ctx.Err() == nil {
		k.log.Error("failed; will try again", "at", next.Round(time.Second), "error", err)
	}
	deployErr := k.deployer.deployDue(ctx, k.watcher.material())
	unserved := k.deployer.lookAtServers(ctx, k.watcher.live, k.lookSoon.Swap(false))
	next, daneErr := k.tendDANE(ctx, next)
	next = k.rehearseIfDue(ctx, next)
	k.announce(ctx, errors.Join(err, deployErr, unserved.all(), daneErr))

	next = k.deployer.earlierWake(next)
	next = k.notifier.earlierWake(next)
	return wait.Earlier(next, k.now().Add(recheckInterval(k.watcher.live)))
}

// loopBackoff stands in for the issuer's back-off after a failure for which none could be stored.
type loopBackoff struct {
	unstored retry
	logged   time.Time // the retry that the log last announced
}

// note returns the time of the next round, and whether err is news for the log. While the loop backs off,
// other things wake it too, and it then meets the same failure with the same time for a retry.
func (b *loopBackoff) note(err error, next, now time.Time) (_ time.Time, isNews bool) {
	if err == nil || next.After(now) {
		b.unstored = retry{}
	} else {
		b.unstored.note(err, now)
		next = b.unstored.at
	}
	if at := next.Round(time.Second); err != nil && !at.Equal(b.logged) {
		b.logged = at
		return next, true
	}
	return next, false
}

// recheckInterval is the longest time between two rounds.
func recheckInterval(live *state.Generation) time.Duration {
	if live == nil {
		return maxRecheckInterval
	}
	return min(maxRecheckInterval, max(live.Span()/20, time.Second))
}

// tend replaces the certificate if that is due, and returns when the issuer wants to be called next.
func (k *keeper) tend(ctx context.Context) (next time.Time, err error) {
	err = k.withRequest(ctx, func(req acme.Request) error {
		next, err = k.issuer.Tend(ctx, req)
		return err
	})
	return next, err
}

// withRequest calls the issuer through do, and follows any change of the live certificate.
func (k *keeper) withRequest(ctx context.Context, do func(acme.Request) error) error {
	k.watcher.follow()
	before := k.watcher.serial()
	req, err := k.request(ctx, false)
	if err != nil {
		return err
	}
	err = do(req)
	k.watcher.follow()
	if after := k.watcher.serial(); after != before {
		k.issuedHere = after
	}
	return err
}

// once is the work of RunOnce. CRLs that were fetched before since are fetched again.
func (k *keeper) once(ctx context.Context, since time.Time) error {
	again, err := k.checkAndTend(ctx, since)
	if again {
		_, err = k.checkAndTend(ctx, since)
	}
	if err == nil {
		err = k.watcher.unusable()
	}
	err = errors.Join(err, k.deployer.deployAll(ctx, k.watcher.material()))
	unserved := k.deployer.lookAtServers(ctx, k.watcher.live, true)
	_, daneErr := k.tendDANE(ctx, time.Time{})
	err = errors.Join(err, daneErr)
	k.rehearseIfDue(ctx, time.Time{})
	k.announce(ctx, errors.Join(err, unserved.all()))
	return cmp.Or(err, unserved.failures)
}

// checkAndTend looks for a revocation, and then tends. It asks to be called again if the new certificate is revoked
// already, or if the CA has corrected the clock, by which the answers about revocation were judged.
func (k *keeper) checkAndTend(ctx context.Context, since time.Time) (again bool, err error) {
	serial, clock := k.watcher.serial(), k.issuer.ClockWarning()
	k.watcher.refreshAll(ctx, since)
	_, err = k.tend(ctx)
	if k.watcher.serial() == serial {
		return err == nil && k.issuer.ClockWarning() != clock, err
	}
	k.watcher.refreshCRLs(ctx, since)
	k.watcher.follow()
	return err == nil && k.watcher.isRevoked(), err
}

// renew is the work of Renew.
func (k *keeper) renew(ctx context.Context) error {
	before := k.watcher.serial()
	err := k.withRequest(ctx, func(req acme.Request) error { return k.issuer.Renew(ctx, req) })
	err = errors.Join(err, k.deployer.deployAll(ctx, k.watcher.material()))
	if k.watcher.serial() == before {
		return err
	}
	k.watcher.refreshCRLs(ctx, time.Time{})
	unserved := k.deployer.lookAtServers(ctx, k.watcher.live, true)
	_, daneErr := k.tendDANE(ctx, time.Time{})
	err = errors.Join(err, daneErr)
	k.rehearseIfDue(ctx, time.Time{})
	k.announce(ctx, errors.Join(err, unserved.all()))
	return err
}
