package db

import (
	"context"
	"slices"
	"sync"

	"github.com/certloop/certloop/internal/wait"
)

const maxBatch = 256

// group gathers the requests that arrive while a batch of them is under way into the next batch.
type group[R any] struct {
	// serve handles a batch. It stores each request's result in the request; an error fails them all.
	serve func(context.Context, []*R) error

	turn  wait.Mutex
	mu    sync.Mutex
	queue []queued[R]
}

type queued[R any] struct {
	ctx     context.Context
	request *R
	done    chan error
}

func newGroup[R any](serve func(context.Context, []*R) error) *group[R] {
	return &group[R]{serve: serve, turn: wait.NewMutex()}
}

// do returns when the request's batch has been served, perhaps by this goroutine.
// If ctx ends first, the batch may still be running, so the request must not be read after an error.
func (g *group[R]) do(ctx context.Context, request *R) error {
	done := make(chan error, 1)
	g.mu.Lock()
	g.queue = append(g.queue, queued[R]{ctx, request, done})
	g.mu.Unlock()
	for {
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return context.Cause(ctx)
		case g.turn <- struct{}{}:
			if len(done) == 0 {
				g.serveQueued(context.WithoutCancel(ctx))
			}
			g.turn.Unlock()
		}
	}
}

func (g *group[R]) serveQueued(ctx context.Context) {
	g.mu.Lock()
	n := min(len(g.queue), maxBatch)
	batch := slices.Clone(g.queue[:n])
	g.queue = slices.Delete(g.queue, 0, n)
	g.mu.Unlock()
	batch = slices.DeleteFunc(batch, func(q queued[R]) bool { return q.ctx.Err() != nil })
	if len(batch) == 0 {
		return
	}
	requests := make([]*R, len(batch))
	for i, q := range batch {
		requests[i] = q.request
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	err := g.serve(ctx, requests)
	for _, q := range batch {
		q.done <- err
	}
}
