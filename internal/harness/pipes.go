package harness

import (
	"io"
	"net"
	"sync"
	"time"
)

// Pipes is a listener in memory, so that a server's deadlines can be tested on fake time.
type Pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

// NewPipes returns an open listener.
func NewPipes() *Pipes { return &Pipes{conns: make(chan net.Conn), closed: make(chan struct{})} }

// Dial returns the client's end once the server has accepted the other.
func (p *Pipes) Dial() net.Conn {
	near, far := net.Pipe()
	p.conns <- far
	return near
}

// Accept waits for a Dial.
func (p *Pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

// Close ends Accept.
func (p *Pipes) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

// Addr is a placeholder.
func (p *Pipes) Addr() net.Addr { return &net.UnixAddr{Name: "pipes", Net: "unix"} }

// Tolerates returns how long the server puts up with a client that sends first at once, then a byte
// of slowly each second, and reads whatever comes. It gives up after an hour, so it needs fake time.
func (p *Pipes) Tolerates(first, slowly string) time.Duration {
	conn, start := p.Dial(), time.Now()
	_ = conn.SetDeadline(start.Add(time.Hour))
	var wg sync.WaitGroup
	defer wg.Wait()
	defer conn.Close()
	wg.Go(func() {
		var err error
		if first != "" {
			_, err = io.WriteString(conn, first)
		}
		for n := 0; n < len(slowly) && err == nil; n++ {
			time.Sleep(time.Second)
			_, err = io.WriteString(conn, slowly[n:n+1])
		}
	})
	_, _ = io.Copy(io.Discard, conn)
	return time.Since(start)
}

// HungUp reports whether the other end of a pipe has been closed.
func HungUp(conn net.Conn) bool { return conn.SetWriteDeadline(time.Time{}) != nil }
