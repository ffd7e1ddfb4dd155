// Package wait has the timers and back-off arithmetic of certloop's long-running loops.
package wait

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"
)

// Go's timers stand still during suspend and ignore changes to the clock,
// so a wait for a time of day looks at the clock this often.
const glance = 20 * time.Second

// A time that was worked out while the clock was briefly ahead holds nothing up for longer than this.
const longest = time.Hour

// Now is the wall clock alone. With time.Now's monotonic reading, comparisons would miss a suspend.
func Now() time.Time { return time.Now().Round(0) }

// Until returns when now() reaches t, the clock is set back, wake delivers, ctx ends or an hour has passed.
// The caller then works out afresh what is due.
func Until(ctx context.Context, now func() time.Time, t time.Time, wake <-chan struct{}) {
	timer := time.NewTimer(glance)
	defer timer.Stop()
	for start, before := time.Now(), now(); before.Before(t) && time.Since(start) < longest; {
		timer.Reset(min(t.Sub(before), glance))
		select {
		case <-ctx.Done():
			return
		case <-wake:
			return
		case <-timer.C:
		}
		after := now()
		if after.Before(before) {
			return
		}
		before = after
	}
}

// For waits d, or returns why ctx ended.
func For(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-timer.C:
		return nil
	}
}

// Backoff is the wait after the n-th failure in a row: first, doubled each time up to most,
// plus up to a quarter at random, so that a fleet does not retry in step.
func Backoff(n int, first, most time.Duration) time.Duration {
	d := first
	for ; n > 1 && d < most; n-- {
		d *= 2
	}
	d = min(d, most)
	return d + rand.N(d/4+1)
}

// Between draws a time from start up to end, or returns start if end is not later.
func Between(start, end time.Time) time.Time {
	if !end.After(start) {
		return start
	}
	return start.Add(rand.N(end.Sub(start)))
}

// Earlier returns the earlier of two times.
func Earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// Later returns the later of two times.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Poke wakes whoever waits on a channel with a buffer of one, and never blocks.
func Poke(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Spawn runs tasks until stop is called, which waits for them.
func Spawn(tasks ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	for _, task := range tasks {
		wg.Go(func() { task(ctx) })
	}
	return func() {
		cancel()
		wg.Wait()
	}
}

// Within is context.WithTimeout with a cause that names the limit.
func Within(ctx context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, limit, errors.New("timed out after "+limit.String()))
}
