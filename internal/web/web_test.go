package web

import (
	"crypto/x509"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestRetryAfter(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"": 0, "7": 7 * time.Second, "-7": 0, "soon": 0, "99999999999999999999": MaxRetryAfter,
		"Mon, 01 Jan 2001 00:01:00 GMT": time.Minute, "Monday, 01-Jan-01 00:01:00 GMT": time.Minute, "Sun, 31 Dec 2000 00:00:00 GMT": 0,
	} {
		r := Reply{Header: http.Header{"Retry-After": {value}, "Date": {"Mon, 01 Jan 2001 00:00:00 GMT"}}}
		h.Equal(t, value, r.RetryAfter(), want)
	}
}

func get(t *testing.T, c *Client, url string) error {
	t.Helper()
	defer c.Close()
	_, err := c.Do(t.Context(), testpki.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)))
	return err
}

func TestSlowServers(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/body" {
			_ = http.NewResponseController(w).Flush()
		}
		<-r.Context().Done()
	}))
	defer server.Close()
	for _, path := range []string{"/header", "/body"} {
		h.Fails(t, get(t, NewClient(nil, 100*time.Millisecond, 10), server.URL+path), "timed out")
	}
}

func TestAServerThatHangsUp(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/body" {
			_ = http.NewResponseController(w).Flush()
		}
		panic(http.ErrAbortHandler)
	}))
	defer server.Close()
	for _, path := range []string{"/header", "/body"} {
		h.Fails(t, get(t, NewClient(nil, h.Patience, 10), server.URL+path), "the server closed the connection")
	}
}

func TestAProblemsLinksCanBeCopied(t *testing.T) {
	for body, want := range map[string]string{
		`{"detail":"visit https://a.test/x?y=z","subproblems":[{"detail":"b"},{"detail":"c"}]}`: "visit https://a.test/x?y=z ; b; c",
		`{"instance":"https://a.test/terms"}`:                                                   "see https://a.test/terms",
	} {
		r := Reply{Status: http.StatusForbidden, Body: []byte(body)}
		h.Equal(t, body, r.Problem().Detail, want)
	}
}

func TestTLSErrorsSayWhatToDo(t *testing.T) {
	ca := testpki.NewRoot("ca")
	for want, cert := range map[string]*testpki.Identity{
		"check the clock": ca.Issue("x", func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour) }),
		"setting trust":   testpki.NewRoot("other").Issue("x"),
	} {
		server := httptest.NewUnstartedServer(http.NotFoundHandler())
		server.TLS, server.Config.ErrorLog = cert.TLS(), log.New(io.Discard, "", 0)
		server.StartTLS()
		h.Fails(t, get(t, NewClient(ca.Pool(), h.Patience, 100), server.URL), want)
		server.Close()
	}
}
