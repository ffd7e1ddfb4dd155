package revocation

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
)

func TestEarlierDateCountsForASignature(t *testing.T) {
	ca := testpki.NewRoot("ca")
	leaf := ca.Issue("leaf", testpki.WithOCSP("http://ocsp"), testpki.WithCRL("http://crl")).Cert
	ago := func(days int) time.Time { return time.Now().AddDate(0, 0, -days).UTC() }
	// dates are how many days ago it was revoked and became invalid. 0 means that the source does not say.
	type dates struct{ revoked, invalid int }
	invalidity := func(d dates) []pkix.Extension {
		if d.invalid == 0 {
			return nil
		}
		return []pkix.Extension{{Id: []int{2, 5, 29, 24}, Value: testpki.Must(asn1.MarshalWithParams(ago(d.invalid), "generalized"))}}
	}
	for _, test := range []struct {
		ocsp, crl dates
		want      Status // for a signature of 100 days ago
	}{
		{ocsp: dates{200, 10}, want: Revoked},
		{ocsp: dates{10, 200}, want: Revoked},
		{ocsp: dates{10, 20}, want: Good},
		{crl: dates{200, 10}, want: Revoked},
		{crl: dates{10, 200}, want: Revoked},
		{crl: dates{10, 20}, want: Good},
		{ocsp: dates{10, 0}, crl: dates{10, 20}, want: Good},
		{ocsp: dates{200, 0}, crl: dates{10, 20}, want: Revoked},
	} {
		var network h.Network
		if d := test.ocsp; d.revoked != 0 {
			network.ServeBytes("ocsp", ca.Respond(ca.Cert, ocsp.Response{SerialNumber: leaf.SerialNumber, Status: ocsp.Revoked, RevokedAt: ago(d.revoked), ExtraExtensions: invalidity(d)}))
		}
		if d := test.crl; d.revoked != 0 {
			entry := x509.RevocationListEntry{SerialNumber: leaf.SerialNumber, RevocationTime: ago(d.revoked), ExtraExtensions: invalidity(d)}
			network.ServeBytes("crl", ca.CRL(x509.RevocationList{RevokedCertificateEntries: []x509.RevocationListEntry{entry}}))
		}
		c := Checker{OCSP: staple.New(staple.Options{Transport: &network}), CRLs: crl.New(crl.Options{Transport: &network})}
		r := testpki.Must(c.Check(t.Context(), Query{Cert: leaf, Issuers: []*x509.Certificate{ca.Cert}, SignedAt: ago(100)}))
		h.Equal(t, fmt.Sprint(test, r.Why), r.Status, test.want)
		c.OCSP.Close()
	}
}
