package acme

import (
	"context"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// ARI is the CA's renewal information (RFC 9773).
const (
	ariTimeout     = 10 * time.Second
	ariInterval    = 6 * time.Hour // unless the CA names another
	ariRetry       = time.Hour     // after an error, and while the device's clock is wrong
	minARIInterval = time.Minute
)

// currentAdvice returns what the CA last said about the live certificate, or nil.
func (c *certificate) currentAdvice() *state.Advice {
	if advice := c.progress.Advice; advice != nil && advice.Serial == pki.Serial(c.live.Leaf()) {
		return advice
	}
	return nil
}

// nextARICheck says when to ask the CA about the live certificate. There is no point if that is due anyway.
func (c *certificate) nextARICheck() (at time.Time, ok bool) {
	now := c.now()
	if c.mismatch() != "" || c.live.Revoked || now.After(c.live.Leaf().NotAfter) {
		return time.Time{}, false
	}
	advice := c.currentAdvice()
	if advice == nil || inFuture(advice.Checked, now) {
		return now, true
	}
	return advice.NextCheck, true
}

// updateARI asks the CA when to renew, if it is time to, and learns the CA's clock on the way.
// Without an answer, the last advice stands.
func (c *certificate) updateARI(ctx context.Context) error {
	if at, ok := c.nextARICheck(); !ok || at.After(c.now()) {
		return nil
	}
	advice := state.Advice{Serial: pki.Serial(c.live.Leaf())}
	if last := c.currentAdvice(); last != nil {
		advice = *last
	}
	authority := findAuthority(c.cas, c.live.Origin.Directory)
	window, err := c.fetchWindow(ctx, authority)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		c.log.Warn("no renewal information from the CA", "error", err)
	case window != nil && (!window.Start.Equal(advice.Start) || !window.End.Equal(advice.End)):
		advice.Start, advice.End = window.Start, window.End
		advice.RenewAt = drawRenewal(lifetimeOf(c.live), window.Start, window.End)
		log := c.log
		if window.Explanation != "" {
			log = log.With("explanation", text.Line(window.Explanation))
		}
		log.Info("the CA suggests a renewal window", "start", window.Start, "end", window.End, "chosen", advice.RenewAt)
	}
	advice.Checked = c.now()
	advice.NextCheck = advice.Checked.Add(nextARIInterval(window, err, c.live, authority.clock.isWrong()))
	c.progress.Advice = &advice
	return c.progress.save()
}

// fetchWindow returns nil if the CA gives no renewal information.
func (c *certificate) fetchWindow(ctx context.Context, a *authority) (*ca.Window, error) {
	ctx, cancel := wait.Within(ctx, ariTimeout)
	defer cancel()
	client, err := a.connect(ctx, c.log)
	if err != nil || !client.Directory.RenewalInfo || ca.CertID(c.live.Leaf()) == "" {
		return nil, err
	}
	return client.RenewalWindow(ctx, c.live.Leaf())
}

// nextARIInterval is how long after this answer, or this error, the CA is asked again.
func nextARIInterval(window *ca.Window, err error, live *state.Generation, clockWrong bool) time.Duration {
	interval := ariInterval
	switch problem := caProblem(err); {
	case problem != nil && problem.RetryAfter > 0:
		interval = problem.RetryAfter
	case err != nil:
		interval = capToLife(ariRetry, live, 10)
	case window != nil && window.RetryAfter > 0:
		interval = window.RetryAfter
	}
	if clockWrong {
		interval = min(interval, ariRetry)
	}
	return max(interval, minARIInterval)
}
