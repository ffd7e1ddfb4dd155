package agent

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

const (
	reportTimeout = 5 * time.Second
	// Changes come in bursts, as when a certificate is issued, deployed and rehearsed.
	reportDelay = time.Second
	// A device whose state keeps changing sends this many reports in a row, and then one a minute.
	reportBurst = 10

	// Without a change, the next report follows after a random time between these two.
	earliestDailyReport = 20 * time.Hour
	latestDailyReport   = day
	// A device that is refused asks this often whether it has been enabled again.
	refusedRetry = time.Hour

	firstReportRetry = 30 * time.Second
)

// reporter tells the token service how the certificates are doing. Nothing waits for it but the end of a command.
type reporter struct {
	tokens  *tokenService
	compose func(context.Context, state.Installation) dnschallenge.Report
	now     func() time.Time
	changed chan struct{}

	busy   wait.Mutex
	latest state.Reported // which holds even if the disk would not take it
}

// newReporter returns nil if there are to be no reports. A nil *reporter does nothing.
func (a *Agent) newReporter() *reporter {
	if a.tokens == nil || !a.tokens.Reports {
		return nil
	}
	return &reporter{tokens: a.tokens, compose: a.composeReport, now: a.now, changed: make(chan struct{}, 1), busy: wait.NewMutex()}
}

// noteChange says that the report may have changed.
func (r *reporter) noteChange() {
	if r != nil {
		wait.Poke(r.changed)
	}
}

// run is the daemon's loop.
func (r *reporter) run(ctx context.Context) {
	if r == nil {
		return
	}
	pace, failures := rate.NewLimiter(rate.Every(time.Minute), reportBurst), 0
	for wait.For(ctx, reportDelay) == nil {
		drain(r.changed)
		next, sent, err := r.report(ctx, false)
		if err != nil {
			failures++
			_ = wait.For(ctx, wait.Backoff(failures, firstReportRetry, refusedRetry))
			continue
		}
		failures = 0
		if sent {
			_ = pace.Wait(ctx) // it fails only when ctx ends
		}
		wait.Until(ctx, r.now, next, r.changed)
	}
}

// reportNow is for the end of a command. A failure is logged, and fails nothing.
func (r *reporter) reportNow(ctx context.Context, evenIfUnchanged bool) {
	if r != nil {
		_, _, _ = r.report(ctx, evenIfUnchanged)
	}
}

// report sends a report if it has changed or is due, and returns when the next is due.
func (r *reporter) report(ctx context.Context, evenIfUnchanged bool) (next time.Time, sent bool, err error) {
	if err := r.busy.Lock(ctx); err != nil {
		return next, false, err
	}
	defer r.busy.Unlock()
	now := r.now()
	installation, err := r.tokens.dir.Installation()
	if err != nil || installation.Name == "" {
		return now.Add(day), false, nil // whoever needs the enrolment makes it, or says what is wrong with it
	}

	last := r.latest
	if last.For != r.identity(installation) {
		last = r.stored(installation)
	}
	report := r.compose(ctx, installation)
	digest := fmt.Sprintf("%.12x", sha256.Sum256(fmt.Appendf(nil, "%v", report)))
	due := digest != last.Digest || !last.Next.After(now) || last.Next.Sub(now) > latestDailyReport
	if !due && !evenIfUnchanged {
		return last.Next, false, nil
	}
	refusal, err := r.send(ctx, report)
	if err != nil {
		if ctx.Err() == nil {
			r.tokens.log.Warn("could not report to the token service", "error", err)
		}
		return next, true, err
	}

	r.latest = followReport(last, digest, due, refusal != "", now)
	r.latest.Reason = refusal
	if refusal != "" {
		r.tokens.log.Warn("the token service refuses this device", "installation", installation.Name, "reason", refusal)
	} else if !last.Refused.IsZero() {
		r.tokens.sent.Store(nil) // disabling has deleted the addresses, so they are sent again
	}
	if r.latest != last {
		if err := r.tokens.dir.SaveReported(r.latest); err != nil {
			r.tokens.log.Warn("could not record the report", "error", err)
		}
	}
	return r.latest.Next, true, nil
}

// followReport is the record after a report. One that was not due leaves the schedule, and so the disk, as it is.
func followReport(last state.Reported, digest string, due, refused bool, now time.Time) state.Reported {
	next, now := last, wholeSeconds(now)
	next.Digest = digest
	switch {
	case refused:
		next.Refused, next.Next = cmp.Or(last.Refused, now), now.Add(wait.Backoff(1, refusedRetry, refusedRetry))
	case due || !last.Refused.IsZero():
		next.Refused, next.Next = time.Time{}, wait.Between(now.Add(earliestDailyReport), now.Add(latestDailyReport))
	}
	return next
}

// send returns the service's reason if it refuses the device. A service of an earlier release, without the route, is no error.
func (r *reporter) send(ctx context.Context, report dnschallenge.Report) (refusal string, err error) {
	ctx, cancel := wait.Within(ctx, reportTimeout)
	defer cancel()
	secret, err := r.tokens.secret(ctx)
	if err == nil {
		err = r.tokens.client.Report(ctx, secret, report)
	}
	p, _ := errors.AsType[*web.Problem](err)
	switch {
	case p == nil:
		return "", err
	case p.Status == http.StatusNotFound || p.Status == http.StatusMethodNotAllowed:
		return "", nil
	case p.Status != http.StatusUnauthorized:
		return "", err
	}
	if current, _ := r.tokens.dir.Installation(); secret != "" && (current.Secret != secret || current.NextSecret != "") {
		return "", errors.New("the secret was being replaced")
	}
	return text.Line(p.Error()), nil
}

// identity changes with the service and the secret, so that a new enrolment starts afresh.
func (r *reporter) identity(i state.Installation) string {
	return fmt.Sprintf("%.8x", sha256.Sum256([]byte(r.tokens.URL+" "+i.Secret)))
}

// stored is the record on disk, if it is this installation's. A damaged one costs one more report, which replaces it.
func (r *reporter) stored(i state.Installation) state.Reported {
	if record, err := r.tokens.dir.Reported(); err == nil && record.For == r.identity(i) {
		return record
	}
	return state.Reported{For: r.identity(i)}
}

// refusal is an error while the service refuses the device. It reads only the disk.
func (r *reporter) refusal() error {
	if r == nil {
		return nil
	}
	i, _ := r.tokens.dir.Installation() // damage is reported by whoever needs the file
	last := r.stored(i)
	if last.Refused.IsZero() {
		return nil
	}
	return fmt.Errorf("since %s it has refused %s: %s\n"+
		"  ask its operator to let the device back in; then: certloop run --once\n"+
		"  if the name is deleted or given to another device, move away %s, and enrol with a new code: certloop init --enroll-code CODE",
		text.Time(last.Refused), i.Name, last.Reason, r.tokens.dir.InstallationFile())
}
