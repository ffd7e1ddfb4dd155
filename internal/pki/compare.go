package pki

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"math/big"
	"slices"

	"github.com/certloop/certloop/internal/text"
)

// SameKey reports whether two public keys are equal.
func SameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}

// Serial is a certificate's serial number, as Hex writes it.
func Serial(cert *x509.Certificate) string { return Hex(cert.SerialNumber) }

// Hex writes a serial number in lower-case hexadecimal, in whole bytes as OpenSSL does.
func Hex(serial *big.Int) string {
	if serial.Sign() < 0 {
		return "-" + hex.EncodeToString(serial.Bytes())
	}
	return cmp.Or(hex.EncodeToString(serial.Bytes()), "00")
}

// FindIssuer returns the candidate that issued cert, or nil. Of several, it takes the one that is valid longest.
func FindIssuer(cert *x509.Certificate, candidates []*x509.Certificate) (found *x509.Certificate) {
	for _, c := range candidates {
		if (found == nil || c.NotAfter.After(found.NotAfter)) && CheckIssued(cert, c) == nil {
			found = c
		}
	}
	return found
}

// Leaf returns the end of a chain that is in any order: the first certificate that is not a CA's,
// or else the first that has issued none of the others.
func Leaf(certs []*x509.Certificate) *x509.Certificate {
	if i := slices.IndexFunc(certs, func(c *x509.Certificate) bool { return !c.IsCA && !SelfSigned(c) }); i >= 0 {
		return certs[i]
	}
	for _, c := range certs {
		if !slices.ContainsFunc(certs, func(other *x509.Certificate) bool {
			return !other.Equal(c) && SameName(other.RawIssuer, c.RawSubject)
		}) {
			return c
		}
	}
	return certs[0]
}

// Subject names a certificate for a person.
func Subject(cert *x509.Certificate) string {
	if names := Names(cert); cert.Subject.CommonName == "" && len(names) > 0 {
		return text.Line(names[0])
	}
	return text.Line(cmp.Or(cert.Subject.CommonName, cert.Subject.String(), "serial "+Serial(cert)))
}

// Pool returns a pool of these certificates.
func Pool(certs ...*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, c := range certs {
		pool.AddCert(c)
	}
	return pool
}

// MustStapleExtension is the TLS feature "status_request" (RFC 7633).
func MustStapleExtension() pkix.Extension {
	return pkix.Extension{Id: []int{1, 3, 6, 1, 5, 5, 7, 1, 24}, Value: []byte{0x30, 3, 2, 1, 5}}
}

// MustStaple reports whether clients may refuse cert without a staple.
func MustStaple(cert *x509.Certificate) bool {
	feature := MustStapleExtension()
	return slices.ContainsFunc(cert.Extensions, func(e pkix.Extension) bool {
		return e.Id.Equal(feature.Id) && bytes.Contains(e.Value, feature.Value[2:])
	})
}
