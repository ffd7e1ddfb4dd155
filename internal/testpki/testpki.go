// Package testpki makes certificates and OCSP responses for tests, benchmarks and the demo.
// It panics on failure: nothing that it does can fail for a reason other than a bug.
package testpki

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"math/big"
	"net"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
)

// Must returns v, and panics if there is an error.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Identity is a certificate with its key.
type Identity struct {
	Cert *x509.Certificate
	Key  crypto.Signer
}

// Edit changes a certificate before it is signed.
type Edit func(*x509.Certificate)

// NewKey returns a P-256 key.
func NewKey() crypto.Signer { return Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

// AsCA makes a certificate a CA's.
func AsCA(c *x509.Certificate) {
	c.IsCA, c.KeyUsage = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign|x509.KeyUsageDigitalSignature
	c.ExtKeyUsage, c.DNSNames, c.IPAddresses = nil, nil, nil
	c.NotAfter = c.NotBefore.AddDate(10, 0, 0)
}

// AsDelegate makes a certificate an OCSP signer's.
func AsDelegate(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning} }

// WithOCSP names responders.
func WithOCSP(urls ...string) Edit { return func(c *x509.Certificate) { c.OCSPServer = urls } }

// NewRoot returns a self-signed CA.
func NewRoot(name string, edits ...Edit) *Identity { return NewRootWithKey(name, NewKey(), edits...) }

// NewRootWithKey is NewRoot for a key of the caller's choice.
func NewRootWithKey(name string, key crypto.Signer, edits ...Edit) *Identity {
	return &Identity{(&Identity{Key: key}).Certify(name, key.Public(), append([]Edit{AsCA}, edits...)...), key}
}

// Issue returns a certificate, with a new key, that is valid for name and for loopback.
func (id *Identity) Issue(name string, edits ...Edit) *Identity {
	key := NewKey()
	return &Identity{id.Certify(name, key.Public(), edits...), key}
}

// Certify is Issue for a key of the caller's choice.
func (id *Identity) Certify(name string, key crypto.PublicKey, edits ...Edit) *x509.Certificate {
	now := time.Now()
	c := &x509.Certificate{
		SerialNumber: Must(rand.Int(rand.Reader, new(big.Int).Lsh(big.NewInt(1), 100))),
		Subject:      pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		NotBefore: now.Add(-time.Hour), NotAfter: now.AddDate(0, 0, 90), BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, edit := range edits {
		edit(c)
	}
	return Must(pki.ParseCertificate(Must(x509.CreateCertificate(rand.Reader, c, cmp.Or(id.Cert, c), key, id.Key))))
}

// CertPEM returns the certificate in PEM.
func (id *Identity) CertPEM() []byte { return pki.EncodeCertificates(id.Cert) }

// KeyPEM returns the key in PEM.
func (id *Identity) KeyPEM() []byte { return Must(pki.EncodeKey(id.Key)) }

// Pool returns a pool that trusts the certificate.
func (id *Identity) Pool() *x509.CertPool { return pki.Pool(id.Cert) }

// TLS returns a server configuration that presents the certificate.
func (id *Identity) TLS() *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{id.Cert.Raw}, PrivateKey: id.Key}}}
}

// Respond signs an OCSP response about one of issuer's certificates. A signer other than the issuer is embedded.
// Times that are not set make it valid from a minute ago, for a day.
func (id *Identity) Respond(issuer *x509.Certificate, r ocsp.Response) []byte {
	if r.ThisUpdate.IsZero() {
		r.ThisUpdate = time.Now().Add(-time.Minute)
		r.NextUpdate = r.ThisUpdate.Add(24 * time.Hour)
	}
	if r.Status == ocsp.Revoked && r.RevokedAt.IsZero() {
		r.RevokedAt = r.ThisUpdate
	}
	if r.Certificate == nil && !id.Cert.Equal(issuer) {
		r.Certificate = id.Cert
	}
	return Must(ocsp.CreateResponse(issuer, id.Cert, r, id.Key))
}

// WithCRL names distribution points.
func WithCRL(urls ...string) Edit {
	return func(c *x509.Certificate) { c.CRLDistributionPoints = urls }
}

// CRL signs a list. Times that are not set make it valid from a minute ago, for a day, and its number is 1.
func (id *Identity) CRL(l x509.RevocationList) []byte {
	l.Number, l.ThisUpdate = cmp.Or(l.Number, big.NewInt(1)), cmp.Or(l.ThisUpdate, time.Now().Add(-time.Minute))
	l.NextUpdate = cmp.Or(l.NextUpdate, l.ThisUpdate.Add(24*time.Hour))
	signer := *id.Cert
	if signer.KeyUsage = x509.KeyUsageCRLSign; signer.SubjectKeyId == nil {
		signer.SubjectKeyId = []byte{1}
	}
	return Must(x509.CreateRevocationList(rand.Reader, &l, &signer, id.Key))
}

// Listing is the entries of a list that has these certificates, for one reason.
func Listing(reason int, certs ...*x509.Certificate) (entries []x509.RevocationListEntry) {
	for _, c := range certs {
		entries = append(entries, x509.RevocationListEntry{SerialNumber: c.SerialNumber, RevocationTime: time.Now().Add(-time.Hour), ReasonCode: reason})
	}
	return entries
}
