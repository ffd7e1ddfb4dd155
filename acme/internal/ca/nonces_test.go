package ca

import (
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	h "github.com/certloop/certloop/internal/harness"
)

func TestNoncePool(t *testing.T) {
	for name, test := range map[string]struct {
		added   []string
		later   time.Duration
		lacking int // for three requests
		taken   string
	}{
		"empty":                 {nil, 0, 2, "[  ]"},
		"newest first, once":    {[]string{"a", "b"}, 0, 1, "[b a ]"},
		"enough":                {[]string{"a", "b", "c", "d"}, 0, 0, "[d c b]"},
		"a reply without one":   {[]string{"a", ""}, 0, 2, "[a  ]"},
		"too old to be trusted": {[]string{"a", "b"}, 2 * time.Minute, 2, "[  ]"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				counted, pool := newNoncePool(), newNoncePool()
				for _, value := range test.added {
					counted.add(value)
					pool.add(value)
				}
				time.Sleep(test.later)
				h.Equal(t, "lacking", counted.lacking(3), test.lacking)
				h.Equal(t, "taken", fmt.Sprint([]string{pool.take(), pool.take(), pool.take()}), test.taken)
			})
		})
	}
}

func TestNoncePoolIsBounded(t *testing.T) {
	pool := newNoncePool()
	for n := range 1000 {
		pool.add(fmt.Sprint(n))
	}
	h.Equal(t, "size", len(pool.nonces), maxNonces)
	h.Equal(t, "the newest", pool.take(), "999")
}

func TestNoncesCostNoRoundTripButTheFirst(t *testing.T) {
	for _, names := range []int{1, 2, 10} {
		synctest.Test(t, func(t *testing.T) {
			ca, client, signer := connect(t)
			_, err := client.Order(t.Context(), signer, base+"/order")
			h.Check(t, err)
			for range 3 {
				start := time.Now()
				orderAndAuthorize(t, client, signer, names)
				h.Equal(t, "time for an order and its authorizations", time.Since(start), 2*roundTrip)
			}
			h.Equal(t, "the estimate", client.RoundTrip(), roundTrip)
			h.Equal(t, "requests for a nonce", ca.requests["/nonce"], names)
		})
	}
}

func TestCAForgetsItsNonces(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca, client, signer := connect(t)
		orderAndAuthorize(t, client, signer, 100)
		clear(ca.nonces)
		orderAndAuthorize(t, client, signer, 100)
		h.Equal(t, "new orders, with one for the bad nonce", ca.requests["/new-order"], 3)
	})
}

func TestCAWhoseRepliesBringNoNonce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca, client, signer := connect(t)
		ca.fault = when(func(r *http.Request) bool { return r.URL.Path == "/authorization" }, answer(200, `{"status":"valid","identifier":{"value":"a.test"}}`))
		orderAndAuthorize(t, client, signer, 30)
	})
}
