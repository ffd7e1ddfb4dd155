package nameserver

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"time"

	"github.com/certloop/certloop/internal/conns"
)

const (
	maxTCPConnections = 2048
	maxTCPQuery       = 4096
	tcpTimeout        = 5 * time.Second // to send a query and take its reply
)

func (s *Server) serveTCP(ctx context.Context, l net.Listener) {
	conns.Serve(ctx, l, maxTCPConnections, func(conn net.Conn, _ func()) {
		if !s.tcpLimiter.Admit(conn) {
			return
		}
		defer s.tcpLimiter.Forget(conn)
		var q query
		var prefix [2]byte
		var out []byte
		for conn.SetDeadline(time.Now().Add(tcpTimeout)) == nil {
			if _, err := io.ReadFull(conn, prefix[:]); err != nil || uint16At(prefix[:], 0) > maxTCPQuery {
				return
			}
			s.tcpLimiter.Idle(conn)
			packet := make([]byte, uint16At(prefix[:], 0))
			if _, err := io.ReadFull(conn, packet); err != nil {
				return
			}
			if out = s.respondSafely(out, packet, &q, overTCP); out == nil {
				return
			}
			binary.BigEndian.PutUint16(prefix[:], uint16(len(out)))
			if _, err := (&net.Buffers{prefix[:], out}).WriteTo(conn); err != nil {
				return
			}
		}
	})
}
