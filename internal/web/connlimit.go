package web

import (
	"cmp"
	"crypto/tls"
	"net"
	"net/http"
	"slices"
	"sync"

	"github.com/certloop/certloop/internal/conns"
)

// connLimiter tracks a server's connections. It keeps a place free, so that silent clients cannot shut anybody out.
type connLimiter struct {
	limit     int
	byAddress *conns.AddressLimiter

	mu   sync.Mutex
	open map[net.Conn]uint64 // the turn at which it began to wait for a request; 0 while it has one
	turn uint64
}

func newConnLimiter(limit int, byAddress *conns.AddressLimiter) *connLimiter {
	return &connLimiter{limit: limit, byAddress: byAddress, open: map[net.Conn]uint64{}}
}

// note is an http.Server's ConnState. A connection is active only once its headers have arrived whole.
func (c *connLimiter) note(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn() // this one is closed: TLS's farewell would block on a client that does not read
	}
	switch state {
	case http.StateNew:
		if !c.byAddress.Admit(conn) {
			_ = conn.Close()
			return
		}
	case http.StateActive:
		c.byAddress.Busy(conn)
	case http.StateIdle:
		c.byAddress.Idle(conn)
	case http.StateClosed, http.StateHijacked:
		c.byAddress.Forget(conn)
	}
	c.count(conn, state)
}

// count applies the limit for all addresses together.
func (c *connLimiter) count(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, known := c.open[conn]; !known && state != http.StateNew {
		return
	}
	switch state {
	case http.StateActive:
		c.open[conn] = 0
	case http.StateClosed, http.StateHijacked:
		delete(c.open, conn)
	case http.StateNew, http.StateIdle:
		c.turn++
		c.open[conn] = c.turn
		if len(c.open) >= c.limit {
			c.makeRoom(state == http.StateNew)
		}
	}
}

// makeRoom closes the connections that have waited longest: a sixteenth of the limit, which pays for the search.
func (c *connLimiter) makeRoom(spareLatest bool) {
	var waiting []net.Conn
	for conn, turn := range c.open {
		if turn != 0 && (turn != c.turn || !spareLatest) {
			waiting = append(waiting, conn)
		}
	}
	slices.SortFunc(waiting, func(a, b net.Conn) int { return cmp.Compare(c.open[a], c.open[b]) })
	for _, conn := range waiting[:min(len(waiting), c.limit/16+1)] {
		delete(c.open, conn)
		_ = conn.Close()
	}
}
