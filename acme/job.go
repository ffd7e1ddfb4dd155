package acme

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// A certificate waits this long for one with the same names. After that, sharing an order costs a second one at worst.
const twinPatience = 10 * time.Second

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
	unsaved bool // the progress is not what is on disk
}

func (i *Issuer) load(req Request) (*job, error) {
	j, err := i.loadProgress(req)
	if err != nil {
		return nil, err
	}
	return j, j.loadLive()
}

func (j *job) loadLive() (err error) {
	if j.live, err = j.files.Live(); j.live != nil && pki.Serial(j.live.Leaf()) == j.req.Revoked {
		j.live.Revoked = true
	}
	return err
}

func (i *Issuer) loadForced(req Request) (*job, error) {
	j, err := i.loadProgress(req)
	if err != nil {
		return nil, err
	}
	j.forced = true
	err = j.loadLive()
	// Something other than a link in the link's place would make the switch fail, after the issuance.
	if damaged, ok := errors.AsType[*state.DamagedError](err); ok && damaged.Path != j.files.LivePath() {
		j.log.Warn("replacing a damaged certificate", "file", damaged.Path, "cause", damaged.Cause)
		err = nil
	}
	return j, err
}

func (i *Issuer) loadProgress(req Request) (j *job, err error) {
	j = &job{Issuer: i, log: i.log.With("certificate", req.Name)}
	if len(i.cas) == 0 {
		return nil, errors.New("no CA is configured")
	}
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

func (j *job) save() error {
	err := j.files.SaveProgress(j.progress)
	j.unsaved = err != nil
	return err
}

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

// purpose changes when an order in flight would no longer do. One from before a revocation may have a tainted key.
func (j *job) purpose() string {
	return digest(j.req.digest(), string(j.req.KeyPolicy), strconv.FormatBool(j.live != nil && j.live.Revoked))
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
		if order := j.attempt(a).Order; order != nil && order.For == j.purpose() {
			return true
		}
	}
	return false
}

// settings changes when a person has edited what a failure may have been about.
func (j *job) settings(a *authority) string {
	return digest(j.req.digest(), a.Email, strconv.FormatBool(a.AcceptTerms), a.EABKeyID, string(a.EABKey), strings.Join(j.req.Challenges, " "))
}

func (j *job) heldUntil(a *authority) time.Time {
	return heldUntil(j.attempt(a), j.settings(a), j.req.domainsDigest(), j.forced, j.live, j.Now())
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
		p.KeyType = KeyTypeOf(j.live.Leaf().PublicKey)
	}
	switch {
	case j.forced:
		p.Reason = "renewal was asked for"
	case p.Reason != "":
		p.Overdue = true
	case now.After(j.live.Leaf().NotAfter):
		p.Reason, p.Overdue = "it has expired", true
	case now.After(j.live.Expires()):
		p.Reason, p.Overdue = "its issuer has expired", true
	default:
		p.RenewAt, p.Reason = renewalTime(j.live, j.progress.Advice)
		p.Overdue = now.Sub(p.RenewAt) > j.live.Expires().Sub(p.RenewAt)/4 || !p.RenewAt.Before(j.live.Expires())
		if p.RenewAt.After(now) && j.orderInFlight() {
			p.RenewAt, p.Reason = time.Time{}, "an order is unfinished"
		}
	}
	var failures []string
	for n, a := range j.cas {
		if until := j.heldUntil(a); n == 0 || until.Before(p.RetryAt) {
			p.RetryAt = until
		}
		if f := j.attempt(a).Failure; f != nil {
			if failures = append(failures, f.Error); f.Local {
				break
			}
		}
	}
	if err := j.checkOutlook(); err != nil {
		failures, p.Overdue = append(failures, err.Error()), true
	}
	if !p.RetryAt.After(now) {
		p.RetryAt = time.Time{}
	}
	p.Error = strings.Join(failures, "\n")
	p.Overdue = p.Overdue || p.Error != "" && !p.RenewAt.After(now)
	return p
}

// checkOutlook catches the ways to expire without any step failing.
func (j *job) checkOutlook() error {
	switch now := j.Now(); {
	case j.live == nil:
	case !j.live.Origin.Stuck.IsZero() && j.live.Expires().Sub(now) < j.live.Expires().Sub(j.live.Origin.Stuck)/4:
		return fmt.Errorf("the CA's new certificates all expire at %s\n  ask the CA why, or configure another; then: certloop renew %s", text.Time(j.live.Expires()), j.req.Name)
	case now.Add(validitySkew).Before(j.live.Leaf().NotBefore):
		// So far behind, the CA cannot be reached to learn the time, and the certificate would never fall due.
		return fmt.Errorf("the clock says %s, which is before the certificate was issued\n  set this device's clock: until then, nothing can tell when to renew", text.Time(now))
	}
	return nil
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
	turn := j.orderingLock(j.req.domainsDigest())
	patience, cancel := context.WithTimeout(ctx, twinPatience)
	defer cancel()
	if turn.Lock(patience) == nil {
		defer turn.Unlock()
	}
	var errs []error
	for _, a := range j.casInTurn() {
		if until := j.heldUntil(a); until.After(j.Now()) {
			errs = append(errs, j.heldError(a, until))
			if f := j.attempt(a).Failure; f != nil && f.Local {
				break
			}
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
		if _, local := errors.AsType[elsewhere](err); local || r.installed {
			break
		}
	}
	return errors.Join(errs...)
}

// casInTurn puts last a CA whose renewals do not put off the expiry.
func (j *job) casInTurn() []*authority {
	if j.live == nil || j.live.Origin.Stuck.IsZero() {
		return j.cas
	}
	at := slices.Index(j.cas, j.authority(j.live.Origin.Directory))
	return slices.Concat(j.cas[at+1:], j.cas[:at+1])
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
	err = i.clock.observe(caTime, slices.Index(i.cas, a))
	if warning := i.clock.warning(); warning != "" {
		i.log.Warn(warning)
	}
	return client, err
}

func isProblem(err error, types ...string) bool { return caProblem(err) != nil && ca.Is(err, types...) }
