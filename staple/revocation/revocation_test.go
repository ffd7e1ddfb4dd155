package revocation

import (
	"crypto/x509"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
)

func TestOneAnswer(t *testing.T) {
	root := testpki.NewRoot("root", testpki.WithOCSP("http://never"), testpki.WithCRL("http://never"))
	ca := root.Issue("ca", testpki.AsCA, testpki.WithCRL("http://root-crl"))
	leaf := ca.Issue("leaf", testpki.WithOCSP("http://ocsp"), testpki.WithCRL("http://crl")).Cert
	delegate, signer := ca.Issue("d", testpki.AsDelegate, testpki.WithCRL("http://crl")), root.Issue("ca", func(c *x509.Certificate) {
		c.KeyUsage, c.CRLDistributionPoints = x509.KeyUsageCRLSign, []string{"http://root-crl"}
	})
	says := func(by *testpki.Identity, status int) []byte {
		return by.Respond(ca.Cert, ocsp.Response{SerialNumber: leaf.SerialNumber, Status: status})
	}
	lists := func(by *testpki.Identity, certs ...*x509.Certificate) []byte {
		return by.CRL(x509.RevocationList{RevokedCertificateEntries: testpki.Listing(1, certs...)})
	}
	clean := lists(root)
	for name, test := range map[string]struct {
		ocsp, crl, rootCRL []byte
		at                 time.Duration
		want               string
	}{
		"OCSP comes first":      {says(ca, ocsp.Good), nil, clean, 0, "good leaf ocsp"},
		"revoked by OCSP":       {says(ca, ocsp.Revoked), lists(ca), nil, 0, "revoked leaf ocsp"},
		"OCSP is down":          {nil, lists(ca, leaf), clean, 0, "revoked leaf crl"},
		"OCSP does not know":    {says(ca, ocsp.Unknown), lists(ca), clean, 0, "good leaf crl"},
		"nobody knows":          {says(ca, ocsp.Unknown), nil, clean, 0, "unknown leaf "},
		"all is down":           {nil, nil, clean, 0, "unavailable leaf "},
		"the issuer is revoked": {says(ca, ocsp.Good), nil, lists(root, ca.Cert), 0, "revoked ca crl"},
		"no word of the issuer": {says(ca, ocsp.Good), nil, nil, 0, "unavailable ca "},
		"a delegate":            {says(delegate, ocsp.Good), lists(ca), clean, 0, "good leaf ocsp"},
		"a revoked delegate":    {says(delegate, ocsp.Good), lists(ca, delegate.Cert, leaf), clean, 0, "revoked leaf crl"},
		"a separate CRL signer": {nil, lists(signer), clean, 0, "good leaf crl"},
		"a revoked CRL signer":  {nil, lists(signer), lists(root, signer.Cert), 0, "unavailable leaf "},
		"too far ahead":         {says(ca, ocsp.Good), lists(ca), clean, 48 * time.Hour, "unavailable leaf "},
		"after its expiry": {nil, ca.CRL(x509.RevocationList{NextUpdate: time.Now().AddDate(1, 0, 0)}),
			root.CRL(x509.RevocationList{NextUpdate: time.Now().AddDate(1, 0, 0)}), 100 * 24 * time.Hour, "unknown leaf "},
	} {
		var network h.Network
		for host, body := range map[string][]byte{"ocsp": test.ocsp, "crl": test.crl, "root-crl": test.rootCRL} {
			if body != nil {
				network.ServeBytes(host, body)
			}
		}
		c := Checker{CRLs: crl.New(crl.Options{Transport: &network})}
		c.OCSP = staple.New(staple.Options{Transport: &network, CheckDelegate: DelegateCheck(c.CRLs)})
		q := Query{Cert: leaf, Issuers: []*x509.Certificate{root.Cert, signer.Cert, ca.Cert}}
		if test.at != 0 {
			q.At = time.Now().Add(test.at)
		}
		r := testpki.Must(c.Check(t.Context(), q))
		h.Equal(t, name+", with "+r.Why, fmt.Sprintf("%s %s %s", r.Status, r.Subject, r.Method), test.want)
		h.Equal(t, name+": holds for a time", r.Until.IsZero(), r.Status != Good)
		h.Equal(t, "questions about the anchor", network.Requests("never"), 0)
		c.OCSP.Close()
	}
	_, err := Checker{}.Check(t.Context(), Query{Cert: leaf, Issuers: []*x509.Certificate{ca.Cert, testpki.NewRoot("root").Cert}})
	h.Fails(t, err, `no issuer was given for "ca"`)
}

func TestSeparateSignerIsCheckedUpToTheAnchor(t *testing.T) {
	root := testpki.NewRoot("root")
	ca, sibling := root.Issue("ca", testpki.AsCA), root.Issue("sibling", testpki.AsCA)
	leaf := ca.Issue("leaf").Cert
	forCRLs := func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCRLSign }
	list := func(by *testpki.Identity, certs ...*x509.Certificate) crl.Source {
		return crl.Source{List: testpki.Must(crl.Parse(by.CRL(x509.RevocationList{RevokedCertificateEntries: testpki.Listing(1, certs...)})))}
	}
	check := func(signer *testpki.Identity, lists ...crl.Source) string {
		r := testpki.Must(Checker{}.Check(t.Context(), Query{
			Cert: leaf, Issuers: []*x509.Certificate{root.Cert, ca.Cert, sibling.Cert, signer.Cert}, Lists: append(lists, list(signer)),
		}))
		return fmt.Sprint(r.Status, ": ", r.Why)
	}
	signer, withPoint := sibling.Issue("ca", forCRLs), sibling.Issue("ca", forCRLs, testpki.WithCRL("http://sibling"))
	h.Contains(t, check(signer, list(root)), "good:")
	h.Contains(t, check(signer, list(root, sibling.Cert)), "unavailable:", `"sibling"`, "is revoked")
	h.Contains(t, check(withPoint, list(root), list(sibling)), "good:")
	h.Contains(t, check(withPoint, list(root)), "unavailable:", "status is unavailable")
}

func TestOlderWordDoesNotMakeItGoodAgain(t *testing.T) {
	type step struct{ ocsp, crl, staple, want string }
	for name, steps := range map[string][]step{
		"a hold runs out":       {{"hold", "clean", "", "revoked"}, {"", "clean", "", "unavailable"}},
		"OCSP lags the CRL":     {{"", "listed", "", "revoked"}, {"good", "", "", "revoked"}},
		"an old staple":         {{"revoked", "", "good", "revoked"}},
		"a staple in an outage": {{"", "", "good", "good"}, {"revoked", "", "good", "revoked"}},
	} {
		synctest.Test(t, func(t *testing.T) {
			ca := testpki.NewRoot("ca")
			leaf := ca.Issue("leaf", testpki.WithOCSP("http://ocsp"), testpki.WithCRL("http://crl")).Cert
			say := func(status, reason int, life time.Duration) []byte {
				return ca.Respond(ca.Cert, ocsp.Response{SerialNumber: leaf.SerialNumber, Status: status, RevocationReason: reason, ThisUpdate: time.Now(), NextUpdate: time.Now().Add(life)})
			}
			words := map[string][]byte{"good": say(ocsp.Good, 0, 96*time.Hour), "clean": ca.CRL(x509.RevocationList{})}
			time.Sleep(time.Hour)
			words["hold"], words["revoked"] = say(ocsp.Revoked, ocsp.CertificateHold, 10*time.Minute), say(ocsp.Revoked, ocsp.KeyCompromise, time.Hour)
			words["listed"] = ca.CRL(x509.RevocationList{RevokedCertificateEntries: testpki.Listing(ocsp.KeyCompromise, leaf)})
			var network h.Network
			c := Checker{CRLs: crl.New(crl.Options{Transport: &network}), OCSP: staple.New(staple.Options{Transport: &network})}
			defer c.OCSP.Close()
			for _, s := range steps {
				network.ServeBytes("ocsp", words[s.ocsp])
				network.ServeBytes("crl", words[s.crl])
				r := testpki.Must(c.Check(t.Context(), Query{Cert: leaf, Issuers: []*x509.Certificate{ca.Cert}, Staple: words[s.staple]}))
				h.Equal(t, name+", with "+r.Why, string(r.Status), s.want)
				time.Sleep(11 * time.Minute)
			}
		})
	}
}
