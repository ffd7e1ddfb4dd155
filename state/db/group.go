package db

import (
	"context"
	"runtime"
	"slices"
	"sync"

	"github.com/certloop/certloop/internal/wait"
)

const maxBatch = 256

// group gathers the requests that arrive while a batch of them is under way into the next batch.
type group[R any] struct {
	serve batchServer[R]

	turn  wait.Mutex
	mu    sync.Mutex
	queue []queued[R]
}

// batchServer handles a batch. It calls take once, and as late as it can, since the batch grows until then.
// It stores each request's result in the request; an error fails them all.
type batchServer[R any] func(ctx context.Context, take func() []*R) error

type queued[R any] struct {
	ctx     context.Context
	request *R
	done    chan error
}

func newGroup[R any](serve batchServer[R]) *group[R] {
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
	batch := g.dequeue(maxBatch)
	if len(batch) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	err := g.serve(ctx, func() []*R {
		batch = g.addLatecomers(withoutAbandoned(batch))
		return column(batch, func(q queued[R]) *R { return q.request })
	})
	for _, q := range batch {
		q.done <- err
	}
}

// addLatecomers lets the goroutines that are ready run first, for as long as that brings more requests.
// Most of a batch's cost is fixed, so a busy process gains by it, and an idle one loses no time.
func (g *group[R]) addLatecomers(batch []queued[R]) []queued[R] {
	for {
		runtime.Gosched()
		more := g.dequeue(maxBatch - len(batch))
		if len(more) == 0 {
			return batch
		}
		batch = append(batch, more...)
	}
}

// dequeue takes up to limit requests, and drops those that nobody waits for.
func (g *group[R]) dequeue(limit int) []queued[R] {
	g.mu.Lock()
	defer g.mu.Unlock()
	n := min(len(g.queue), limit)
	taken := slices.Clone(g.queue[:n])
	g.queue = slices.Delete(g.queue, 0, n)
	return withoutAbandoned(taken)
}

func withoutAbandoned[R any](batch []queued[R]) []queued[R] {
	return slices.DeleteFunc(batch, func(q queued[R]) bool { return q.ctx.Err() != nil })
}
