package kvpsend

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/wait"
)

const (
	maxCallers  = 1024
	callTimeout = 30 * time.Second
)

// call asks a sender in another process to Sync or, if Probe is set, whether it is Ready.
type call struct {
	Version int  `json:"version"`
	Probe   bool `json:"probe,omitempty"`
}

type outcome struct {
	OK    bool   `json:"ok"`
	Error string `json:"error,omitempty"`
}

// ServeCalls takes calls from Clients until ctx ends. It closes l.
func (s *Sender) ServeCalls(ctx context.Context, l net.Listener) {
	conns.Serve(ctx, l, maxCallers, func(conn net.Conn, _ func()) {
		c, err := receive[call](conn, sendTimeout)
		if err != nil {
			return
		}
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		switch {
		case c.Version != protocolVersion:
			err = fmt.Errorf("kvpsend speaks version %d, not %d", protocolVersion, c.Version)
		case c.Probe:
			err = s.Ready(ctx)
		default:
			err = s.Sync(ctx)
		}
		o := outcome{OK: err == nil}
		if err != nil {
			o.Error = err.Error()
		}
		_ = send(conn, &o) // the caller has gone
	})
}

// Client reaches a Sender in another process over a Unix socket. However many wait, it makes one call at a time.
type Client struct {
	path string
	wake chan struct{}

	mu   sync.Mutex
	next *round
}

// round is a call that has not been made yet, and so covers all that its waiters have committed.
type round struct {
	done chan struct{}
	err  error
}

// NewClient returns a Client for the socket at path. Sync needs Run.
func NewClient(path string) *Client { return &Client{path: path, wake: make(chan struct{}, 1)} }

// Run makes the calls until ctx ends.
func (c *Client) Run(ctx context.Context) {
	for sleep(ctx, time.Hour, c.wake) {
		c.mu.Lock()
		r := c.next
		c.next = nil
		c.mu.Unlock()
		if r != nil {
			r.err = c.call(ctx, false)
			close(r.done)
		}
	}
}

// Sync is Sender.Sync. It fails at once if the sender is down.
func (c *Client) Sync(ctx context.Context) error {
	c.mu.Lock()
	if c.next == nil {
		c.next = &round{done: make(chan struct{})}
	}
	r := c.next
	c.mu.Unlock()
	wait.Poke(c.wake)
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return errors.New("kvpsend has not answered yet")
	}
}

// Ready is Sender.Ready.
func (c *Client) Ready(ctx context.Context) error { return c.call(ctx, true) }

func (c *Client) call(ctx context.Context, probe bool) error {
	conn, err := conns.DialUnix(ctx, c.path)
	if err != nil {
		return fmt.Errorf("kvpsend is down: %w", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := send(conn, &call{protocolVersion, probe}); err != nil {
		return fmt.Errorf("kvpsend: %w", err)
	}
	o, err := receive[outcome](conn, callTimeout+time.Second)
	if err != nil {
		return fmt.Errorf("kvpsend: %w", err)
	}
	if !o.OK {
		return fmt.Errorf("kvpsend: %s", o.Error)
	}
	return nil
}
