package conns

import (
	"container/list"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/internal/ipnet"
)

// An IPv6 site has thousands of /64s, so the site has a limit too: that of a few clients.
const (
	siteBits       = 48
	clientsPerSite = 4
)

// AddressLimit is how many connections one IPv4 address, or one IPv6 /64, may hold.
type AddressLimit struct {
	Connections int            // 0 is off
	Loopback    bool           // connections from loopback count too
	Proxies     []netip.Prefix // these speak for many clients, and are never limited
}

// AddressLimiter applies an AddressLimit. An address at its limit gives up the connection that has been idle
// for longest, so a client that leaks connections does not shut out its neighbours behind the same NAT.
// Only if all are busy is the new one refused. It is safe for concurrent use.
type AddressLimiter struct {
	limit   AddressLimit
	log     *slog.Logger
	warning rate.Sometimes

	mu       sync.Mutex
	networks map[netip.Prefix]*network
	places   map[net.Conn][]place
}

// network holds the connections from one client or site.
type network struct {
	prefix netip.Prefix
	limit  int
	open   int
	idle   list.List // of net.Conn, the longest idle first
}

// place is a connection's share in a network.
type place struct {
	network *network
	idle    *list.Element // nil while the connection is busy
}

// NewAddressLimiter returns a limiter that warns, at most once a minute, of an address at its limit.
func NewAddressLimiter(limit AddressLimit, log *slog.Logger) *AddressLimiter {
	return &AddressLimiter{
		limit:    limit,
		log:      log,
		warning:  rate.Sometimes{Interval: time.Minute},
		networks: map[netip.Prefix]*network{},
		places:   map[net.Conn][]place{},
	}
}

// Admit counts a new connection as idle, and may close another to make room. The caller closes one that is refused.
func (l *AddressLimiter) Admit(conn net.Conn) bool {
	networks := l.networksOf(conn)
	if len(networks) == 0 {
		return true
	}
	full, admitted := l.admit(conn, networks)
	if full != nil {
		l.warning.Do(func() {
			l.log.Warn("an address is at its limit of connections", "from", full.prefix, "limit", full.limit, "listener", conn.LocalAddr())
		})
	}
	return admitted
}

// networksOf returns the networks, still empty, whose limits apply to conn. The narrowest is first.
func (l *AddressLimiter) networksOf(conn net.Conn) []*network {
	tcp, ok := conn.RemoteAddr().(*net.TCPAddr)
	if !ok || l.limit.Connections == 0 {
		return nil
	}
	address := tcp.AddrPort().Addr().Unmap()
	if address.IsLoopback() && !l.limit.Loopback || ipnet.Contains(address, l.limit.Proxies...) {
		return nil
	}
	client := &network{prefix: ipnet.Client(address), limit: l.limit.Connections}
	if address.Is4() {
		return []*network{client}
	}
	site := &network{prefix: netip.PrefixFrom(address, siteBits).Masked(), limit: clientsPerSite * l.limit.Connections}
	return []*network{client, site}
}

// admit also returns the network that was at its limit, if any.
func (l *AddressLimiter) admit(conn net.Conn, networks []*network) (full *network, admitted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, n := range networks {
		known := l.networks[n.prefix]
		if known == nil || known.open < known.limit {
			continue
		}
		full = known
		if full.idle.Len() == 0 {
			return full, false
		}
		if oldest, ok := full.idle.Front().Value.(net.Conn); ok {
			l.forget(oldest)
			_ = oldest.Close()
		}
	}
	for _, n := range networks {
		if known := l.networks[n.prefix]; known != nil {
			n = known
		}
		l.networks[n.prefix] = n
		n.open++
		l.places[conn] = append(l.places[conn], place{n, n.idle.PushBack(conn)})
	}
	return full, true
}

// Busy keeps conn from being closed to make room: it is serving a request.
func (l *AddressLimiter) Busy(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.markBusy(conn)
}

func (l *AddressLimiter) markBusy(conn net.Conn) {
	for i, p := range l.places[conn] {
		if p.idle != nil {
			p.network.idle.Remove(p.idle)
			l.places[conn][i].idle = nil
		}
	}
}

// Idle notes that conn is idle from now on. Of its address's idle connections, it will be closed last.
func (l *AddressLimiter) Idle(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.markBusy(conn)
	for i, p := range l.places[conn] {
		l.places[conn][i].idle = p.network.idle.PushBack(conn)
	}
}

// Forget frees the place of a connection that has ended.
func (l *AddressLimiter) Forget(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.forget(conn)
}

func (l *AddressLimiter) forget(conn net.Conn) {
	l.markBusy(conn)
	for _, p := range l.places[conn] {
		p.network.open--
		if p.network.open == 0 {
			delete(l.networks, p.network.prefix)
		}
	}
	delete(l.places, conn)
}
