package acme

import (
	"errors"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

const (
	// An outage spends none of the CA's limits, so the first retries come soon.
	firstOutageWait = 2 * time.Second
	lastOutageWait  = 30 * time.Minute

	// Refusals at 0, 5, 15 and 35 minutes stay below Let's Encrypt's five failed validations an hour.
	firstRefusalWait = 5 * time.Minute
	lastRefusalWait  = 12 * time.Hour
	nearExpiryWait   = 15 * time.Minute

	// Orders are counted before they are placed, so the limit also stops a process that keeps dying before it can back off.
	ordersPerWindow = 4
	orderWindow     = time.Hour

	// Issuances this far apart stay below Let's Encrypt's five a week for one set of names.
	reissueGap = 48 * time.Hour

	// An order that keeps failing is replaced once it is this old. One whose CSR may have been sent
	// may have cost an issuance, and is kept for reissueGap.
	unsentOrderPatience = time.Hour
	forcedOrderPatience = 10 * time.Minute // when a person has asked for the renewal
)

// capToLife shortens d to a fraction of the certificate's life, so that a wait cannot cost a short-lived one its renewal.
func capToLife(d time.Duration, live *state.Generation, fraction time.Duration) time.Duration {
	if live == nil {
		return d
	}
	return min(d, max(lifetimeOf(live).length()/fraction, time.Second))
}

// capToExpiry shortens d so that several tries fit into what is left of the certificate's life.
func capToExpiry(d time.Duration, live *state.Generation, now time.Time) time.Duration {
	if live == nil || !now.Before(live.Leaf().NotAfter) {
		return d
	}
	return min(d, max(live.Leaf().NotAfter.Sub(now)/4, nearExpiryWait))
}

// nextFailure works out the back-off after err. last is the failure before it, or nil.
// settings is a digest of the configuration: after an edit, counting starts afresh.
func nextFailure(last *state.Failure, err error, settings string, live *state.Generation, now time.Time) *state.Failure {
	f := &state.Failure{Error: err.Error(), At: now, Settings: settings, Local: isLocal(err)}
	if last != nil && last.Settings == settings {
		f.Outages, f.Refusals = last.Outages, last.Refusals
	}
	var delay time.Duration
	if isRefusal(err) {
		f.Outages = 0
		f.Refusals++
		delay = wait.Backoff(f.Refusals, firstRefusalWait, capToExpiry(capToLife(lastRefusalWait, live, 10), live, now))
		if errors.Is(err, ErrRevoked) {
			// Each try costs an issuance.
			delay = max(delay, capToExpiry(capToLife(reissueGap, live, 3), live, now))
		}
	} else {
		f.Outages++
		delay = wait.Backoff(f.Outages, firstOutageWait, capToLife(lastOutageWait, live, 20))
	}
	if p, ok := errors.AsType[*web.Problem](err); ok && p.RetryAfter > 0 {
		delay = max(delay, wait.Backoff(1, p.RetryAfter, p.RetryAfter))
		if !f.Local {
			f.CARetryAt = now.Add(p.RetryAfter)
		}
	}
	f.RetryAt = now.Add(delay)
	return f
}

// heldUntil says when a CA may be tried again. A time that is not after now means at once.
func heldUntil(a *state.Attempt, settings, domains string, forced bool, live *state.Generation, now time.Time) time.Time {
	var until time.Time
	if f := a.Failure; f != nil && !inFuture(f.At, now) {
		// A CA's limits are mostly for domains, so its own wait holds through edits of anything else.
		if f.Settings == settings || f.Domains == domains {
			until = f.CARetryAt
		}
		if f.Settings == settings && !forced {
			until = wait.Later(until, f.RetryAt)
		}
	}
	if a.Order == nil && !forced {
		until = wait.Later(until, nextOrderAt(a, live, now))
	}
	return until
}

// nextOrderAt is the earliest time for a new order.
func nextOrderAt(a *state.Attempt, live *state.Generation, now time.Time) time.Time {
	if len(a.Placed) < ordersPerWindow {
		return time.Time{}
	}
	oldest := a.Placed[len(a.Placed)-ordersPerWindow]
	if inFuture(oldest, now) {
		return time.Time{}
	}
	return oldest.Add(capToLife(orderWindow, live, 10))
}

// inFuture reports whether a stored time shows that the clock has since been set back.
// Such a time says nothing about how long to wait.
func inFuture(stamp, now time.Time) bool { return stamp.After(now.Add(clockTolerance)) }

// orderPatience is how long an order that keeps failing is kept.
func orderPatience(order *state.Order, live *state.Generation) time.Duration {
	if order != nil && order.Sent {
		return capToLife(reissueGap, live, 3)
	}
	return capToLife(unsentOrderPatience, live, 3)
}

// outOfPatience reports whether err may be the order's fault, and the order is older than patience.
func outOfPatience(order *state.Order, err error, patience time.Duration, now time.Time) bool {
	if order == nil || isLocal(err) {
		return false
	}
	if p := caProblem(err); p != nil && p.RetryAfter > 0 {
		return false
	}
	return now.Sub(order.Placed).Abs() > patience
}
