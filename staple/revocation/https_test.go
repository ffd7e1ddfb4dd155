package revocation

import (
	"crypto/x509"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
)

func TestPrivateCAOnItsOwnHTTPS(t *testing.T) {
	ca, other := testpki.NewRoot("ca"), testpki.NewRoot("other")
	responder := testpki.Responder(func(_ http.Header, req *ocsp.Request) []byte {
		return ca.Respond(ca.Cert, ocsp.Response{SerialNumber: req.SerialNumber})
	})
	serve := func(edits ...testpki.Edit) string {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				responder.ServeHTTP(w, r)
				return
			}
			_, _ = w.Write(ca.CRL(x509.RevocationList{}))
		}))
		server.TLS = ca.Issue("server", edits...).TLS()
		server.StartTLS()
		t.Cleanup(server.Close)
		return server.URL + "/" + strings.Repeat("x", 255) // too long for OCSP by GET
	}
	right, misnamed := serve(), serve(func(c *x509.Certificate) { c.IPAddresses = nil })
	for _, test := range []struct {
		url   string
		roots []*x509.CertPool
		want  string
	}{
		{right, []*x509.CertPool{nil, other.Pool(), ca.Pool()}, "not revoked"},
		{right, []*x509.CertPool{other.Pool()}, "HTTPS certificate"},
		{misnamed, []*x509.CertPool{ca.Pool()}, "cannot validate certificate for 127.0.0.1"},
	} {
		c := Checker{
			OCSP: staple.New(staple.Options{ExtraRoots: test.roots, Timeout: h.Patience}),
			CRLs: crl.New(crl.Options{ExtraRoots: test.roots, Timeout: h.Patience}),
		}
		for _, names := range []testpki.Edit{testpki.WithOCSP(test.url), testpki.WithCRL(test.url)} {
			q := Query{Cert: ca.Issue("leaf", names).Cert, Issuers: []*x509.Certificate{ca.Cert}}
			h.Contains(t, testpki.Must(c.Check(t.Context(), q)).Why, test.want)
		}
		c.OCSP.Close()
		c.CRLs.Close()
	}
}
