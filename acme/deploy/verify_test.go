package deploy

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net/http/httptest"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestWhatAServerPresentsForEachDomain(t *testing.T) {
	issuer := testpki.NewRoot("root").Issue("intermediate", testpki.AsCA)
	issue := func(domains ...string) *tls.Certificate {
		leaf := issuer.Issue(domains[0], func(c *x509.Certificate) { c.DNSNames, c.IPAddresses = domains, nil })
		return &tls.Certificate{Certificate: [][]byte{leaf.Cert.Raw, issuer.Cert.Raw}, PrivateKey: leaf.Key, Leaf: leaf.Cert}
	}
	live, earlier, unrelated := issue("a.test", "b.test"), issue("b.test", "a.test"), issue("c.test")
	leafAlone := &tls.Certificate{Certificate: live.Certificate[:1], PrivateKey: live.PrivateKey}

	for name, test := range map[string]struct {
		first, second                *tls.Certificate
		verifyName, warning, failure string
	}{
		"both":                        {first: live, second: live},
		"the second is not hosted":    {first: live, second: unrelated},
		"the second has an old copy":  {first: live, second: earlier, failure: "for b.test, not"},
		"only the first is asked for": {first: live, second: earlier, verifyName: "a.test"},
		"the first is not hosted":     {first: unrelated, second: live, failure: "not for a.test, set verify_name"},
		"no intermediate":             {first: leafAlone, second: leafAlone, warning: "without its chain"},
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewUnstartedServer(nil)
			server.Config.ErrorLog = log.New(io.Discard, "", 0)
			server.TLS = &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
				return map[string]*tls.Certificate{"a.test": test.first, "b.test": test.second}[hello.ServerName], nil
			}}
			server.StartTLS()
			defer server.Close()

			endpoint := Endpoint{Address: server.Listener.Addr().String(), ServerName: test.verifyName}
			warning, err := endpoint.Presents(t.Context(), []*x509.Certificate{live.Leaf, issuer.Cert})
			if test.failure != "" {
				h.Fails(t, err, test.failure)
				return
			}
			h.Check(t, err)
			h.Contains(t, warning, test.warning)
			h.Equal(t, "a warning", warning != "", test.warning != "")
		})
	}
}
