package harness

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"sync"
)

// Network is a transport that reaches handlers by host name, in memory, so that it works on fake time.
// A host without a handler is down.
type Network struct {
	mu       sync.Mutex
	hosts    map[string]http.Handler
	requests map[string]int
}

// Serve puts a handler at a host. nil takes it down.
func (n *Network) Serve(host string, handler http.Handler) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.hosts == nil {
		n.hosts = map[string]http.Handler{}
	}
	n.hosts[host] = handler
}

// ServeBytes makes a host answer every request with body.
func (n *Network) ServeBytes(host string, body []byte) {
	n.Serve(host, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) }))
}

// Requests counts the requests to a host so far, also while it was down.
func (n *Network) Requests(host string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.requests[host]
}

// RoundTrip calls the host's handler.
func (n *Network) RoundTrip(r *http.Request) (*http.Response, error) {
	n.mu.Lock()
	if n.requests == nil {
		n.requests = map[string]int{}
	}
	n.requests[r.URL.Host]++
	handler := n.hosts[r.URL.Host]
	n.mu.Unlock()
	if handler == nil {
		return nil, errors.New("connection refused")
	}
	if r = r.Clone(r.Context()); r.Body == nil {
		r.Body = http.NoBody
	}
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, r)
	if err := r.Context().Err(); err != nil {
		return nil, err
	}
	return w.Result(), nil
}

// Hang is a handler that never answers.
func Hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }
