package acme

import (
	"context"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/wait"
)

const (
	firstPoll   = 10 * time.Millisecond
	slowestPoll = 10 * time.Second

	// Some CAs ask for a day's wait on work that takes them minutes.
	longestPollHint = 5 * time.Minute
)

// poller spaces out the looks at something that the CA is working on: soon at first, then ever more slowly.
type poller struct{ delay time.Duration }

// newPoller counts the way to the CA and back as part of the first wait: the CA works during that time too.
func newPoller(client *ca.Client) poller { return poller{max(0, firstPoll-client.RoundTrip())} }

// wait returns when it is time for the next look. retryAfter is what the CA last asked for, or 0.
func (p *poller) wait(ctx context.Context, retryAfter time.Duration) error {
	delay := max(p.delay, min(retryAfter, longestPollHint))
	p.delay = min(max(2*p.delay, firstPoll), slowestPoll)
	return wait.For(ctx, delay)
}
