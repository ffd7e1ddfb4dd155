package e2e

import (
	"crypto/x509"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestRefreshFetchesNow(t *testing.T) {
	t.Parallel()
	h.Need(t, "openssl")
	c := newPrivateCA(t)
	var served atomic.Pointer[[]byte]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(*served.Load()) }))
	defer server.Close()
	var revoked []*x509.Certificate
	publish := func(more ...*x509.Certificate) {
		revoked = append(revoked, more...)
		served.Store(new(c.issuer.CRL(x509.RevocationList{Number: big.NewInt(time.Now().UnixNano()), RevokedCertificateEntries: testpki.Listing(1, revoked...)})))
	}
	verify := func(name string) *h.Process {
		return h.StartIn(t, c.Dir, "openssl", "verify", "-crl_check_all", "-CRLfile", "crls.pem", "-CAfile", "issuers/ca.pem", name)
	}
	first, second := c.issue("first.pem"), c.issue("second.pem")
	watched := c.issue("certs/www.pem", testpki.WithOCSP(), testpki.WithCRL(server.URL))
	h.Write(t, c.config, fmt.Sprintf("state_dir = \"state\"\n[staple]\nwatch = [\"certs\"]\n[[crl.bundle]]\npath = \"crls.pem\"\nca = \"issuers/ca.pem\"\nurls = %q\n", server.URL))

	publish(first)
	c.certloop("refresh").Expect(0, "crls.pem: up to date")
	verify("first.pem").Expect(2, "certificate revoked")
	verify("second.pem").Expect(0)

	daemon := c.certloop("run").AwaitOutput("msg=running")
	publish(second)
	c.certloop("refresh").Expect(0, "crls.pem: up to date")
	verify("second.pem").Expect(2, "certificate revoked")
	c.certloop("status", "--json").Expect(0, `"crl": "good"`)

	publish(watched)
	c.certloop("refresh").Expect(1, "www.pem", "revoked")
	c.certloop("status").Expect(1, "www", "revoked")
	daemon.Stop()
	c.certloop("status").Expect(1, "www", "revoked")

	server.Close()
	c.certloop("refresh").Expect(1, "keeps an earlier list", "connection refused")
}
