package agent

import (
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// The waits of a back-off that is not stored.
const (
	firstRetry = 2 * time.Second
	lastRetry  = 10 * time.Minute
)

// retry is a back-off that lives in memory.
type retry struct {
	failures int
	at       time.Time
	err      error
}

// note starts afresh after a success, and waits longer after each failure.
func (r *retry) note(err error, now time.Time) {
	if err == nil {
		*r = retry{}
		return
	}
	r.failures++
	r.at = now.Add(wait.Backoff(r.failures, firstRetry, lastRetry))
	r.err = err
}

// waiting reports whether the next try is still to come. A time that is further off than any wait
// means that the clock has been set back, and holds nothing up.
func (r *retry) waiting(now time.Time) bool { return r.at.After(now) && r.at.Sub(now) < 2*lastRetry }

// earlierWake returns the time of the retry, if there is to be one and that is earlier than t.
func (r *retry) earlierWake(t time.Time) time.Time {
	if r.failures > 0 {
		return wait.Earlier(t, r.at)
	}
	return t
}
