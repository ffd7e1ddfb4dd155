// Package ocspmsg reads, writes and verifies OCSP messages (RFC 6960). It exists because x/crypto/ocsp
// leaves the issuer hashes, the delegate's authority and all times unchecked, and does not expose
// what checking them needs.
package ocspmsg

import (
	"crypto"
	_ "crypto/sha1" // CertIDs and responder ids
	_ "crypto/sha256"
	_ "crypto/sha512"
	"crypto/x509"
	"math/big"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
)

// CertID names a certificate by its issuer and serial number. It is comparable.
type CertID struct {
	Hash     crypto.Hash // 0 if the algorithm is unknown
	NameHash string
	KeyHash  string
	Serial   string // the content of the DER INTEGER
}

// NewCertID returns the id, under hash, of the certificate that issuer gave this serial.
func NewCertID(hash crypto.Hash, issuer *x509.Certificate, serial *big.Int) CertID {
	var b cryptobyte.Builder
	b.AddASN1BigInt(serial)
	var content cryptobyte.String
	der := cryptobyte.String(b.BytesOrPanic())
	der.ReadASN1(&content, asn1.INTEGER)
	return CertID{hash, sum(hash, issuer.RawSubject), sum(hash, pki.PublicKeyBits(issuer.RawSubjectPublicKeyInfo)), string(content)}
}

// Under returns the id of the same certificate under another hash.
func (id CertID) Under(hash crypto.Hash, issuer *x509.Certificate) CertID {
	other := NewCertID(hash, issuer, new(big.Int))
	other.Serial = id.Serial
	return other
}

// SerialNumber returns the serial as a number. One that is negative, which no certificate may have, is not told apart.
func (id CertID) SerialNumber() *big.Int { return new(big.Int).SetBytes([]byte(id.Serial)) }

func sum(hash crypto.Hash, data []byte) string {
	h := hash.New()
	h.Write(data)
	return string(h.Sum(nil))
}

func (id *CertID) read(s *cryptobyte.String) bool {
	var seq, algorithm, oid, name, key, serial cryptobyte.String
	if !s.ReadASN1(&seq, asn1.SEQUENCE) || !seq.ReadASN1(&algorithm, asn1.SEQUENCE) || !algorithm.ReadASN1(&oid, asn1.OBJECT_IDENTIFIER) ||
		!seq.ReadASN1(&name, asn1.OCTET_STRING) || !seq.ReadASN1(&key, asn1.OCTET_STRING) ||
		!seq.ReadASN1(&serial, asn1.INTEGER) || !seq.Empty() || len(serial) == 0 {
		return false
	}
	// A padded INTEGER would make one certificate look like another that has never been revoked.
	if len(serial) > 1 && (serial[0] == 0 && serial[1] < 0x80 || serial[0] == 0xff && serial[1] >= 0x80) {
		return false
	}
	*id = CertID{pki.HashByOID(oid), string(name), string(key), string(serial)}
	return true
}

func (id CertID) write(b *cryptobyte.Builder) {
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1ObjectIdentifier(pki.HashOID(id.Hash))
			b.AddASN1NULL()
		})
		b.AddASN1OctetString([]byte(id.NameHash))
		b.AddASN1OctetString([]byte(id.KeyHash))
		b.AddASN1(asn1.INTEGER, func(b *cryptobyte.Builder) { b.AddBytes([]byte(id.Serial)) })
	})
}
