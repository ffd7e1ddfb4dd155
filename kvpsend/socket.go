package kvpsend

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"slices"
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

	// Positions are those that the API's database has committed. Senders of the first release ignore them.
	Positions []Position `json:"positions,omitempty"`
	// Health asks for the outcome's Links. Senders of the first release ignore it.
	Health bool `json:"health,omitempty"`
}

type outcome struct {
	OK    bool   `json:"ok"`
	Error string `json:"error,omitempty"`

	Refused bool         `json:"refused,omitempty"` // the error is that a name server refuses the database
	Unknown []Position   `json:"unknown,omitempty"` // the call's positions that the sender's database lacks
	Links   []linkHealth `json:"links,omitempty"`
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
		unknown, err := s.answer(ctx, c)
		o := outcome{OK: err == nil, Unknown: unknown, Refused: errors.Is(err, ErrRefused)}
		if err != nil {
			o.Error = err.Error()
		}
		if c.Health {
			o.Links = encodeHealth(s.Health())
		}
		_ = send(conn, &o) // the caller has gone
	})
}

func (s *Sender) answer(ctx context.Context, c *call) (unknown []Position, err error) {
	switch {
	case c.Version != protocolVersion:
		err = fmt.Errorf("kvpsend speaks version %d, not %d", protocolVersion, c.Version)
	case c.Probe:
		err = s.Ready(ctx)
	default:
		err = s.Sync(ctx)
	}
	if err != nil {
		return nil, err
	}
	for _, p := range c.Positions {
		err := s.confirm(ctx, p)
		if errors.Is(err, ErrUnknownPosition) {
			unknown = append(unknown, p)
		} else if err != nil {
			return nil, err
		}
	}
	return unknown, nil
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
	positions []Position

	done    chan struct{}
	unknown []Position
	err     error
}

// NewClient returns a Client for the socket at path. Sync needs Run.
func NewClient(path string) *Client { return &Client{path: path, wake: make(chan struct{}, 1)} }

// Run makes the calls until ctx ends.
func (c *Client) Run(ctx context.Context) {
	for sleep(ctx, time.Hour, c.wake) {
		runtime.Gosched() // the other requests of the same commit join this call
		c.mu.Lock()
		r := c.next
		c.next = nil
		c.mu.Unlock()
		if r != nil {
			r.unknown, r.err = c.call(ctx, call{Positions: r.positions})
			close(r.done)
		}
	}
}

// Sync is Sender.Sync. It fails at once if the sender is down.
func (c *Client) Sync(ctx context.Context) error { return c.join(ctx) }

// SyncTo is Sender.SyncTo.
func (c *Client) SyncTo(ctx context.Context, committed Position) error { return c.join(ctx, committed) }

// join waits for the next call.
func (c *Client) join(ctx context.Context, positions ...Position) error {
	c.mu.Lock()
	if c.next == nil {
		c.next = &round{done: make(chan struct{})}
	}
	r := c.next
	r.positions = slices.Compact(append(r.positions, positions...))
	c.mu.Unlock()
	wait.Poke(c.wake)
	select {
	case <-r.done:
	case <-ctx.Done():
		return errors.New("kvpsend has not answered yet")
	}
	if slices.ContainsFunc(positions, func(p Position) bool { return slices.Contains(r.unknown, p) }) {
		return ErrUnknownPosition
	}
	return r.err
}

// Ready is Sender.Ready.
func (c *Client) Ready(ctx context.Context) error {
	_, err := c.call(ctx, call{Probe: true})
	return err
}

// ReadyAt is Sender.ReadyAt.
func (c *Client) ReadyAt(ctx context.Context, head Position) error {
	unknown, err := c.call(ctx, call{Probe: true, Positions: []Position{head}})
	if len(unknown) > 0 {
		return ErrUnknownPosition
	}
	return err
}

// exchange fails only if no outcome arrives.
func (c *Client) exchange(ctx context.Context, request call) (*outcome, error) {
	conn, err := conns.DialUnix(ctx, c.path)
	if err != nil {
		return nil, fmt.Errorf("kvpsend is down: %w", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	request.Version = protocolVersion
	if err := send(conn, &request); err != nil {
		return nil, fmt.Errorf("kvpsend: %w", err)
	}
	o, err := receive[outcome](conn, callTimeout+time.Second)
	if err != nil {
		return nil, fmt.Errorf("kvpsend: %w", err)
	}
	return o, nil
}

func (c *Client) call(ctx context.Context, request call) (unknown []Position, err error) {
	o, err := c.exchange(ctx, request)
	if err != nil {
		return nil, err
	}
	if o.Refused {
		return nil, fmt.Errorf("kvpsend: a name server %w; see the log of kvpsend", ErrRefused)
	}
	if !o.OK {
		return nil, fmt.Errorf("kvpsend: %s", o.Error)
	}
	return o.Unknown, nil
}
