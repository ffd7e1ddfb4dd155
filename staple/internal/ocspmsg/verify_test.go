package ocspmsg

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

func TestVerify(t *testing.T) {
	ca, other, now := testpki.NewRoot("ca"), testpki.NewRoot("other"), time.Now()
	leaf := ca.Issue("leaf")
	good := ocsp.Response{SerialNumber: leaf.Cert.SerialNumber}
	timed := func(from, to time.Duration) []byte {
		r := good
		r.ThisUpdate, r.NextUpdate = now.Add(from), now.Add(to)
		return ca.Respond(ca.Cert, r)
	}
	delegate := func(edit testpki.Edit) []byte { return ca.Issue("d", testpki.AsDelegate, edit).Respond(ca.Cert, good) }
	with := func(edit func(*ocsp.Response)) []byte {
		r := good
		edit(&r)
		return ca.Respond(ca.Cert, r)
	}
	flipped := ca.Respond(ca.Cert, good)
	flipped[len(flipped)-5] ^= 1
	for name, test := range map[string]struct {
		der  []byte
		want string
	}{
		"issuer":              {ca.Respond(ca.Cert, good), ""},
		"issuer embedded":     {with(func(r *ocsp.Response) { r.Certificate = ca.Cert }), ""},
		"under SHA-512":       {with(func(r *ocsp.Response) { r.IssuerHash = crypto.SHA512 }), ""},
		"delegate":            {delegate(func(*x509.Certificate) {}), ""},
		"4 minutes early":     {timed(4*time.Minute, time.Hour), ""},
		"4 minutes late":      {timed(-time.Hour, -4*time.Minute), ""},
		"6 minutes early":     {timed(6*time.Minute, time.Hour), "clock"},
		"6 minutes late":      {timed(-time.Hour, -6*time.Minute), "expired"},
		"backwards":           {timed(time.Minute, -time.Minute), "before its thisUpdate"},
		"old and open-ended":  {with(func(r *ocsp.Response) { r.ThisUpdate = now.Add(-2 * time.Hour) }), "expired"},
		"other serial":        {with(func(r *ocsp.Response) { r.SerialNumber = big.NewInt(1) }), "another certificate"},
		"other issuer's name": {ca.Respond(testpki.NewRootWithKey("renamed", ca.Key).Cert, good), "another certificate"},
		"other issuer's key":  {ca.Respond(testpki.NewRoot("ca").Cert, good), "another certificate"},
		"bad signature":       {flipped, "signature is wrong"},
		"the leaf itself":     {leaf.Respond(ca.Cert, good), "OCSPSigning"},
		"any usage":           {delegate(func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageAny} }), "OCSPSigning"},
		"expired delegate":    {delegate(func(c *x509.Certificate) { c.NotAfter = now.Add(-time.Minute) }), "signer is valid from"},
		"future delegate":     {delegate(func(c *x509.Certificate) { c.NotBefore = now.Add(time.Hour) }), "signer is valid from"},
		"other CA's delegate": {other.Issue("d", testpki.AsDelegate).Respond(ca.Cert, good), "another CA"},
		"the issuer's twin":   {testpki.NewRoot("ca").Respond(ca.Cert, good), "another CA"},
		"critical extension":  {with(func(r *ocsp.Response) { r.ExtraExtensions = []pkix.Extension{{Id: []int{1, 2, 3}, Critical: true}} }), "critical"},
		"tryLater":            {ocsp.TryLaterErrorResponse, "try later"},
		"junk after":          {append(ca.Respond(ca.Cert, good), 0), "not an OCSP response"},
		"nothing":             {nil, "not an OCSP response"},
	} {
		t.Run(name, func(t *testing.T) {
			a, err := Verify(test.der, NewCertID(crypto.SHA1, ca.Cert, leaf.Cert.SerialNumber), ca.Cert, now)
			if test.want != "" {
				h.Fails(t, err, test.want)
				return
			}
			h.Check(t, err)
			h.Equal(t, "status", a.Status, ocsp.Good)
		})
	}

	soon := now.Add(time.Hour).Truncate(time.Second)
	a, err := Verify(delegate(func(c *x509.Certificate) { c.NotAfter = soon }), NewCertID(crypto.SHA1, ca.Cert, leaf.Cert.SerialNumber), ca.Cert, now)
	h.Check(t, err)
	h.Equal(t, "ends with its signer", a.Expires.Equal(soon), true)
}

func TestWhatOpenSSLSigns(t *testing.T) {
	openssl := h.Need(t, "openssl")
	_, ed, _ := ed25519.GenerateKey(nil)
	rsaKey := testpki.Must(rsa.GenerateKey(rand.Reader, 2048))
	for name, test := range map[string]struct {
		key  crypto.Signer
		args []string
	}{
		"responder id by key": {testpki.NewKey(), []string{"-resp_key_id", "-resp_no_certs"}},
		"RSA with SHA-512":    {rsaKey, []string{"-rmd", "sha512"}},
		"RSA-PSS":             {rsaKey, []string{"-rsigopt", "rsa_padding_mode:pss"}},
		"Ed25519":             {ed, nil},
		"several embedded":    {testpki.NewKey(), []string{"-rother", "others.pem"}},
	} {
		t.Run(name, func(t *testing.T) {
			dir, ca := t.TempDir(), testpki.NewRootWithKey("ca", test.key)
			h.Write(t, filepath.Join(dir, "ca.pem"), append(ca.CertPEM(), ca.KeyPEM()...))
			h.Write(t, filepath.Join(dir, "others.pem"), pki.EncodeCertificates(ca.Issue("a").Cert, ca.Issue("b").Cert))
			h.Write(t, filepath.Join(dir, "index.txt"), "V\t400101000000Z\t\t81\tunknown\t/CN=a\nR\t400101000000Z\t250101000000Z,keyCompromise\t82\tunknown\t/CN=b\n")
			for _, args := range [][]string{
				{"-issuer", "ca.pem", "-serial", "0x81", "-serial", "0x82", "-serial", "0x83", "-reqout", "request"},
				append([]string{"-index", "index.txt", "-CA", "ca.pem", "-rsigner", "ca.pem", "-ndays", "1", "-reqin", "request", "-respout", "response"}, test.args...),
			} {
				h.StartIn(t, dir, openssl, append([]string{"ocsp"}, args...)...).Expect(0)
			}
			for serial, want := range map[int64]string{0x81: "0 0", 0x82: "1 1", 0x83: "2 0"} {
				a, err := Verify(h.Read(t, filepath.Join(dir, "response")), NewCertID(crypto.SHA1, ca.Cert, big.NewInt(serial)), ca.Cert, time.Now())
				h.Check(t, err)
				h.Equal(t, "status and reason", fmt.Sprint(a.Status, a.Reason), want)
			}
		})
	}
}

func TestWorstOfSeveralStatusesCounts(t *testing.T) {
	ca := testpki.NewRoot("ca").Cert
	id := NewCertID(crypto.SHA1, ca, big.NewInt(1))
	worsening := []single{{id: id, status: ocsp.Good}, {id: id, status: ocsp.Unknown}, {id: id, status: ocsp.Revoked, reason: ocsp.CertificateHold}, {id: id, status: ocsp.Revoked}}
	for i, a := range worsening {
		for j, b := range worsening {
			got, want := (&response{singles: []single{a, b}}).about(id, ca), worsening[max(i, j)]
			h.Equal(t, fmt.Sprint(i, " and ", j), fmt.Sprint(got.status, got.reason), fmt.Sprint(want.status, want.reason))
		}
	}
}

func FuzzVerify(f *testing.F) {
	ca := testpki.NewRoot("ca")
	revoked := ocsp.Response{SerialNumber: big.NewInt(7), Status: ocsp.Revoked}
	f.Add(ca.Respond(ca.Cert, revoked))
	f.Add(ca.Issue("d", testpki.AsDelegate).Respond(ca.Cert, revoked))
	f.Fuzz(func(t *testing.T, der []byte) {
		if a, err := Verify(der, NewCertID(crypto.SHA1, ca.Cert, big.NewInt(7)), ca.Cert, time.Now()); err == nil {
			h.Equal(t, "the only status that was ever signed", a.Status, ocsp.Revoked)
		}
	})
}
