package dnschallenge

import (
	"context"
	"crypto/x509"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/internal/web"
)

const (
	maxOtherAddresses = 3 // that one call tries
	lookupTimeout     = 5 * time.Second
	dialTimeout       = 10 * time.Second
)

// nodes sends requests to a service whose name has several addresses. net/http moves on to the next address only if it
// cannot connect, but a node that has lost its database still accepts connections.
type nodes struct {
	roots  *x509.CertPool
	lookUp func(ctx context.Context, network, host string) ([]netip.Addr, error)

	mu     sync.Mutex
	client *web.Client // its connections lead to the node that answered last
}

func newNodes(roots *x509.CertPool) *nodes {
	return &nodes{roots: roots, lookUp: net.DefaultResolver.LookupNetIP, client: web.NewClient(roots, serviceTimeout, maxReply)}
}

func (n *nodes) current() *web.Client {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.client
}

// Close drops idle connections.
func (n *nodes) Close() { n.current().Close() }

// Do sends req, which must be safe to repeat. If the node fails, it tries the name's other addresses at once.
// If they all fail, it returns what the first said.
func (n *nodes) Do(ctx context.Context, req *http.Request) (*web.Reply, error) {
	var reached atomic.Pointer[netip.Addr]
	reply, err := n.current().Do(noteAddress(ctx, &reached), req)
	if !nodeFailed(reply, err) || ctx.Err() != nil || reached.Load() == nil {
		return reply, err
	}
	for _, address := range n.otherAddresses(ctx, req, *reached.Load()) {
		again := req.Clone(ctx)
		again.Body, _ = req.GetBody() // it is in memory
		client := n.clientFor(address, false)
		otherReply, otherErr := client.Do(ctx, again)
		client.Close()
		if !nodeFailed(otherReply, otherErr) {
			n.prefer(address)
			return otherReply, nil
		}
	}
	return reply, err
}

func nodeFailed(reply *web.Reply, err error) bool {
	return err != nil || reply.Status >= http.StatusInternalServerError
}

// noteAddress stores the address that a request under the returned context connects to.
func noteAddress(ctx context.Context, reached *atomic.Pointer[netip.Addr]) context.Context {
	note := func(address string) {
		if a, err := netip.ParseAddrPort(address); err == nil {
			reached.Store(new(a.Addr().Unmap()))
		}
	}
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) { note(info.Conn.RemoteAddr().String()) },
		// A node whose TLS handshake fails never gets as far as GotConn.
		ConnectDone: func(_, address string, err error) {
			if err == nil && reached.Load() == nil {
				note(address)
			}
		},
	})
}

// otherAddresses returns none behind a proxy, which chooses the address itself.
func (n *nodes) otherAddresses(ctx context.Context, req *http.Request, failed netip.Addr) (others []netip.Addr) {
	if proxy, _ := http.ProxyFromEnvironment(req); proxy != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addresses, _ := n.lookUp(ctx, "ip", req.URL.Hostname()) // without them, the first failure stands
	var otherFamily []netip.Addr
	for _, a := range addresses {
		switch a = a.Unmap(); {
		case a == failed:
		case a.Is4() == failed.Is4():
			others = append(others, a)
		default:
			otherFamily = append(otherFamily, a) // perhaps the same node, and perhaps out of reach
		}
	}
	others = slices.Concat(others, otherFamily)
	return others[:min(len(others), maxOtherAddresses)]
}

// prefer sends later requests to an address first.
func (n *nodes) prefer(address netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.client.Close()
	n.client = n.clientFor(address, true)
}

// clientFor returns a client that connects to address. If orByName is set, it does so only while the name has that address
// and it accepts connections.
func (n *nodes) clientFor(address netip.Addr, orByName bool) *web.Client {
	client := web.NewClient(n.roots, serviceTimeout, maxReply)
	dialer := net.Dialer{Timeout: dialTimeout}
	client.HTTP.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, hostPort string) (net.Conn, error) {
		host, port, _ := net.SplitHostPort(hostPort)
		if orByName && !n.hasAddress(ctx, host, address) {
			return dialer.DialContext(ctx, network, hostPort)
		}
		conn, err := dialer.DialContext(ctx, network, net.JoinHostPort(address.String(), port))
		if err != nil && orByName {
			return dialer.DialContext(ctx, network, hostPort)
		}
		return conn, err
	}
	return client
}

func (n *nodes) hasAddress(ctx context.Context, host string, address netip.Addr) bool {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addresses, _ := n.lookUp(ctx, "ip", host) // dialling by name reports the error
	return slices.ContainsFunc(addresses, func(a netip.Addr) bool { return a.Unmap() == address })
}
