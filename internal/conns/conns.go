// Package conns listens on TCP and Unix sockets, and runs a handler for each connection within a bound.
package conns

import (
	"container/list"
	"context"
	"errors"
	"iter"
	"net"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// Listen opens a TCP address for a server that sets deadlines. Those make keep-alive probes needless,
// which would cost four system calls for each connection.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	return (&net.ListenConfig{KeepAlive: -1}).Listen(ctx, "tcp", address)
}

// accepted yields l's connections until ctx ends, which closes l.
func accepted(ctx context.Context, l net.Listener) iter.Seq[net.Conn] {
	return func(yield func(net.Conn) bool) {
		defer context.AfterFunc(ctx, func() { _ = l.Close() })()
		for {
			conn, err := l.Accept()
			if errors.Is(err, net.ErrClosed) || err == nil && !yield(conn) {
				return
			}
			if err != nil {
				// Out of descriptors, most likely.
				_ = wait.For(ctx, 50*time.Millisecond)
			}
		}
	}
}

// Serve calls handle for each connection until ctx ends, then closes l and all connections and waits for the handlers.
//
// At most limit connections are on probation. A new one pushes out the oldest, so idle strangers cannot
// shut anybody out. A handler that has authenticated its peer calls trust to end the probation.
func Serve(ctx context.Context, l net.Listener, limit int, handle func(conn net.Conn, trust func())) {
	var wg sync.WaitGroup
	defer wg.Wait()
	var mu sync.Mutex
	probation := list.New()
	for conn := range accepted(ctx, l) {
		mu.Lock()
		if probation.Len() >= limit {
			if oldest, ok := probation.Remove(probation.Front()).(net.Conn); ok {
				_ = oldest.Close()
			}
		}
		place := probation.PushBack(conn)
		mu.Unlock()
		trust := func() {
			mu.Lock()
			defer mu.Unlock()
			probation.Remove(place)
		}
		wg.Go(func() {
			defer conn.Close()
			defer trust()
			defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
			handle(conn, trust)
		})
	}
}
