package nameserver

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/kvpsend"
)

func TestSlowClientsDoNotHoldTCP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, l := testOptions(kvpsend.NewReceiver("dev.test")), h.NewPipes()
		o.Listen = nil
		s := testpki.Must(Listen(o))
		h.Background(t, func(ctx context.Context) { s.serveTCP(ctx, l) })
		h.Equal(t, "silence", l.Tolerates("", ""), tcpTimeout)
		h.Equal(t, "a slow query", l.Tolerates("\x01\x00", strings.Repeat("x", 256)), tcpTimeout)

		deaf := &dns.Conn{Conn: l.Dial()}
		h.Check(t, deaf.WriteMsg(question("dev.test.", dns.TypeSOA)))
		time.Sleep(tcpTimeout + time.Second)
		h.Equal(t, "dropped a client that does not read", h.HungUp(deaf), true)

		first := l.Dial()
		for range maxTCPConnections {
			l.Dial()
		}
		conn := &dns.Conn{Conn: l.Dial()}
		h.Check(t, conn.WriteMsg(question("ns1.dev.test.", dns.TypeA)))
		h.Equal(t, "past the limit", summary(testpki.Must(conn.ReadMsg())), "192.0.2.1")
		h.Equal(t, "the oldest made room", h.HungUp(first), true)
	})
}
