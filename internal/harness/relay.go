package harness

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Relay is a TCP address that can move from one server to another, as a floating address does.
type Relay struct {
	Address string
	target  atomic.Pointer[string]
}

// StartRelay passes connections on to target until the test ends.
func StartRelay(tb testing.TB, target string) *Relay {
	tb.Helper()
	r := &Relay{Address: Address(tb)}
	r.Move(target)
	l, err := net.Listen("tcp", r.Address)
	Check(tb, err)
	Background(tb, func(ctx context.Context) {
		var wg sync.WaitGroup
		defer wg.Wait()
		context.AfterFunc(ctx, func() { _ = l.Close() })
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			wg.Go(func() { r.pass(ctx, conn) })
		}
	})
	return r
}

// Move sends new connections to target. The older ones stay open, and carry nothing more.
// With an empty target, new ones are silent too.
func (r *Relay) Move(target string) { r.target.Store(&target) }

func (r *Relay) pass(ctx context.Context, client net.Conn) {
	defer client.Close()
	target := r.target.Load()
	if *target == "" {
		<-ctx.Done()
		return
	}
	server, err := new(net.Dialer).DialContext(ctx, "tcp", *target)
	if err != nil {
		return
	}
	ended, end := context.WithCancel(ctx)
	defer end()
	var wg sync.WaitGroup
	for from, to := range map[net.Conn]net.Conn{client: server, server: client} {
		wg.Go(func() {
			for buffer := make([]byte, 1<<15); ; {
				n, err := from.Read(buffer)
				if r.target.Load() != target {
					return
				}
				if _, failed := to.Write(buffer[:n]); err != nil || failed != nil {
					end()
					return
				}
			}
		})
	}
	<-ended.Done()
	_, _ = client.Close(), server.Close()
	wg.Wait()
}
