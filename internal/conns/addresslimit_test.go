package conns

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

type fakeConn struct {
	net.Conn
	from   netip.Addr
	closed bool
}

func from(address string) *fakeConn { return &fakeConn{from: netip.MustParseAddr(address)} }

func (c *fakeConn) RemoteAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(c.from, 1))
}
func (c *fakeConn) LocalAddr() net.Addr { return &net.TCPAddr{} }
func (c *fakeConn) Close() error {
	c.closed = true
	return nil
}

func TestAnAddressGivesUpItsLongestIdleConnection(t *testing.T) {
	var log h.Buffer
	l := NewAddressLimiter(AddressLimit{Connections: 3}, slog.New(slog.NewTextHandler(&log, nil)))
	other, polling, reused, idle := from("192.0.2.2"), from("192.0.2.1"), from("192.0.2.1"), from("::ffff:192.0.2.1")
	for _, conn := range []*fakeConn{other, polling, reused, idle} {
		h.Equal(t, "admitted", l.Admit(conn), true)
	}
	l.Busy(polling)
	l.Idle(reused)
	fourth := from("192.0.2.1")
	h.Equal(t, "admitted in another's place", l.Admit(fourth), true)
	h.Equal(t, "closed", fmt.Sprint(other.closed, polling.closed, reused.closed, idle.closed), "false false false true")

	l.Forget(idle)
	l.Busy(reused)
	l.Busy(fourth)
	h.Equal(t, "admitted while all are busy", l.Admit(from("192.0.2.1")), false)
	h.Equal(t, "warnings", strings.Count(log.String(), "from=192.0.2.1/32 limit=3"), 1)

	for _, conn := range []*fakeConn{other, polling, reused, fourth} {
		l.Forget(conn)
	}
	h.Equal(t, "left behind", len(l.networks)+len(l.places), 0)
}

func TestWhatCountsAsOneAddress(t *testing.T) {
	const tries = 20
	proxies := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range []struct {
		limit   AddressLimit
		address string // # is the number of the try
		want    int
	}{
		{AddressLimit{Connections: 2}, "192.0.2.#", tries},
		{AddressLimit{Connections: 2}, "2001:db8::#", 2},
		{AddressLimit{Connections: 2}, "2001:db8:0:#::1", 8},
		{AddressLimit{Connections: 2}, "2001:db8:#::1", tries},
		{AddressLimit{Connections: 2}, "127.0.0.1", tries},
		{AddressLimit{Connections: 2, Loopback: true}, "127.0.0.1", 2},
		{AddressLimit{Connections: 2, Proxies: proxies}, "10.0.0.1", tries},
		{AddressLimit{}, "192.0.2.1", tries},
	} {
		l, admitted := NewAddressLimiter(c.limit, slog.New(slog.DiscardHandler)), 0
		for n := range tries {
			conn := from(strings.ReplaceAll(c.address, "#", fmt.Sprint(n)))
			if l.Admit(conn) {
				l.Busy(conn)
				admitted++
			}
		}
		h.Equal(t, c.address, admitted, c.want)
	}
}
