package acme

import (
	"context"
	"errors"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

const (
	consultTimeout  = 10 * time.Second
	consultInterval = 6 * time.Hour
	consultSoon     = time.Hour // after an error, and while the clock is wrong
	consultFloor    = time.Minute
)

// advice returns what the CA last said about the live certificate, or nil.
func (j *job) advice() *state.Advice {
	if a := j.progress.Advice; a != nil && a.Serial == pki.Serial(j.live.Leaf()) {
		return a
	}
	return nil
}

// nextConsult says when to ask the CA about the live certificate, if there is any point in asking.
func (j *job) nextConsult() (time.Time, bool) {
	now := j.Now()
	if j.mismatch() != "" || j.live.Revoked || now.After(j.live.Leaf().NotAfter) {
		return time.Time{}, false
	}
	a := j.advice()
	if a == nil || a.Checked.After(now.Add(clockTolerance)) {
		return now, true
	}
	return a.NextCheck, true
}

// consult asks the CA when to renew (RFC 9773), and what time it is. Without an answer the last advice stands.
func (j *job) consult(ctx context.Context) error {
	if at, ok := j.nextConsult(); !ok || at.After(j.Now()) {
		return nil
	}
	advice := state.Advice{Serial: pki.Serial(j.live.Leaf())}
	if last := j.advice(); last != nil {
		advice = *last
	}
	window, err := j.askWindow(ctx)
	interval := consultInterval
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		j.log.Warn("no renewal information from the CA", "error", err)
		interval = scaled(consultSoon, j.live, 10)
		if p := caProblem(err); p != nil && p.RetryAfter > 0 {
			interval = p.RetryAfter
		}
	case window != nil:
		if window.RetryAfter > 0 {
			interval = window.RetryAfter
		}
		if !window.Start.Equal(advice.Start) || !window.End.Equal(advice.End) {
			advice.Start, advice.End = window.Start, window.End
			advice.RenewAt = drawRenewal(lifeOf(j.live), window.Start, window.End)
			log := j.log
			if window.Explanation != "" {
				log = log.With("explanation", text.Line(window.Explanation))
			}
			log.Info("the CA suggests a renewal window", "start", window.Start, "end", window.End, "chosen", advice.RenewAt)
		}
	}
	if j.clock.currentOffset() != 0 {
		interval = min(interval, consultSoon)
	}
	advice.Checked = j.Now()
	advice.NextCheck = advice.Checked.Add(max(interval, consultFloor))
	j.progress.Advice = &advice
	return j.save()
}

// askWindow returns nil if the CA gives no renewal information.
func (j *job) askWindow(ctx context.Context) (*ca.Window, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, consultTimeout, errors.New("timed out after "+consultTimeout.String()))
	defer cancel()
	client, err := j.connect(ctx, j.authority(j.live.Origin.Directory))
	if err != nil || !client.Directory.RenewalInfo || ca.CertID(j.live.Leaf()) == "" {
		return nil, err
	}
	return client.RenewalWindow(ctx, j.live.Leaf())
}
