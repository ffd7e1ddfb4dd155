package acme

import (
	"errors"
	"net/http"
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

	// Orders are counted before they are placed, which also holds a process that dies before it can back off.
	ordersPerWindow = 4
	orderWindow     = time.Hour

	// An order that keeps failing is replaced: soon if that wastes no issuance, and else less than five times a week.
	unsentPatience = time.Hour
	orderPatience  = 48 * time.Hour
	forcedPatience = 10 * time.Minute
)

// refusal marks a failure that trying again soon would only repeat, at the cost of the CA's rate limits.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

// elsewhere marks a failure that is not the CA's, so that its HTTP status is not read as the CA's.
type elsewhere struct{ error }

func (e elsewhere) Unwrap() error { return e.error }

// caProblem returns the CA's error reply in err, if there is one.
func caProblem(err error) *web.Problem {
	if _, ok := errors.AsType[elsewhere](err); ok {
		return nil
	}
	p, _ := errors.AsType[*web.Problem](err)
	return p
}

// refusedByCA reports whether the CA understood a request and said no, with no wait that would change that.
func refusedByCA(err error) bool {
	p := caProblem(err)
	return p != nil && p.Status/100 == 4 && p.Type != "" && p.Status != http.StatusTooManyRequests &&
		!isProblem(err, "badNonce", "rateLimited", "orderNotReady")
}

// unknownToCA reports whether err says that an order or authorization is gone, or is not this account's.
func unknownToCA(err error) bool {
	p := caProblem(err)
	return p != nil && (p.Status == http.StatusNotFound || p.Status == http.StatusGone) || refusedByCA(err)
}

func isRefusal(err error) bool {
	if _, ok := errors.AsType[refusal](err); ok {
		return true
	}
	p := caProblem(err)
	return p != nil && p.RetryAfter == 0 && (p.Status == http.StatusTooManyRequests || isProblem(err, "rateLimited")) ||
		refusedByCA(err) && p.Status != http.StatusNotFound
}

// scaled shortens d for certificates so short-lived that it would cost them their renewal.
func scaled(d time.Duration, live *state.Generation, fraction time.Duration) time.Duration {
	if live == nil {
		return d
	}
	return min(d, max(lifeOf(live).length()/fraction, time.Second))
}

// nextFailure works out the back-off after err. last is the failure before it, or nil.
func nextFailure(last *state.Failure, err error, settings string, live *state.Generation, now time.Time) *state.Failure {
	f := &state.Failure{Error: err.Error(), At: now, Settings: settings}
	_, f.Local = errors.AsType[elsewhere](err)
	if last != nil && last.Settings == settings {
		f.Outages, f.Refusals = last.Outages, last.Refusals
	}
	var delay time.Duration
	if isRefusal(err) {
		f.Outages, f.Refusals = 0, f.Refusals+1
		beforeExpiry := func(d time.Duration) time.Duration {
			if live != nil && now.Before(live.Leaf().NotAfter) {
				return min(d, max(live.Leaf().NotAfter.Sub(now)/4, nearExpiryWait))
			}
			return d
		}
		if delay = wait.Backoff(f.Refusals, firstRefusalWait, beforeExpiry(scaled(lastRefusalWait, live, 10))); errors.Is(err, ErrRevoked) {
			delay = max(delay, beforeExpiry(scaled(orderPatience, live, 3)))
		}
	} else {
		f.Outages++
		delay = wait.Backoff(f.Outages, firstOutageWait, scaled(lastOutageWait, live, 20))
	}
	if p, ok := errors.AsType[*web.Problem](err); ok && p.RetryAfter > 0 {
		delay = max(delay, wait.Backoff(1, p.RetryAfter, p.RetryAfter))
		if caProblem(err) != nil {
			f.CARetryAt = now.Add(p.RetryAfter)
		}
	}
	f.RetryAt = now.Add(delay)
	return f
}

// heldUntil says when the CA may be tried again; a time that is not after now means at once.
// A CA's limits are mostly for domains, so its own wait holds through edits of anything else.
func heldUntil(a *state.Attempt, settings, domains string, forced bool, live *state.Generation, now time.Time) time.Time {
	var until time.Time
	// A stamp from the future means that the clock has been set back, and says nothing about how long to wait.
	if f := a.Failure; f != nil && (f.Settings == settings || f.Domains == domains) && !f.At.After(now.Add(clockTolerance)) {
		if until = f.CARetryAt; !forced && f.Settings == settings {
			until = wait.Later(until, f.RetryAt)
		}
	}
	if !forced && a.Order == nil {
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
	if oldest.After(now.Add(clockTolerance)) {
		return time.Time{}
	}
	return oldest.Add(scaled(orderWindow, live, 10))
}
