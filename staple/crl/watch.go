package crl

import (
	"context"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

const maxWorkers = 4

// watch is a query that Run keeps asking.
type watch struct {
	query  Query
	notify func(Result)
	due    time.Time // under the cache's lock
	busy   bool      // queued, or being asked; likewise
}

// Watch has Run load the certificate's lists at once and keep them fresh, until stop is called.
// notify gets the result of each CheckWithSigners, and must not block.
func (c *Cache) Watch(q Query, notify func(Result)) (stop func()) {
	w := &watch{query: q, notify: notify}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watches[w] = struct{}{}
	wait.Poke(c.wake)
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.watches, w)
	}
}

// Run serves the watches until ctx ends.
func (c *Cache) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	queue := make(chan *watch)
	defer close(queue)
	for range maxWorkers {
		workers.Go(func() {
			for w := range queue {
				c.serve(ctx, w)
			}
		})
	}
	for ctx.Err() == nil {
		due, next := c.dueWatches()
		for _, w := range due {
			queue <- w
		}
		wait.Until(ctx, c.o.Now, next, c.wake)
	}
}

// dueWatches takes the watches that are due, and says when the first of the others will be.
func (c *Cache) dueWatches() (due []*watch, next time.Time) {
	now := c.o.Now()
	next = now.Add(c.o.MaxAge)
	c.mu.Lock()
	defer c.mu.Unlock()
	for w := range c.watches {
		switch {
		case w.busy:
		case w.due.After(now) && w.due.Before(now.Add(2*c.o.MaxAge)): // further off, the clock has been set back
			next = wait.Earlier(next, w.due)
		default:
			w.busy = true
			due = append(due, w)
		}
	}
	return due, next
}

func (c *Cache) serve(ctx context.Context, w *watch) {
	c.mu.Lock()
	_, wanted := c.watches[w]
	c.mu.Unlock()
	var r Result
	if wanted && ctx.Err() == nil {
		r = c.CheckWithSigners(ctx, w.query)
	}
	if wanted && ctx.Err() == nil {
		w.notify(r)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	w.busy, w.due = false, r.Recheck
	wait.Poke(c.wake)
}
