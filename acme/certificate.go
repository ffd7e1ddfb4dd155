package acme

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"time"

	"github.com/certloop/certloop/acme/internal/tlsa"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// certificate is what is asked for and what is on disk, as read at the start of one call to an Issuer.
type certificate struct {
	req    Request
	cas    []*authority // those that may issue it, best first
	forced bool         // a person has asked for a new certificate

	files    *state.Certificate
	progress *progressFile
	live     *state.Generation // nil if there is none

	records       *tlsa.Tracker // nil without DANE
	configuredKey keyChoice     // req has another while DANE keeps the old key

	log *slog.Logger
	now func() time.Time
}

// progressFile is the stored progress, with the changes made since it was read.
type progressFile struct {
	*state.Progress
	files   *state.Certificate
	unsaved bool // the latest save has failed
}

func (p *progressFile) save() error {
	err := p.files.SaveProgress(p.Progress)
	p.unsaved = err != nil
	return err
}

// load reads the progress. The live generation is left to loadLive.
func (i *Issuer) load(req Request) (*certificate, error) {
	req, err := req.normalized()
	if err != nil {
		return nil, err
	}
	cas, err := chooseCAs(i.cas, req.CAs)
	if err != nil {
		return nil, err
	}
	files, err := i.dir.Certificate(req.Name)
	if err != nil {
		return nil, err
	}
	progress, err := files.Progress()
	if err != nil {
		return nil, err
	}
	var records *tlsa.Tracker
	if req.DANE != nil {
		if records, err = tlsa.Load(*req.DANE, req.Domains, files, i.clock.now); err != nil {
			return nil, err
		}
	}
	return &certificate{
		records:       records,
		configuredKey: keyChoice{req.KeyType, req.KeyPolicy},

		req:      req,
		cas:      cas,
		files:    files,
		progress: &progressFile{Progress: progress, files: files},
		log:      i.log.With("certificate", req.Name),
		now:      i.clock.now,
	}, nil
}

// loadLive reads the live generation. A forced renewal goes on without one that is damaged.
func (c *certificate) loadLive() error {
	live, err := c.files.Live()
	if live != nil && pki.Serial(live.Leaf()) == c.req.Revoked {
		live.Revoked = true
	}
	c.live = live
	c.chooseKey()

	// Something other than a link in the link's place would make the switch fail, after the issuance.
	damaged, isDamaged := errors.AsType[*state.DamagedError](err)
	if isDamaged && c.forced && damaged.Path != c.files.LivePath() {
		c.log.Warn("replacing a damaged certificate", "file", damaged.Path, "cause", damaged.Cause)
		return nil
	}
	return err
}

// switchUnfinished reports whether the live certificate came from an order that is still on file.
func (c *certificate) switchUnfinished() bool {
	if c.live == nil {
		return false
	}
	attempt := c.progress.CAs[c.live.Origin.Directory]
	return attempt != nil && attempt.Order != nil && attempt.Order.URL == c.live.Origin.Order
}

// finishSwitch clears what led to the live certificate. The key goes first: while the order is on file,
// a start after a crash comes back here.
func (c *certificate) finishSwitch() error {
	if !c.switchUnfinished() {
		return nil
	}
	if !c.nextKeyIsWaiting() {
		if err := c.files.DropNextKey(); err != nil {
			return err
		}
	}
	c.progress.CAs, c.progress.Advice = nil, nil
	return c.progress.save()
}

// orderDigest changes when an order in flight would no longer do. One from before a revocation may have a tainted key.
func (c *certificate) orderDigest() string {
	revoked := c.live != nil && c.live.Revoked
	return digest(c.req.digest(), string(c.req.KeyPolicy), strconv.FormatBool(revoked))
}

// settingsDigest changes when a person has edited what a failure at this CA may have been about.
func (c *certificate) settingsDigest(a *authority) string {
	return digest(c.req.digest(), a.Email, strconv.FormatBool(a.AcceptTerms), a.EABKeyID, string(a.EABKey), c.req.describeMethods())
}

// attempt returns the stored work with a CA, or an empty one that is not stored yet.
func (c *certificate) attempt(a *authority) *state.Attempt {
	if attempt := c.progress.CAs[a.Directory]; attempt != nil && !c.switchUnfinished() {
		return attempt
	}
	return new(state.Attempt)
}

func (c *certificate) orderInFlight() bool {
	return slices.ContainsFunc(c.cas, func(a *authority) bool {
		order := c.attempt(a).Order
		return order != nil && order.For == c.orderDigest()
	})
}

func (c *certificate) directories() []string {
	directories := make([]string, len(c.cas))
	for n, a := range c.cas {
		directories[n] = a.Directory
	}
	return directories
}

func (c *certificate) mismatch() string { return mismatch(c.req, c.live, c.directories()) }

func (c *certificate) standing(a *authority) caStanding {
	attempt := c.attempt(a)
	return caStanding{
		failure:   attempt.Failure,
		heldUntil: heldUntil(attempt, c.settingsDigest(a), c.req.domainsDigest(), c.forced, c.live, c.now()),
	}
}

// situation gathers what the decisions depend on.
func (c *certificate) situation() situation {
	s := situation{
		req:           c.req,
		live:          c.live,
		progress:      c.progress.Progress,
		mismatch:      c.mismatch(),
		forced:        c.forced,
		orderInFlight: c.orderInFlight(),
		now:           c.now(),
	}
	for _, a := range c.cas {
		s.cas = append(s.cas, c.standing(a))
	}
	return s
}

// tokensLeft reports whether tokens are published that no order needs any more.
func (c *certificate) tokensLeft() bool { return len(c.progress.Tokens) > 0 && !c.orderInFlight() }

// retryCleanup is step 15 for tokens that a failed or interrupted run left behind.
func (c *certificate) retryCleanup(ctx context.Context, tokens *tokenKeeper) {
	if c.tokensLeft() {
		tokens.deleteLeftovers(ctx)
	}
}

// nextWork is when there will be something to do.
func (c *certificate) nextWork() time.Time {
	situation := c.situation()
	plan := situation.plan()
	next := wait.Later(plan.RenewAt, plan.RetryAt)
	if situation.waitsForAPerson() {
		next = situation.now.Add(day)
	}
	if at, ok := c.nextARICheck(); ok {
		next = wait.Earlier(next, at)
	}
	if c.tokensLeft() || c.progress.HookOwed {
		next = wait.Earlier(next, situation.now.Add(cleanupRetry))
	}
	for _, r := range c.progress.Unrevoked {
		next = wait.Earlier(next, r.Tried.Add(revocationRetry))
	}
	return next
}
