package db

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"

	h "github.com/certloop/certloop/internal/harness"
)

func TestBatchGrowsUntilItIsTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var batches [][]string
		locked := make(chan struct{})
		g := newGroup(func(_ context.Context, take func() []*string) error {
			<-locked
			batches = append(batches, column(take(), func(name *string) string { return *name }))
			return nil
		})
		results := make(chan string, 3)
		request := func(ctx context.Context, name string) {
			go func() { results <- fmt.Sprint(name, " ", g.do(ctx, &name)) }()
			synctest.Wait()
		}
		impatient, giveUp := context.WithCancel(t.Context())
		request(t.Context(), "first")
		request(impatient, "gone")
		request(t.Context(), "late")
		giveUp()
		h.Equal(t, "the one that gave up", <-results, "gone context canceled")
		close(locked)
		h.Contains(t, <-results+<-results, "first <nil>", "late <nil>")
		h.Equal(t, "batches", fmt.Sprint(batches), "[[first late]]")
	})
}
