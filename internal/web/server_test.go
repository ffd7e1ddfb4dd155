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
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/certloop/certloop/internal/conns"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
)

const (
	plainRequest = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
	slowRequest  = "GET /slow HTTP/1.1\r\nHost: a\r\n\r\n"
)

// server is Serve, with a limit of connections.
type server func(ctx context.Context, l net.Listener, limit int, handler http.Handler)

func full(secure *tls.Config) server {
	return func(ctx context.Context, l net.Listener, limit int, handler http.Handler) {
		log := slog.New(slog.DiscardHandler)
		_ = serve(ctx, l, newConnLimiter(limit, conns.NewAddressLimiter(conns.AddressLimit{}, log)), secure, handler, log)
	}
}

// echo answers with the request's path and body. At /slow it takes its time.
func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	if r.URL.Path == "/slow" {
		_ = wait.For(r.Context(), 10*time.Second)
	}
	_, _ = w.Write(append([]byte(r.URL.Path), body...))
}

func (s server) listen(t *testing.T, limit int) (l *h.Pipes, stop func()) {
	t.Helper()
	l = h.NewPipes()
	return l, h.Background(t, func(ctx context.Context) { s(ctx, l, limit, http.HandlerFunc(echo)) })
}

// send returns a new connection once the server has done what it can with the request.
func send(l *h.Pipes, request string) net.Conn {
	conn := l.Dial()
	testpki.Must(io.WriteString(conn, request))
	synctest.Wait()
	return conn
}

// answered reads a reply, and reports whether it says that it is the last.
func answered(t *testing.T, conn net.Conn) (last bool) {
	t.Helper()
	reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
	h.Check(t, err)
	h.Check(t, reply.Body.Close())
	h.Equal(t, "date", reply.Header.Get("Date"), time.Now().UTC().Format(http.TimeFormat))
	return reply.Close
}

func TestSlowClientsAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, _ := full(nil).listen(t, maxConnections)
		long := strings.Repeat("x", 1000)
		h.Equal(t, "silence", l.Tolerates("", ""), 5*time.Second)
		h.Equal(t, "slow headers", l.Tolerates("GET / HTTP/1.1\r\nHost: ", long), 5*time.Second)
		h.Equal(t, "a slow body", l.Tolerates("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1000\r\n\r\n", long), 15*time.Second)
		h.Equal(t, "idling after a request", l.Tolerates(plainRequest, ""), time.Minute)
		h.Equal(t, "slow headers after a request", l.Tolerates(plainRequest+"GET / HTTP/1.1\r\nHost: ", long), 5*time.Second)

		deaf := l.Dial()
		testpki.Must(io.WriteString(deaf, plainRequest))
		time.Sleep(46 * time.Second)
		h.Equal(t, "dropped a client that does not read", h.HungUp(deaf), true)
	})
}

func TestSlowHandshakesAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, _ := full(testpki.NewRoot("a").TLS()).listen(t, maxConnections)
		h.Equal(t, "time allowed", l.Tolerates("\x16\x03\x01\x10\x00", strings.Repeat("x", 1000)), 5*time.Second)
	})
}

func TestSilentClientsShutNobodyOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 8
		l, _ := full(nil).listen(t, limit)
		start, busy := time.Now(), send(l, slowRequest)
		for range 3 * limit {
			send(l, "GET")
			answered(t, send(l, plainRequest))
			synctest.Wait()
		}
		h.Equal(t, "waited for a place", time.Since(start), 0)
		answered(t, busy)
	})
}

func TestStoppingLetsRequestsFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, stop := full(nil).listen(t, maxConnections)
		start, idle, busy, deaf := time.Now(), send(l, plainRequest), send(l, slowRequest), send(l, plainRequest)
		answered(t, idle)
		synctest.Wait()
		var stopping sync.WaitGroup
		stopping.Go(stop)
		synctest.Wait()
		h.Equal(t, "closed an idle connection", h.HungUp(idle), true)
		h.Equal(t, "the reply announces the end", answered(t, busy), true)
		h.Equal(t, "time until a waiting request is hurried", time.Since(start), shutdownGrace)
		stopping.Wait()
		h.Equal(t, "time until the end", time.Since(start), shutdownGrace+time.Second)
		h.Equal(t, "closed a connection that does not read", h.HungUp(deaf), true)
	})
}
