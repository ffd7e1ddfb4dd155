package nameserver

import (
	"errors"
	"net"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

const (
	maxUDPWorkers = 8
	batchSize     = 64
	maxUDPQuery   = 1500
	controlSize   = 64
)

// udpSocket moves packets in batches, one system call each way.
type udpSocket struct {
	batches interface {
		ReadBatch([]ipv4.Message, int) (int, error)
		WriteBatch([]ipv4.Message, int) (int, error)
	}
	// source turns a query's control data into that of its reply. It is set for a socket on all addresses,
	// where the system might otherwise answer from another address than the one that was asked.
	source func(control []byte) []byte
}

func newUDPSocket(conn *net.UDPConn) *udpSocket {
	local := addrPort(conn.LocalAddr()).Addr()
	if local.Is4() {
		c := ipv4.NewPacketConn(conn)
		s := &udpSocket{batches: c}
		if local.IsUnspecified() && c.SetControlMessage(ipv4.FlagDst, true) == nil {
			s.source = func(control []byte) []byte {
				var m ipv4.ControlMessage
				_ = m.Parse(control)
				return (&ipv4.ControlMessage{Src: m.Dst}).Marshal()
			}
		}
		return s
	}
	c := ipv6.NewPacketConn(conn)
	s := &udpSocket{batches: c}
	if local.IsUnspecified() && c.SetControlMessage(ipv6.FlagDst, true) == nil {
		s.source = func(control []byte) []byte {
			var m ipv6.ControlMessage
			_ = m.Parse(control)
			return (&ipv6.ControlMessage{Src: m.Dst}).Marshal()
		}
	}
	return s
}

func (s *Server) serveUDP(socket *udpSocket) {
	in, out := make([]ipv4.Message, batchSize), make([]ipv4.Message, batchSize)
	for i := range in {
		in[i].Buffers, out[i].Buffers = [][]byte{make([]byte, maxUDPQuery)}, [][]byte{make([]byte, ednsSize)}
		if socket.source != nil {
			in[i].OOB = make([]byte, controlSize)
		}
	}
	var q query
	for {
		received, err := socket.batches.ReadBatch(in, 0)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.log.Debug("could not read a query", "error", err)
			time.Sleep(time.Millisecond)
			continue
		}
		n, now := 0, time.Now()
		for _, m := range in[:received] {
			via := overUDP
			if allowed, slip := s.limiter.admit(m.Addr, now); !allowed {
				if s.limited.Add(1); !slip {
					continue
				}
				via = overUDPLimited
			}
			reply := s.respondSafely(out[n].Buffers[0], m.Buffers[0][:m.N], &q, via)
			if reply == nil {
				continue
			}
			out[n].Buffers[0], out[n].Addr = reply, m.Addr
			if socket.source != nil {
				out[n].OOB = socket.source(m.OOB[:m.NN])
			}
			n++
		}
		// A reply that cannot be sent is skipped, and the rest still go.
		for rest := out[:n]; len(rest) > 0; {
			sent, _ := socket.batches.WriteBatch(rest, 0)
			rest = rest[max(sent, 1):]
		}
	}
}
