package readback

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state"
)

func TestVerdictOverSeveralAddresses(t *testing.T) {
	address, refused := netip.MustParseAddr("192.0.2.1"), connectError{errors.New("refused")}
	found, wrong := outcome{address: address}, outcome{address: address, err: errors.New("HTTP 404")}
	silent, silentHere := outcome{address: address, err: refused}, outcome{address: address, own: true, err: refused}

	h.Check(t, verdict([]outcome{found, silent}))
	h.Fails(t, verdict([]outcome{found, wrong}), "at 192.0.2.1: HTTP 404")
	h.Fails(t, verdict([]outcome{silentHere}), "nothing answers on this machine")
	h.Equal(t, "an address elsewhere may answer the CA", errors.Is(verdict([]outcome{silentHere, silent}), ErrNoAnswer), true)
}

func TestOnlyAProbeWaitsForAServerThatIsBeingReloaded(t *testing.T) {
	address := h.Address(t)
	r, token := Reader{HTTPPort: h.Port(address)}, state.Token{Type: "http-01", Domain: "127.0.0.1", KeyAuthorization: "token.thumbprint"}
	for _, token.Probe = range []bool{false, true} {
		looks := 0
		err := r.atEachAddress(t.Context(), token, r.HTTPPort, func(ctx context.Context, token state.Token, at netip.Addr, port string) error {
			looks++
			if looks > 2 {
				return nil
			}
			return r.fetch(ctx, token, at, port) // nothing listens there
		})
		h.Equal(t, "found", err == nil, token.Probe)
	}
}

func TestHTTPIsReadAsACAReadsIt(t *testing.T) {
	token := state.Token{Type: "http-01", Domain: "127.0.0.1", KeyAuthorization: "token.thumbprint"}
	say := func(body string) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) })
	}
	secure, other := httptest.NewTLSServer(say(token.KeyAuthorization)), httptest.NewServer(say(token.KeyAuthorization))
	defer secure.Close()
	defer other.Close()
	for name, test := range map[string]struct {
		server http.Handler
		error  string
	}{
		"with a line end":                  {say(token.KeyAuthorization + "\r\n"), ""},
		"behind HTTPS that nobody trusts":  {http.RedirectHandler(secure.URL, http.StatusMovedPermanently), ""},
		"behind a redirect to an odd port": {http.RedirectHandler(other.URL, http.StatusFound), "a CA follows only"},
		"a redirect loop":                  {http.RedirectHandler("/again", http.StatusFound), "more than 10 redirects"},
		"a page for every path":            {say("<html>Welcome</html>"), "in place of the probe"},
		"not found":                        {http.NotFoundHandler(), "HTTP 404"},
	} {
		t.Run(name, func(t *testing.T) {
			plain := httptest.NewServer(test.server)
			defer plain.Close()
			r := Reader{HTTPPort: h.Port(plain.Listener.Addr().String()), TLSPort: h.Port(secure.Listener.Addr().String())}
			if err := r.find(t.Context(), token); test.error == "" {
				h.Check(t, err)
			} else {
				h.Fails(t, err, test.error)
			}
			r.PublicCA = true
			h.Equal(t, "a private address proves nothing for a public CA", errors.Is(r.find(t.Context(), token), ErrCannotLook), true)
		})
	}
}
