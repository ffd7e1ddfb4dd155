package ca

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/web"
)

const (
	base      = "https://ca.test"
	roundTrip = 100 * time.Millisecond
)

// fault answers in the CA's place, or fails the connection. With neither, the CA answers.
type fault func(*http.Request) (*http.Response, error)

// fakeCA is one round trip away, on a fake clock. It takes each of its nonces once, and grants everything else.
type fakeCA struct {
	mu       sync.Mutex
	fault    fault
	nonces   map[string]bool
	requests map[string]int // by path
}

func connect(t *testing.T) (*fakeCA, *Client, Signer) {
	t.Helper()
	ca := &fakeCA{nonces: map[string]bool{}, requests: map[string]int{}}
	client, err := NewEndpoint(web.NewClient(nil, 30*time.Second, 1<<20).Through(ca), base+"/directory").Connect(t.Context())
	h.Check(t, err)
	return ca, client, Signer{Key: testpki.NewKey(), URL: base + "/account"}
}

func (ca *fakeCA) RoundTrip(r *http.Request) (*http.Response, error) {
	time.Sleep(roundTrip)
	ca.mu.Lock()
	defer ca.mu.Unlock()
	ca.requests[r.URL.Path]++
	if ca.fault != nil {
		if resp, err := ca.fault(r); resp != nil || err != nil {
			return resp, err
		}
	}
	if r.URL.Path == "/directory" {
		return reply(200, fmt.Sprintf(`{"newNonce":"%s/nonce","newAccount":"%[1]s/new-account","newOrder":"%[1]s/new-order"}`, base)), nil
	}
	fresh := rand.Text()
	ca.nonces[fresh] = true
	if r.Method == http.MethodPost && !ca.spendNonce(r) {
		return reply(400, problem("badNonce"), nonceHeader, fresh), nil
	}
	const orderOrAuthorization = `{"status":"pending","identifier":{"type":"dns","value":"a.test"}}`
	return reply(200, orderOrAuthorization, nonceHeader, fresh, "Location", base+"/order"), nil
}

func (ca *fakeCA) spendNonce(r *http.Request) bool {
	var jws, header struct{ Protected, Nonce string }
	_ = json.NewDecoder(r.Body).Decode(&jws)
	_ = json.Unmarshal(testpki.Must(base64.RawURLEncoding.DecodeString(jws.Protected)), &header)
	defer delete(ca.nonces, header.Nonce)
	return ca.nonces[header.Nonce]
}

// reply takes its headers as name, value.
func reply(status int, body string, headers ...string) *http.Response {
	w := httptest.NewRecorder()
	for n := 0; n < len(headers); n += 2 {
		w.Header().Set(headers[n], headers[n+1])
	}
	w.WriteHeader(status)
	_, _ = io.WriteString(w, body)
	return w.Result()
}

func problem(kind string) string { return `{"type":"urn:ietf:params:acme:error:` + kind + `"}` }

func answer(status int, body string, headers ...string) fault {
	return func(*http.Request) (*http.Response, error) { return reply(status, body, headers...), nil }
}

// when applies f to the requests that match, and to no others.
func when(matches func(*http.Request) bool, f fault) fault {
	return func(r *http.Request) (resp *http.Response, err error) {
		if matches(r) {
			resp, err = f(r)
		}
		return resp, err
	}
}

// orderAndAuthorize places an order for so many names, and fetches all their authorizations at once.
func orderAndAuthorize(t *testing.T, c *Client, s Signer, names int) {
	t.Helper()
	var domains []string
	for n := range names {
		domains = append(domains, fmt.Sprint("n", n, ".test"))
	}
	if _, err := c.NewOrder(t.Context(), s, domains, "", ""); err != nil {
		t.Error(err)
	}
	var wg sync.WaitGroup
	for range names {
		wg.Go(func() {
			if _, err := c.Authorization(t.Context(), s, base+"/authorization"); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
}
