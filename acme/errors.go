package acme

import (
	"errors"
	"net/http"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/web"
)

// refusal marks a failure that trying again soon would only repeat, at the cost of the CA's rate limits.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

// localError marks a failure of the device or of its publisher. Another CA would not get past it,
// and an HTTP status in it is not the CA's.
type localError struct{ error }

func (e localError) Unwrap() error { return e.error }

func isLocal(err error) bool {
	_, local := errors.AsType[localError](err)
	return local
}

// caProblem returns the CA's error reply in err, if there is one.
func caProblem(err error) *web.Problem {
	if isLocal(err) {
		return nil
	}
	problem, _ := errors.AsType[*web.Problem](err)
	return problem
}

// isProblem reports whether the CA has answered with one of these ACME problem types, such as "badCSR".
func isProblem(err error, types ...string) bool { return caProblem(err) != nil && ca.Is(err, types...) }

// refusedByCA reports whether the CA understood a request and said no, with no wait that would change that.
func refusedByCA(err error) bool {
	p := caProblem(err)
	if p == nil || p.Type == "" || p.Status/100 != 4 || p.Status == http.StatusTooManyRequests {
		return false
	}
	return !isProblem(err, "badNonce", "rateLimited", "orderNotReady")
}

// unknownToCA reports whether err says that an account, order or authorization is gone, or is somebody else's.
func unknownToCA(err error) bool {
	p := caProblem(err)
	gone := p != nil && (p.Status == http.StatusNotFound || p.Status == http.StatusGone)
	return gone || refusedByCA(err)
}

// isRefusal tells a failure that gets the long back-off from an outage, which gets the short one.
func isRefusal(err error) bool {
	if _, marked := errors.AsType[refusal](err); marked {
		return true
	}
	p := caProblem(err)
	switch {
	case p == nil:
		return false
	case p.Status == http.StatusTooManyRequests || isProblem(err, "rateLimited"):
		return p.RetryAfter == 0 // with one, the CA has said how long to wait
	}
	return refusedByCA(err) && p.Status != http.StatusNotFound
}
