package acme

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// job is one look at one certificate: what is on disk, against what is asked for.
type job struct {
	*Issuer
	req      Request
	log      *slog.Logger
	files    *state.Certificate
	live     *state.Generation
	progress *state.Progress

	forced  bool // a person asked for a new certificate
	cleaned bool // deleting the tokens has been tried
}

func (i *Issuer) load(req Request) (*job, error) {
	j, err := i.loadProgress(req)
	if err != nil {
		return nil, err
	}
	if j.live, err = j.files.Live(); err != nil {
		return nil, err
	}
	return j, nil
}

func (i *Issuer) loadForced(req Request) (*job, error) {
	j, err := i.loadProgress(req)
	if err != nil {
		return nil, err
	}
	j.forced = true
	j.live, err = j.files.Live()
	// Something other than a link in the link's place would make the switch fail, after the issuance.
	if damaged, ok := errors.AsType[*state.DamagedError](err); ok && damaged.Path != j.files.LivePath() {
		j.log.Warn("replacing a damaged certificate", "file", damaged.Path, "cause", damaged.Cause)
		err = nil
	}
	return j, err
}

func (i *Issuer) loadProgress(req Request) (j *job, err error) {
	j = &job{Issuer: i, log: i.log.With("certificate", req.Name)}
	if j.req, err = req.normalized(); err != nil {
		return nil, err
	}
	if j.files, err = i.dir.Certificate(req.Name); err != nil {
		return nil, err
	}
	if j.progress, err = j.files.Progress(); err != nil {
		return nil, err
	}
	return j, nil
}

func (j *job) save() error { return j.files.SaveProgress(j.progress) }

// settle finishes the bookkeeping of a switch. The key goes first: while the order is on file,
// a crash leads back here.
func (j *job) settle() error {
	if !j.switched() {
		return nil
	}
	if err := j.files.DropNextKey(); err != nil {
		return err
	}
	j.progress.CAs, j.progress.Advice = nil, nil
	return j.save()
}

// switched reports whether the live certificate came from an order that is still on file.
func (j *job) switched() bool {
	if j.live == nil {
		return false
	}
	a := j.progress.CAs[j.live.Origin.Directory]
	return a != nil && a.Order != nil && a.Order.URL == j.live.Origin.Order
}

// attempt returns the stored work with a CA, or an empty one that is not stored yet.
func (j *job) attempt(a *authority) *state.Attempt {
	if attempt := j.progress.CAs[a.Directory]; attempt != nil && !j.switched() {
		return attempt
	}
	return new(state.Attempt)
}

func (j *job) orderInFlight() bool {
	for _, a := range j.cas {
		if order := j.attempt(a).Order; order != nil && order.For == j.req.digest() {
			return true
		}
	}
	return false
}

// settings changes when a person has edited what a failure may have been about.
func (j *job) settings(a *authority) string {
	return digest(j.req.digest(), a.Email, strconv.FormatBool(a.AcceptTerms), a.EABKeyID, string(a.EABKey))
}

func (j *job) heldUntil(a *authority) time.Time {
	return heldUntil(j.attempt(a), j.settings(a), j.forced, j.live, j.Now())
}

func (j *job) mismatch() string {
	directories := make([]string, len(j.cas))
	for n, a := range j.cas {
		directories[n] = a.Directory
	}
	return mismatch(j.req, j.live, directories)
}

func (j *job) plan() Plan {
	now := j.Now()
	p := Plan{Live: j.live, Reason: j.mismatch()}
	if j.live != nil {
		p.KeyType = keyTypeOf(j.live.Leaf().PublicKey)
	}
	switch {
	case j.forced:
		p.Reason = "renewal was asked for"
	case p.Reason != "":
		p.Overdue = true
	case now.After(j.live.Leaf().NotAfter):
		p.Reason, p.Overdue = "it has expired", true
	default:
		p.RenewAt, p.Reason = renewalTime(j.live, j.progress.Advice)
		p.Overdue = now.Sub(p.RenewAt) > j.live.Leaf().NotAfter.Sub(p.RenewAt)/4
		if p.RenewAt.After(now) && j.orderInFlight() {
			p.RenewAt, p.Reason = time.Time{}, "an order is unfinished"
		}
	}
	var failures []string
	for n, a := range j.cas {
		if f := j.attempt(a).Failure; f != nil {
			failures = append(failures, f.Error)
		}
		if until := j.heldUntil(a); n == 0 || until.Before(p.RetryAt) {
			p.RetryAt = until
		}
	}
	if !p.RetryAt.After(now) {
		p.RetryAt = time.Time{}
	}
	p.Error = strings.Join(failures, "\n")
	p.Overdue = p.Overdue || p.Error != "" && !p.RenewAt.After(now)
	return p
}

func (j *job) due() bool { return !j.plan().RenewAt.After(j.Now()) }

// next is when there will be something to do.
func (j *job) next() time.Time {
	p := j.plan()
	next := wait.Later(p.RenewAt, p.RetryAt)
	if at, ok := j.nextConsult(); ok {
		next = wait.Earlier(next, at)
	}
	if j.tokensLeft() {
		next = wait.Earlier(next, j.Now().Add(cleanupRetry))
	}
	return next
}

// issue tries each CA that is not being backed off from, until one gives a certificate.
func (j *job) issue(ctx context.Context) error {
	turn := j.orderingLock(digest(j.req.sortedDomains()...))
	if err := turn.Lock(ctx); err != nil {
		return err
	}
	defer turn.Unlock()
	var errs []error
	for _, a := range j.cas {
		if until := j.heldUntil(a); until.After(j.Now()) {
			errs = append(errs, j.heldError(a, until))
			continue
		}
		r := j.newRun(a)
		err := r.do(ctx)
		// Being stopped is no failure, and leaves the disk as a crash would.
		if err == nil || ctx.Err() != nil {
			return err
		}
		if len(j.cas) > 1 {
			err = fmt.Errorf("%s: %w", a.Directory, err)
		}
		errs = append(errs, err, r.recordFailure(err))
		if r.installed {
			break
		}
	}
	return errors.Join(errs...)
}

func (j *job) heldError(a *authority, until time.Time) error {
	f := j.attempt(a).Failure
	override := "\n  to try now: certloop renew " + j.req.Name
	switch {
	case f == nil:
		return fmt.Errorf("backing off until %s: the last %d orders were left unfinished%s", text.Time(until), ordersPerWindow, override)
	case f.CARetryAt.After(j.Now()):
		return fmt.Errorf("the CA asked to wait until %s, after: %s", text.Time(f.CARetryAt), f.Error)
	}
	return fmt.Errorf("backing off until %s, after: %s%s", text.Time(until), f.Error, override)
}

// connect starts a conversation with a CA, and compares clocks on the way.
func (i *Issuer) connect(ctx context.Context, a *authority) (*ca.Client, error) {
	client, caTime, err := ca.Connect(ctx, a.web, a.Directory)
	if err != nil {
		return nil, err
	}
	err = i.clock.observe(caTime)
	if warning := i.clock.warning(); warning != "" {
		i.log.Warn(warning)
	}
	return client, err
}

func isProblem(err error, types ...string) bool { return caProblem(err) != nil && ca.Is(err, types...) }
