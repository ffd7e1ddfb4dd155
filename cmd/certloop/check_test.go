package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/conns"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/revocation"
)

func checkUnder(t *testing.T, root *testpki.Identity) *checkFlags {
	t.Helper()
	return &checkFlags{issuers: []string{h.Write(t, filepath.Join(t.TempDir(), "root.pem"), root.CertPEM())}, timeout: h.Patience, maxCRL: "1MiB"}
}

func TestCheckDoesNotTakeAStapleForTheLastWord(t *testing.T) {
	ca := testpki.NewRoot("ca")
	responder := httptest.NewServer(testpki.Responder(func(_ http.Header, req *ocsp.Request) []byte {
		return ca.Respond(ca.Cert, ocsp.Response{SerialNumber: req.SerialNumber, Status: ocsp.Revoked})
	}))
	defer responder.Close()
	leaf := ca.Issue("leaf", testpki.WithOCSP(responder.URL))
	config, l := leaf.TLS(), testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	config.Certificates[0].OCSPStaple = ca.Respond(ca.Cert, ocsp.Response{SerialNumber: leaf.Cert.SerialNumber})
	h.Background(t, func(ctx context.Context) {
		conns.Serve(ctx, l, 8, func(conn net.Conn, _ func()) { _ = tls.Server(conn, config).HandshakeContext(ctx) })
	})
	status := func() revocation.Status {
		return testpki.Must(checkUnder(t, ca).check(t.Context(), l.Addr().String())).Status
	}
	h.Equal(t, "against the responder's word", status(), revocation.Revoked)
	responder.Close()
	h.Equal(t, "with the responder down", status(), revocation.Good)
}

func TestCheckIgnoresARootInTheCertificateFile(t *testing.T) {
	other, dir := testpki.NewRoot("ca"), t.TempDir()
	f := checkUnder(t, testpki.NewRoot("ca"))
	f.crls = []string{h.Write(t, filepath.Join(dir, "crl"), other.CRL(x509.RevocationList{}))}
	chain := h.Write(t, filepath.Join(dir, "chain.pem"), pki.EncodeCertificates(other.Issue("leaf").Cert, other.Cert))
	h.Equal(t, "under another root", testpki.Must(f.check(t.Context(), chain)).Status, revocation.Unavailable)
}

func TestStapleThatIsOfNoUseIsNotCalledValid(t *testing.T) {
	ca := testpki.NewRoot("ca")
	leaf := ca.Issue("leaf").Cert
	for want, r := range map[string]ocsp.Response{
		"valid until": {}, "not valid: the responder does not know": {Status: ocsp.Unknown},
		"not valid: it expired": {ThisUpdate: time.Now().Add(-time.Hour), NextUpdate: time.Now().Add(-time.Second)},
	} {
		r.SerialNumber = leaf.SerialNumber
		h.Contains(t, judgeStaple(revocation.Query{Cert: leaf, Staple: ca.Respond(ca.Cert, r)}, ca.Cert), want)
	}
}
