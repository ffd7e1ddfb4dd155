package nameserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/kvpsend"
)

// Options configure a Server.
type Options struct {
	Zone    Zone
	Records *kvpsend.Receiver
	Listen  []netip.AddrPort // each on UDP and TCP; an IPv6 address serves IPv6 only

	RateLimit     int  // UDP responses a second to one source network; 0 is off
	LimitLoopback bool // loopback sources are limited too

	ConnectionLimit          int  // TCP connections from one address or IPv6 /64; 0 is off
	LimitLoopbackConnections bool // those from loopback are limited too

	Logger *slog.Logger // nil discards
}

// Server answers DNS queries.
type Server struct {
	zone    *zone
	records *kvpsend.Receiver
	limiter *limiter
	log     *slog.Logger

	udp        []*net.UDPConn
	tcp        []*net.TCPListener
	tcpLimiter *conns.AddressLimiter

	replies [dns.RcodeBadVers + 1]atomic.Uint64
	limited atomic.Uint64
}

// Listen binds the addresses. The caller must then call Serve or Close.
func Listen(o Options) (*Server, error) {
	z, err := compile(o.Zone)
	if err != nil {
		return nil, err
	}
	s := &Server{zone: z, records: o.Records, limiter: newLimiter(o.RateLimit, o.LimitLoopback), log: o.Logger}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	s.tcpLimiter = conns.NewAddressLimiter(conns.AddressLimit{Connections: o.ConnectionLimit, Loopback: o.LimitLoopbackConnections}, s.log)
	for _, address := range o.Listen {
		// A free TCP port may be taken on UDP.
		err := s.bind(address)
		for try := 0; address.Port() == 0 && errors.Is(err, syscall.EADDRINUSE) && try < 20; try++ {
			err = s.bind(address)
		}
		if err != nil {
			s.Close()
			return nil, fmt.Errorf("name server: %w", err)
		}
	}
	return s, nil
}

func (s *Server) bind(address netip.AddrPort) error {
	family := "6"
	if address.Addr().Is4() {
		family = "4"
	}
	tcp, err := net.ListenTCP("tcp"+family, net.TCPAddrFromAddrPort(address))
	if err != nil {
		return err
	}
	udp, err := net.ListenUDP("udp"+family, net.UDPAddrFromAddrPort(netip.AddrPortFrom(address.Addr(), addrPort(tcp.Addr()).Port())))
	if err != nil {
		return errors.Join(err, tcp.Close())
	}
	_ = udp.SetReadBuffer(4 << 20) // the system may grant less
	s.tcp, s.udp = append(s.tcp, tcp), append(s.udp, udp)
	return nil
}

func addrPort(a net.Addr) netip.AddrPort {
	if a, ok := a.(interface{ AddrPort() netip.AddrPort }); ok {
		return netip.AddrPortFrom(a.AddrPort().Addr().Unmap(), a.AddrPort().Port())
	}
	return netip.AddrPort{}
}

// Addrs returns the bound addresses.
func (s *Server) Addrs() []netip.AddrPort {
	var all []netip.AddrPort
	for _, l := range s.tcp {
		all = append(all, addrPort(l.Addr()))
	}
	return all
}

// Serve answers until ctx ends, and then closes the server.
func (s *Server) Serve(ctx context.Context) {
	var wg sync.WaitGroup
	for i := range s.udp {
		socket := newUDPSocket(s.udp[i])
		for range min(runtime.GOMAXPROCS(0), maxUDPWorkers) {
			wg.Go(func() { s.serveUDP(socket) })
		}
		wg.Go(func() { s.serveTCP(ctx, s.tcp[i]) })
	}
	<-ctx.Done()
	s.Close()
	wg.Wait()
}

// Close releases the addresses.
func (s *Server) Close() {
	for i := range s.udp {
		_, _ = s.udp[i].Close(), s.tcp[i].Close()
	}
}

// Counts returns how many replies have been sent, by response code, and how many queries were over the rate limit.
func (s *Server) Counts() (replies map[string]uint64, limited uint64) {
	replies = map[string]uint64{"BADVERS": s.replies[dns.RcodeBadVers].Load()}
	for _, rcode := range []int{dns.RcodeSuccess, dns.RcodeFormatError, dns.RcodeServerFailure, dns.RcodeNotImplemented, dns.RcodeRefused} {
		replies[dns.RcodeToString[rcode]] = s.replies[rcode].Load()
	}
	return replies, s.limited.Load()
}

// respondSafely keeps a bug that one packet triggers from ending the service.
func (s *Server) respondSafely(out, packet []byte, q *query, via transport) (reply []byte) {
	defer func() {
		if cause := recover(); cause != nil {
			s.log.Error("could not answer a query", "cause", fmt.Sprint(cause))
			reply = nil
		}
	}()
	return s.respond(out, packet, q, via)
}
