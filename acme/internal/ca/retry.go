package ca

import (
	"errors"
	"net/http"
	"time"

	"github.com/certloop/certloop/internal/web"
)

// failureKind says whether, and how, a failed request is sent again.
type failureKind int

const (
	final    failureKind = iota // it is not sent again
	badNonce                    // at once, with the nonce that came with the error
	tooFast                     // after a pause, and all requests are spaced out from then on
	passing                     // after a short wait
)

const (
	// A longer Retry-After is a real rate limit or maintenance, for which the caller stores a back-off.
	longestPause = 10 * time.Second
	// A request that failed only after this long has met more than a hiccup.
	slowFailure = 5 * time.Second

	firstPassingWait = 50 * time.Millisecond
)

// retries is how often a request is sent again after failures of this kind.
func (k failureKind) retries() int {
	return [...]int{final: 0, badNonce: 40, tooFast: 4, passing: 3}[k]
}

// classify judges a request that failed after took. repeatable means that it does no harm if the CA acts on it twice.
func classify(err error, repeatable bool, took time.Duration) failureKind {
	if _, nonsense := errors.AsType[badReply](err); nonsense {
		return final
	}
	problem, answered := errors.AsType[*web.Problem](err)
	switch {
	case !answered && repeatable && took < slowFailure:
		return passing
	case !answered:
		return final
	case Is(err, "badNonce"):
		return badNonce
	case problem.RetryAfter > longestPause:
		return final
	case problem.Status == http.StatusTooManyRequests || problem.Status == http.StatusServiceUnavailable:
		return tooFast
	case problem.Status < 500 || problem.Status == http.StatusNotImplemented || took >= slowFailure:
		return final
	case repeatable || Is(err, "serverInternal"):
		// A problem document is the CA's own word that it failed. A proxy's page leaves that open.
		return passing
	}
	return final
}

// badReply is a successful reply that is not what ACME says it should be.
type badReply struct{ error }
