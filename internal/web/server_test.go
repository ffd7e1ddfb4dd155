package web

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const plainRequest = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"

// listen serves as the API, the responders and the metrics are served. A request for /slow takes ten seconds.
func listen(t *testing.T, limit int, secure *tls.Config) *h.Pipes {
	t.Helper()
	l := h.NewPipes()
	h.Background(t, func(ctx context.Context) {
		_ = serve(ctx, l, limit, secure, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			if _, _ = io.Copy(io.Discard, r.Body); r.URL.Path == "/slow" {
				time.Sleep(10 * time.Second)
			}
		}), slog.New(slog.DiscardHandler))
	})
	return l
}

func TestSlowClientsAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, long := listen(t, maxConnections, nil), strings.Repeat("x", 1000)
		h.Equal(t, "silence", l.Tolerates("", ""), 5*time.Second)
		h.Equal(t, "slow headers", l.Tolerates("GET / HTTP/1.1\r\nHost: ", long), 5*time.Second)
		h.Equal(t, "a slow body", l.Tolerates("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1000\r\n\r\n", long), 15*time.Second)
		h.Equal(t, "idling after a request", l.Tolerates(plainRequest, ""), time.Minute)
		h.Equal(t, "a slow handshake", listen(t, maxConnections, testpki.NewRoot("a").TLS()).Tolerates("\x16\x03\x01\x10\x00", long), 5*time.Second)

		deaf := l.Dial()
		testpki.Must(io.WriteString(deaf, plainRequest))
		time.Sleep(46 * time.Second)
		h.Equal(t, "dropped a client that does not read", h.HungUp(deaf), true)
	})
}

func TestSilentClientsShutNobodyOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 8
		l, start := listen(t, limit, nil), time.Now()
		answered := func(conn net.Conn) {
			t.Helper()
			reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
			h.Check(t, err)
			h.Check(t, reply.Body.Close())
		}
		send := func(request string) net.Conn {
			conn := l.Dial()
			testpki.Must(io.WriteString(conn, request))
			synctest.Wait()
			return conn
		}
		busy := send(strings.Replace(plainRequest, "/", "/slow", 1))
		for range 3 * limit {
			send("GET")
			answered(send(plainRequest))
			synctest.Wait()
		}
		h.Equal(t, "waited for a place", time.Since(start), 0)
		answered(busy)
	})
}
