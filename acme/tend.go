package acme

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Tend does what is due for the certificate, and returns when to call it next. It fails if the certificate
// is due and could not be replaced, also when a stored back-off is the reason. The time is zero if no back-off
// could be stored, and the caller must keep one.
func (i *Issuer) Tend(ctx context.Context, req Request) (next time.Time, err error) {
	cert, err := i.load(req)
	if err != nil {
		return time.Time{}, err
	}
	tokens := i.tokensOf(cert)
	tokens.finishInterrupted(ctx)
	if err := cert.loadLive(); err != nil {
		return time.Time{}, err
	}
	if err := cert.finishSwitch(); err != nil {
		return time.Time{}, err
	}
	if err := cert.updateARI(ctx); err != nil {
		return time.Time{}, err
	}

	situation := cert.situation()
	switch due := situation.renewal(); {
	case due.at.After(situation.now):
		cert.log.Debug("waiting", "step", int(stepWait), "until", due.at, "reason", due.reason)
	case !situation.waitsForAPerson():
		err = i.issue(ctx, cert, tokens)
	}
	cert.retryCleanup(ctx, tokens)
	i.retryRevocations(ctx, cert)

	if err == nil || !cert.progress.unsaved {
		next = cert.nextWork()
	}
	return next, errors.Join(err, errors.Join(cert.situation().problems()...), cert.keepKeyAhead())
}

// Renew replaces the certificate now, even if the live one is damaged. It overrides certloop's own
// back-off, but not a wait that the CA asked for.
func (i *Issuer) Renew(ctx context.Context, req Request) error {
	cert, err := i.load(req)
	if err != nil {
		return err
	}
	cert.forced = true
	tokens := i.tokensOf(cert)
	tokens.finishInterrupted(ctx)
	if err := cert.loadLive(); err != nil {
		return err
	}
	if err := cert.finishSwitch(); err != nil {
		return err
	}
	err = i.issue(ctx, cert, tokens)
	cert.retryCleanup(ctx, tokens)
	if err == nil {
		err = errors.Join(unmetSettings(cert.req, cert.live), hookProblem(cert.progress.Progress))
	}
	return errors.Join(err, cert.keepKeyAhead())
}

// Plan says what Tend would do and why. It makes no request and writes nothing.
func (i *Issuer) Plan(req Request) (Plan, error) {
	cert, err := i.load(req)
	if err != nil {
		return Plan{}, err
	}
	if err := cert.loadLive(); err != nil {
		return Plan{}, err
	}
	plan := cert.situation().plan()
	plan.NextKey = cert.intendedKey()
	plan.addDANE(cert)
	return plan, nil
}

// issue tries each CA that is not being backed off from, until one gives a certificate.
func (i *Issuer) issue(ctx context.Context, cert *certificate, tokens *tokenKeeper) error {
	unlock := i.sameNames.lock(ctx, cert.req, sameNamesWait)
	defer unlock()

	cert.lookAndChooseKey(ctx)
	if cert.keepsOldKey() {
		cert.log.Warn("keeping the old key, since DANE is not ready for the next")
	}

	var errs []error
	for _, directory := range failoverOrder(cert.directories(), cert.live) {
		authority := findAuthority(cert.cas, directory)
		if standing := cert.standing(authority); standing.heldUntil.After(cert.now()) {
			errs = append(errs, standing.heldError(cert.req.Name, cert.now()))
			if standing.failedLocally() {
				break
			}
			continue
		}
		run := newRun(cert, authority, tokens)
		err := run.do(ctx)
		// Being stopped is no failure, and leaves the disk as a crash would.
		if err == nil || ctx.Err() != nil {
			return err
		}
		if len(cert.cas) > 1 {
			err = fmt.Errorf("%s: %w", directory, err)
		}
		if run.install.done {
			return errors.Join(append(errs, err)...)
		}
		errs = append(errs, err, run.recordFailure(err))
		if isLocal(err) {
			break
		}
	}
	return errors.Join(errs...)
}
