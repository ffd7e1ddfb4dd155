package ca

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/internal/wait"
)

const (
	nonceHeader = "Replay-Nonce"
	maxNonces   = 64
	nonceLife   = time.Minute

	// Let's Encrypt allows an address 20 requests for a nonce a second, and a burst of 10.
	nonceRequestsPerSecond = 15
	nonceRequestBurst      = 9

	// A nonce that is fetched ahead of need is not worth a longer wait than this.
	stockTimeout = time.Second
)

// noncePool holds the nonces that one CA's replies have brought, for any later request to that CA.
type noncePool struct {
	requests *rate.Limiter // to the new-nonce URL
	arrived  chan struct{}

	mu     sync.Mutex
	nonces []nonce // oldest first
}

type nonce struct {
	value    string
	received time.Time
}

func (n nonce) isStale() bool { return time.Since(n.received) > nonceLife }

func newNoncePool() *noncePool {
	return &noncePool{
		requests: rate.NewLimiter(nonceRequestsPerSecond, nonceRequestBurst),
		arrived:  make(chan struct{}, maxNonces),
	}
}

func (p *noncePool) add(value string) {
	if value == "" {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.nonces = append(p.nonces[max(0, len(p.nonces)+1-maxNonces):], nonce{value, time.Now()})
	wait.Poke(p.arrived)
}

// take returns the newest nonce, which after badNonce is the one that came with the error. It is empty if there is none.
func (p *noncePool) take() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.nonces) == 0 {
		return ""
	}
	newest := p.nonces[len(p.nonces)-1]
	p.nonces = p.nonces[:len(p.nonces)-1]
	if newest.isStale() {
		p.nonces = nil
		return ""
	}
	return newest.value
}

// lacking is how many more nonces it takes for so many requests at once, after one request that is about to be sent.
func (p *noncePool) lacking(requests int) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.nonces = slices.DeleteFunc(p.nonces, nonce.isStale)
	return max(0, requests-max(len(p.nonces), 1))
}

// await returns a nonce from the pool, or the empty string once the caller may ask the CA for one.
func (p *noncePool) await(ctx context.Context) (string, error) {
	for {
		if value := p.take(); value != "" {
			return value, nil
		}
		if p.requests.Allow() {
			return "", nil
		}
		select {
		case <-p.arrived:
		case <-time.After(time.Second / nonceRequestsPerSecond):
		case <-ctx.Done():
			return "", context.Cause(ctx)
		}
	}
}

// stockNonce puts one more nonce into the pool, unless the CA's limits leave no room for the request.
// After a failure, the request that needs the nonce fetches it.
func (c *Client) stockNonce(ctx context.Context) {
	if c.endpoint.pace.isSpacing() || !c.endpoint.nonces.requests.Allow() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, stockTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodHead, c.nonceURL, nil)
	if err != nil || req.URL.Scheme != "https" {
		return
	}
	if reply, err := c.endpoint.web.Do(ctx, req); err == nil {
		c.endpoint.nonces.add(reply.Header.Get(nonceHeader))
	}
}
