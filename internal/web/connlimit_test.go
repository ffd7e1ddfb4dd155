package web

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"testing"

	"github.com/certloop/certloop/internal/conns"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestLongPollsKeepTheirConnections(t *testing.T) {
	l := testpki.Must(conns.Listen(t.Context(), "127.0.0.1:0"))
	waiting, release := make(chan struct{}), make(chan struct{})
	handler := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			waiting <- struct{}{}
			<-release
		}
	})
	h.Background(t, func(ctx context.Context) {
		_ = ServeLimited(ctx, l, conns.AddressLimit{Connections: 2, Loopback: true}, testpki.NewRoot("a").TLS(), handler, slog.New(slog.DiscardHandler))
	})
	request := func(text string) (net.Conn, error) {
		conn := tls.Client(testpki.Must(net.Dial("tcp", l.Addr().String())), &tls.Config{InsecureSkipVerify: true})
		t.Cleanup(func() { _ = conn.Close() })
		_, err := io.WriteString(conn, text)
		return conn, err
	}
	readReply := func(conn net.Conn) error {
		reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			return err
		}
		return reply.Body.Close()
	}

	var polls []net.Conn
	for range 2 {
		polls = append(polls, testpki.Must(request(slowRequest)))
		<-waiting
	}
	_, err := request(plainRequest)
	h.Equal(t, "a third connection is closed", err != nil, true)
	close(release)
	for _, poll := range polls {
		h.Check(t, readReply(poll))
	}
	h.Eventually(t, "an idle connection to make room", func() error {
		conn, err := request(plainRequest)
		if err != nil {
			return err
		}
		return readReply(conn)
	})
}
