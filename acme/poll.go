package acme

import (
	"context"
	"net/http"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

const (
	firstPoll   = 10 * time.Millisecond
	slowestPoll = 10 * time.Second
)

// poller spaces out the looks at something that the CA is working on: soon at first, then ever more slowly.
type poller struct{ delay time.Duration }

// wait returns when it is time for the next look. retryAfter is what the CA last asked for, or 0.
func (p *poller) wait(ctx context.Context, retryAfter time.Duration) error {
	if deadline, ok := ctx.Deadline(); ok && retryAfter > 0 && retryAfter > time.Until(deadline) {
		return &web.Problem{Status: http.StatusOK, Detail: "the CA is still working on it", RetryAfter: retryAfter}
	}
	delay := max(p.delay, retryAfter)
	p.delay = min(max(2*p.delay, firstPoll), slowestPoll)
	return wait.For(ctx, delay)
}
