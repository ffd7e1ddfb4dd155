package ca

import (
	"context"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// The gap between two requests to a CA that has said "too fast".
const (
	firstGap   = 200 * time.Millisecond
	longestGap = time.Second
	// Each accepted request shortens the gap by one part in this many.
	gapRecovery = 50
	// After this long without a complaint, requests are no longer spaced.
	paceMemory = 5 * time.Minute
	// Limits are counted by the second, so a shorter pause would not clear one.
	shortestPause = time.Second
)

// pacer spaces out all requests to one CA. It holds none back until the CA has refused one as too fast.
type pacer struct {
	mu         sync.Mutex
	gap        time.Duration
	next       time.Time // the earliest time for the next request
	pauseUntil time.Time // the end of the pause after the latest complaint
}

// wait returns when a request may be sent.
func (p *pacer) wait(ctx context.Context) error {
	for {
		delay := p.take(time.Now())
		if delay == 0 {
			return nil
		}
		if err := wait.For(ctx, delay); err != nil {
			return err
		}
	}
}

// take claims the slot at now, or says how long it is until the next one.
func (p *pacer) take(now time.Time) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now.Before(p.next) {
		return p.next.Sub(now)
	}
	if now.Sub(p.pauseUntil) > paceMemory {
		p.gap = 0
	}
	p.next = now.Add(p.gap)
	return 0
}

// slowDown pauses all requests, and widens the gap. The refusals of one burst widen it only once.
func (p *pacer) slowDown(now time.Time, retryAfter time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !now.Before(p.pauseUntil) {
		p.gap = min(max(2*p.gap, firstGap), longestGap)
	}
	p.pauseUntil = wait.Later(p.pauseUntil, now.Add(max(retryAfter, shortestPause)))
	p.next = wait.Later(p.next, p.pauseUntil)
}

// isSpacing reports whether the CA has lately refused a request as too fast.
func (p *pacer) isSpacing() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.gap > 0
}

// speedUp follows a request that the CA has accepted.
func (p *pacer) speedUp() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.gap -= p.gap / gapRecovery
}
