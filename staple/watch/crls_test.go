package watch

import (
	"crypto/x509"
	"fmt"
	"log/slog"
	"math/big"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/staple/internal/crltest"
)

func (f *fixture) openWithCRLs(readOnly bool) *Follower {
	cache := staple.New(staple.Options{Transport: f, Dir: f.path("mirror"), ReadOnly: readOnly})
	f.t.Cleanup(cache.Close)
	follower := New(Options{
		Sources: Sources{Watch: []string{f.path("certs")}, Files: []File{{Path: f.path("named.pem")}}}, ReadOnly: readOnly, Cache: cache,
		CRLs:      crl.New(crl.Options{Transport: f, Store: crl.FileStore{Dir: f.path("crls")}, Offline: readOnly, MaxAge: time.Second}),
		OutputDir: f.path("staples"), IssuerDir: f.path("fetched"), Logger: slog.New(slog.DiscardHandler),
	})
	f.t.Cleanup(follower.Close)
	return follower
}

func (f *fixture) list(host string, by *testpki.Identity, reason int, certs ...*x509.Certificate) {
	f.ServeBytes(host, by.CRL(x509.RevocationList{Number: big.NewInt(time.Now().UnixNano()), RevokedCertificateEntries: testpki.Listing(reason, certs...)}))
}

func summary(follower *Follower) (all string) {
	for _, s := range follower.Entries() {
		all += fmt.Sprintf("%s %s %s; ", s.Name, s.State, s.CRL)
	}
	return all
}

// putWithCRLs writes a watched certificate that has a responder, and a configured one that has none.
func (f *fixture) putWithCRLs() (stapled, named *x509.Certificate) {
	f.ca = f.root.Issue("ca", testpki.AsCA, testpki.WithCRL("http://root-crl"))
	stapled, named = f.issue(testpki.WithCRL("http://crl")).Cert, f.ca.Issue("named", testpki.WithCRL("http://crl")).Cert
	h.Write(f.t, f.path("certs/www.pem"), pki.EncodeCertificates(stapled, f.ca.Cert, f.root.Cert))
	h.Write(f.t, f.path("named.pem"), pki.EncodeCertificates(named))
	f.list("root-crl", f.root, 0)
	f.list("crl", f.ca, 0)
	return stapled, named
}

func TestCRLOutranksAResponderThatLags(t *testing.T) {
	f := newFixture(t)
	stapled, named := f.putWithCRLs()
	follower := f.openWithCRLs(false)
	h.Background(t, follower.Cache.Run)
	h.Background(t, follower.CRLs.Run)
	await := func(want string) {
		t.Helper()
		h.Until(t, want, func() bool { return summary(follower) == want })
	}
	await("www good good; named none good; ")
	f.await("www", stapled)
	f.list("crl", f.ca, pki.KeyCompromise, stapled, named)
	await("www revoked revoked; named revoked revoked; ")
	f.await("www", nil)
	h.Equal(t, "as another process reads it", summary(f.openWithCRLs(true)), "www revoked revoked; named revoked revoked; ")
}

func TestIndirectCRLOfAThirdParty(t *testing.T) {
	f := newFixture(t)
	signer := f.root.Issue("third party", testpki.WithCRL("http://root-crl"), func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCRLSign })
	leaf := f.root.Issue("named", crltest.WithPoints(crltest.Point{Name: crltest.URI("http://crl"), CRLIssuer: signer.Cert.RawSubject})).Cert
	publish := func(number int64, entries ...crltest.Entry) {
		f.ServeBytes("crl", crltest.List{Number: number, Now: time.Now(), To: time.Hour, Indirect: true, Entries: entries}.Sign(signer))
	}
	h.Write(t, f.path("named.pem"), pki.EncodeCertificates(leaf, f.root.Cert))
	f.list("root-crl", f.root, 0)
	publish(1)
	follower := f.openWithCRLs(false)
	follower.Issuers = f.path("issuers")
	h.Fails(t, follower.RefreshStrictly(t.Context()), `cRLIssuer "CN=third party"`)

	h.Write(t, f.path("issuers/signer.pem"), signer.CertPEM())
	follower.scan(nil)
	h.Check(t, follower.RefreshStrictly(t.Context()))
	h.Equal(t, "once the signer is there", summary(follower), "named none good; ")
	publish(2, crltest.Entry{Cert: leaf, Reason: pki.Hold})
	h.Fails(t, follower.Refresh(t.Context()), "certificateHold")

	publish(3)
	h.Background(t, follower.CRLs.Run)
	h.Until(t, "the release", func() bool { return summary(follower) == "named none good; " })
	f.list("root-crl", f.root, pki.KeyCompromise, signer.Cert)
	h.Until(t, "a revoked signer cannot vouch", func() bool { return summary(follower) == "named none unavailable; " })
}

func TestIssuerIsFollowedOnceItsRootIsThere(t *testing.T) {
	f := newFixture(t)
	ca := f.root.Issue("ca", testpki.AsCA, testpki.WithCRL("http://root-crl"))
	h.Write(t, f.path("named.pem"), pki.EncodeCertificates(ca.Issue("named", testpki.WithCRL("http://crl")).Cert, ca.Cert))
	f.list("crl", ca, 0)
	f.list("root-crl", f.root, 2, ca.Cert)
	follower := f.openWithCRLs(false)
	h.Check(t, follower.Refresh(t.Context()))
	h.Write(t, f.path("certs/root.pem"), f.root.CertPEM())
	follower.scan(nil)
	h.Fails(t, follower.Refresh(t.Context()), `its issuer "ca" is revoked`)
}

func TestRefreshAsksTheCRLs(t *testing.T) {
	f := newFixture(t)
	_, named := f.putWithCRLs()
	follower := f.openWithCRLs(false)
	h.Check(t, follower.RefreshStrictly(t.Context()))
	f.list("crl", f.ca, pki.Hold, named)
	h.Fails(t, follower.Refresh(t.Context()), "named.pem", "certificateHold")
	f.list("crl", f.ca, 0)
	h.Check(t, follower.Refresh(t.Context()))

	f.Serve("crl", nil)
	h.Check(t, follower.Refresh(t.Context()))
	h.Fails(t, follower.RefreshStrictly(t.Context()), "http://crl: connection refused")

	f.list("root-crl", f.root, 2, f.ca.Cert)
	h.Fails(t, follower.Refresh(t.Context()), `its issuer "ca" is revoked`)
	h.Equal(t, "under a revoked issuer", summary(follower), "www revoked revoked; named revoked revoked; ")
}
