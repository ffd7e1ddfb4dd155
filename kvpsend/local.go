package kvpsend

import (
	"context"
	"net"
)

// LocalPeer joins a sender to a Receiver in the same process. They speak the same protocol, through memory.
func LocalPeer(id string, r *Receiver) Peer {
	return Peer{ID: id, Name: "local", Dial: func(ctx context.Context) (net.Conn, error) {
		near, far := net.Pipe()
		done := make(chan struct{})
		go func() {
			defer close(done)
			// The sender reports why the link ended.
			_ = r.Serve(context.WithoutCancel(ctx), far)
		}()
		return &localConn{near, done}, nil
	}}
}

// localConn waits for the receiving goroutine when it is closed.
type localConn struct {
	net.Conn
	done <-chan struct{}
}

func (c *localConn) Close() error {
	err := c.Conn.Close()
	<-c.done
	return err
}
