package dnschallenge

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

// node is one of a service's addresses. Its status 0 hangs up without an answer.
type node struct{ status, calls atomic.Int32 }

func startNode(t *testing.T, address string) *node {
	t.Helper()
	n := new(node)
	l, err := net.Listen("tcp", address)
	if err != nil {
		h.Missing(t, "this machine cannot listen at "+address)
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n.calls.Add(1)
		body, _ := io.ReadAll(r.Body)
		if !strings.Contains(string(body), "token") || r.Header.Get("Authorization") != "Bearer secret" {
			t.Errorf("%s got %q", address, body)
		}
		if n.status.Load() == 0 {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(int(n.status.Load()))
		_, _ = io.WriteString(w, "{}")
	})}
	h.Background(t, func(ctx context.Context) {
		context.AfterFunc(ctx, func() { _ = server.Close() })
		_ = server.Serve(l)
	})
	return n
}

func TestOtherAddressIsTriedAtOnce(t *testing.T) {
	for _, failure := range []int32{http.StatusServiceUnavailable, http.StatusBadGateway, 0} {
		address := h.Address(t)
		first, second := startNode(t, address), startNode(t, "127.0.0.2:"+h.Port(address))
		s, err := NewService("http://"+address, nil)
		h.Check(t, err)
		defer s.Close()
		s.web.lookUp = func(context.Context, string, string) ([]netip.Addr, error) {
			return []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2")}, nil
		}
		publish := func(firstStatus, secondStatus int32) error {
			first.status.Store(firstStatus)
			second.status.Store(secondStatus)
			first.calls.Store(0)
			second.calls.Store(0)
			return s.Publish(t.Context(), "secret", []Record{{Name: "name", Value: "token"}})
		}

		h.Fails(t, publish(http.StatusUnauthorized, http.StatusOK), "401")
		h.Equal(t, "calls to the second after a refusal", second.calls.Load(), 0)
		h.Check(t, publish(failure, http.StatusOK))
		h.Check(t, publish(failure, http.StatusOK))
		h.Equal(t, "later calls to the node that has failed", first.calls.Load(), 0)
		h.Check(t, publish(http.StatusOK, failure))
		h.Fails(t, publish(http.StatusServiceUnavailable, failure), "503")
	}
}
