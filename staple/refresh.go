package staple

import (
	"time"

	"github.com/certloop/certloop/internal/ocspmsg"
	"github.com/certloop/certloop/internal/wait"
)

const (
	minInterval = time.Second
	firstRetry  = 2 * time.Second
	lastRetry   = 30 * time.Minute
)

// refreshTime draws when to replace a. The window opens a quarter of the way through its validity,
// and the draw takes the first half of what is left, which leaves the rest for retries.
func refreshTime(a *ocspmsg.Answer, now time.Time) time.Time {
	open := wait.Later(a.ThisUpdate.Add(a.Expires.Sub(a.ThisUpdate)/4), now)
	return wait.Later(wait.Between(open, open.Add(a.Expires.Sub(open)/2)), now.Add(minInterval))
}

// retryTime backs off, but tries ever more often as the response that we have runs out.
func retryTime(a *ocspmsg.Answer, failures int, now time.Time) time.Time {
	most := lastRetry
	if a != nil {
		most = min(most, max(a.Expires.Sub(now)/3, minInterval))
	}
	return now.Add(wait.Backoff(failures, firstRetry, most))
}
