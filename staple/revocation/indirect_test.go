package revocation

import (
	"crypto/x509"
	"fmt"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/staple/internal/crltest"
)

func TestIndirectCRLIsFetched(t *testing.T) {
	root := testpki.NewRoot("root")
	// The third party's own certificate is on the list that it signs, too.
	point := crltest.WithPoints(crltest.Point{Name: crltest.URI("http://crl"), CRLIssuer: testpki.NewRoot("third party").Cert.RawSubject})
	third := root.Issue("third party", point, asCRLSigner)
	leaf, namesake := root.Issue("leaf", point, serial(7)).Cert, testpki.NewRoot("other").Issue("leaf", serial(7)).Cert
	check := func(signer *testpki.Identity, given bool, l crltest.List) string {
		var network h.Network
		l.Now, l.To, l.Point = time.Now(), time.Hour, crltest.URI("http://crl")
		network.ServeBytes("crl", l.Sign(signer))
		q := Query{Cert: leaf, Issuers: []*x509.Certificate{root.Cert}}
		if given {
			q.Issuers = append(q.Issuers, signer.Cert)
		}
		r := testpki.Must(Checker{CRLs: crl.New(crl.Options{Transport: &network})}.Check(t.Context(), q))
		return fmt.Sprint(r.Status, ": ", r.Why)
	}
	listing := func(certs ...*x509.Certificate) crltest.List {
		l := crltest.List{Indirect: true}
		for _, c := range certs {
			l.Entries = append(l.Entries, crltest.Entry{Cert: c, Reason: 1})
		}
		return l
	}
	h.Contains(t, check(third, true, listing(namesake)), "good:")
	h.Contains(t, check(third, true, listing(namesake, root.Issue("earlier").Cert, leaf)), "revoked:")
	h.Contains(t, check(third, true, listing(third.Cert)), "unavailable:", "which is revoked")
	h.Contains(t, check(third, true, crltest.List{}), "unavailable:", "not marked as an indirect CRL")
	h.Contains(t, check(third, false, listing()), "unavailable:", `cRLIssuer "CN=third party"`)
	h.Contains(t, check(root.Issue("third party"), true, listing()), "unavailable:", "cRLSign")
	h.Contains(t, check(root.Issue("another party", asCRLSigner), true, listing()), "unavailable:", "another issuer")
	h.Contains(t, check(testpki.NewRoot("third party"), true, listing()), "unavailable:", "own anchor")
}
