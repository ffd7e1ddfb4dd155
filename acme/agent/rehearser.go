package agent

import (
	"cmp"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// rehearser keeps the record of one certificate's rehearsals, and says when the next is due.
type rehearser struct {
	options  Rehearsals
	revision string
	files    *state.Certificate
	log      *slog.Logger
	now      func() time.Time
	running  *atomic.Bool        // whether the agent is a daemon
	turns    *semaphore.Weighted // shared by all certificates

	latest *state.Rehearsal // the one that this process made last, which holds even if the disk would not take it
}

func (r *rehearser) last() *state.Rehearsal {
	if r.latest != nil {
		return r.latest
	}
	stored, _ := r.files.Rehearsal() // one that is damaged is due again, and then replaced
	return stored
}

// dueAt is the time of the next unattended rehearsal.
func (r *rehearser) dueAt(justIssued bool) time.Time {
	last, now := r.last(), r.now()
	switch {
	case last == nil || last.Revision != r.revision || last.At.After(now):
		return now
	case r.running.Load() && !last.InDaemon:
		return now // a service's sandbox may forbid what a command could do
	case !last.FailingSince.IsZero() && (justIssued || r.latest == nil):
		return now // an issuance or a restart suggests that the cause has been mended
	case justIssued && resultOf(last) == RehearsalPartly:
		return now // the order has shown what could not be checked, such as the new account
	}
	return wait.Earlier(last.Next, last.At.Add(r.interval()))
}

func (r *rehearser) interval() time.Duration {
	return cmp.Or(r.options.Interval, defaultRehearsalInterval)
}

// record stores a rehearsal. The failure of one that a person attends counts at once, and of another after grace.
func (r *rehearser) record(checks []state.Check, attended bool, grace time.Duration) (*state.Rehearsal, error) {
	current := state.Rehearsal{At: r.now().UTC(), Revision: r.revision, InDaemon: r.running.Load(), Checks: checks}
	r.latest = followRehearsal(r.last(), current, attended, grace, r.interval())
	return r.latest, r.files.SaveRehearsal(r.latest)
}

// followRehearsal completes current, which follows last: whether it counts as failed, and when the next is due.
func followRehearsal(last *state.Rehearsal, current state.Rehearsal, attended bool, grace, interval time.Duration) *state.Rehearsal {
	if last == nil {
		last = new(state.Rehearsal)
	}
	if !attended && last.Counts && last.Revision == current.Revision {
		current.Checks = keepFailures(last.Checks, current.Checks)
	}
	if !slices.ContainsFunc(current.Checks, hasFailed) {
		// The jitter keeps a fleet that was set up in one day from rehearsing in one day.
		current.Next = wait.Between(current.At.Add(interval-interval/7), current.At.Add(interval))
		return &current
	}

	current.FailingSince = wait.Earlier(cmp.Or(last.FailingSince, current.At), current.At)
	lasted := current.At.Sub(current.FailingSince)
	current.Counts = attended || last.Counts || lasted > 0 && lasted >= grace
	current.Next = current.At.Add(wait.Backoff(1, min(max(lasted/2, firstRehearsalRetry), interval), lastRehearsalRetry))
	if !current.Counts {
		current.Next = wait.Earlier(current.Next, current.FailingSince.Add(grace))
	}
	return &current
}

// keepFailures puts an earlier failure in the place of a check that could not be made now: only a pass clears it.
func keepFailures(earlier, checks []state.Check) []state.Check {
	checks = slices.Clone(checks)
	for _, failure := range earlier {
		if !hasFailed(failure) {
			continue
		}
		at := slices.IndexFunc(checks, func(c state.Check) bool { return c.Name == failure.Name })
		switch {
		case at >= 0 && checks[at].Result == state.NotChecked:
			checks[at] = failure
		case at < 0 && slices.ContainsFunc(checks, skippedHooks):
			checks = append(checks, failure)
		}
	}
	return checks
}

func hasFailed(c state.Check) bool { return c.Result == state.Failed }

// skippedHooks recognises the check that says that a rehearsal has left the hooks out.
func skippedHooks(c state.Check) bool {
	return c.Name == acme.HooksCheck && c.Result == state.NotChecked
}

// describeFailures words the failed checks as certloop's errors are worded. It is empty if there are none.
func describeFailures(checks []state.Check) string {
	var lines []string
	for _, c := range checks {
		if hasFailed(c) {
			lines = append(lines, c.Name+": "+c.Found)
			lines = append(lines, "  "+strings.ReplaceAll(c.Fix, "\n", "\n  "))
		}
	}
	return strings.Join(lines, "\n")
}

// The results of a whole rehearsal.
const (
	RehearsalPassed  = "passed"
	RehearsalPartly  = "partly checked" // nothing failed, and something could not be checked
	RehearsalFailing = "failing"        // unattended, and not yet for long enough to count
	RehearsalFailed  = "failed"
	RehearsalNone    = "not checked" // there has been none of this configuration
)

func resultOf(r *state.Rehearsal) string {
	switch {
	case r.Counts:
		return RehearsalFailed
	case !r.FailingSince.IsZero():
		return RehearsalFailing
	case slices.ContainsFunc(r.Checks, func(c state.Check) bool { return c.Result == state.NotChecked }):
		return RehearsalPartly
	}
	return RehearsalPassed
}

// RehearsalStatus is the latest rehearsal of a certificate's renewal.
type RehearsalStatus struct {
	Result       string        `json:"result"`
	At           time.Time     `json:"at,omitzero"`
	Next         time.Time     `json:"next,omitzero"` // of the next unattended one
	FailingSince time.Time     `json:"failing_since,omitzero"`
	Checks       []state.Check `json:"checks,omitempty"`
}

// status reads the record from disk, so that it needs no lock. live may be nil.
func (r *rehearser) status(live *state.Generation) RehearsalStatus {
	last, err := r.files.Rehearsal()
	switch {
	case err != nil:
		return RehearsalStatus{Result: RehearsalFailed, Checks: []state.Check{state.Judge("stored result", "a file that certloop can read", "", "", err)}}
	case last == nil || last.Revision != r.revision && !last.Counts:
		return RehearsalStatus{Result: RehearsalNone}
	case last.Counts && !r.options.Unattended && live != nil && live.Origin.Ordered.After(last.At):
		return RehearsalStatus{Result: RehearsalNone} // a real renewal has succeeded since, and no rehearsal will follow it
	}
	s := RehearsalStatus{Result: resultOf(last), At: wholeSeconds(last.At), FailingSince: wholeSeconds(last.FailingSince), Checks: last.Checks}
	if r.options.Unattended {
		s.Next = wholeSeconds(last.Next)
	}
	return s
}
