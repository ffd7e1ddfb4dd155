package ca

import (
	"context"
	"io"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	h "github.com/certloop/certloop/internal/harness"
)

func TestWhichFailuresAreRetried(t *testing.T) {
	hangUp := func(*http.Request) (*http.Response, error) { return nil, io.ErrUnexpectedEOF }
	slowly := func(f fault) fault {
		return func(r *http.Request) (*http.Response, error) {
			time.Sleep(slowFailure)
			return f(r)
		}
	}
	for name, test := range map[string]struct {
		fault         fault
		fetch, create int // how often a fetch and a new order are sent while the fault lasts
	}{
		"a lost connection":          {hangUp, 4, 1},
		"a slow lost connection":     {slowly(hangUp), 1, 1},
		"a proxy's 502":              {answer(502, "<html>"), 4, 1},
		"the CA's own 500":           {answer(500, problem("serverInternal")), 4, 4},
		"a slow 500":                 {slowly(answer(500, problem("serverInternal"))), 1, 1},
		"not implemented":            {answer(501, problem("serverInternal")), 1, 1},
		"429 as a page":              {answer(429, "<html>"), 5, 5},
		"503 with a short wait":      {answer(503, "", "Retry-After", "2"), 5, 5},
		"maintenance":                {answer(503, "", "Retry-After", "600"), 1, 1},
		"a real rate limit":          {answer(429, problem("rateLimited"), "Retry-After", "3600"), 1, 1},
		"a bad nonce":                {answer(400, problem("badNonce")), 41, 41},
		"a refusal":                  {answer(403, problem("unauthorized")), 1, 1},
		"a page with the status 200": {answer(200, "<html>"), 1, 1},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ca, client, signer := connect(t)
				fetch := func() error {
					_, err := client.Order(t.Context(), signer, base+"/order")
					return err
				}
				create := func() error {
					_, err := client.NewOrder(t.Context(), signer, []string{"a.test"}, "", "")
					return err
				}
				ca.fault = when(func(r *http.Request) bool { return r.Method == http.MethodPost }, test.fault)
				h.Fails(t, fetch())
				h.Fails(t, create())
				h.Equal(t, "fetches", ca.requests["/order"], test.fetch)
				h.Equal(t, "new orders", ca.requests["/new-order"], test.create)

				ca.fault = firstOf(http.MethodPost, test.fault)
				h.Equal(t, "a fetch outlasts one failure", fetch() == nil, test.fetch > 1)
				ca.fault = firstOf(http.MethodPost, test.fault)
				h.Equal(t, "a new order outlasts one failure", create() == nil, test.create > 1)
			})
		})
	}
}

// firstOf applies f to the first request with this method.
func firstOf(method string, f fault) fault {
	done := false
	return when(func(r *http.Request) bool {
		first := r.Method == method && !done
		done = done || first
		return first
	}, f)
}

func TestOrderIsRetriedIfOnlyItsNonceFailed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca, client, signer := connect(t)
		ca.fault = firstOf(http.MethodHead, answer(502, ""))
		orderAndAuthorize(t, client, signer, 1)
		h.Equal(t, "new orders", ca.requests["/new-order"], 1)
	})
}

func TestPauseObeysRetryAfterAndCancellation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca, client, signer := connect(t)
		ca.fault = firstOf(http.MethodPost, answer(429, "", "Retry-After", "8"))
		start := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := client.Order(ctx, signer, base+"/order")
		h.Fails(t, err, "deadline")
		h.Equal(t, "time until the cancellation", time.Since(start), time.Second)

		_, err = client.Order(t.Context(), signer, base+"/another")
		h.Check(t, err)
		h.Equal(t, "another request waits too", time.Since(start) > 8*time.Second, true)
	})
}

func TestLimitsOnRequests(t *testing.T) {
	all := func(*http.Request) bool { return true }
	heads := func(r *http.Request) bool { return r.Method == http.MethodHead }
	for name, test := range map[string]struct {
		counts        func(*http.Request) bool
		limit         rate.Limit
		burst         int
		refusal       fault
		orders, names int
		mostRefused   int
		within        time.Duration
	}{
		"Let's Encrypt's nonces":            {heads, 20, 10, answer(503, "", "Retry-After", "1"), 5, 6, 0, time.Second},
		"Let's Encrypt's nonces, 320 names": {heads, 20, 10, answer(503, "", "Retry-After", "1"), 16, 20, 0, 10 * time.Second},
		"7 a second":                        {all, 7, 7, answer(429, "<html>"), 1, 6, 6, 5 * time.Second},
		"7 a second, 320 names":             {all, 7, 7, answer(429, "<html>"), 16, 20, 100, 2 * time.Minute},
		"2 a second":                        {all, 2, 2, answer(429, "<html>"), 5, 6, 30, 90 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ca, first, signer := connect(t)
				limiter, refused := rate.NewLimiter(test.limit, test.burst), 0
				ca.fault = when(func(r *http.Request) bool {
					over := test.counts(r) && !limiter.Allow()
					if over {
						refused++
					}
					return over
				}, test.refusal)
				start := time.Now()
				var wg sync.WaitGroup
				for range test.orders {
					wg.Go(func() {
						client, err := first.endpoint.Connect(t.Context())
						if err != nil {
							t.Error(err)
							return
						}
						orderAndAuthorize(t, client, signer, test.names)
					})
				}
				wg.Wait()
				if took := time.Since(start); refused > test.mostRefused || took > test.within {
					t.Errorf("%d requests were refused in %s; want at most %d in %s", refused, took, test.mostRefused, test.within)
				}
			})
		})
	}
}
