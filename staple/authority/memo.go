package authority

import (
	"context"
	"sync"
	"time"
)

// memo remembers results for a while. Concurrent misses make one call, and errors are not remembered.
type memo[K comparable, V any] struct {
	mu      sync.Mutex
	results map[K]*result[V]
}

type result[V any] struct {
	began time.Time
	done  chan struct{}
	value V
	err   error
}

// get counts a result's age from when its call began, so that a slow call cannot pass off old news as fresh.
func (m *memo[K, V]) get(ctx context.Context, key K, life time.Duration, call func(context.Context) (V, error)) (V, error) {
	m.mu.Lock()
	r := m.results[key]
	lead := r == nil || time.Since(r.began) >= life
	if lead {
		if m.results == nil || len(m.results) >= maxCached {
			m.results = map[K]*result[V]{}
		}
		r = &result[V]{began: time.Now(), done: make(chan struct{})}
		m.results[key] = r
	}
	m.mu.Unlock()
	if !lead {
		<-r.done // the call has a deadline
		return r.value, r.err
	}
	defer close(r.done)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	if r.value, r.err = call(ctx); r.err != nil {
		m.forget(key)
	}
	return r.value, r.err
}

func (m *memo[K, V]) forget(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.results, key)
}
