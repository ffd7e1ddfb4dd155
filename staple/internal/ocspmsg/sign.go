package ocspmsg

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	encasn1 "encoding/asn1"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
)

// Signer signs responses.
type Signer struct {
	key       crypto.Signer
	algorithm pki.Algorithm
	keyHash   []byte
	embedded  []byte
}

// NewSigner signs with cert's key. If embed is set, cert goes along with each response, as a delegate's must,
// and after it any issuers.
func NewSigner(cert *x509.Certificate, key crypto.Signer, embed bool, issuers ...*x509.Certificate) (*Signer, error) {
	algorithm, err := pki.AlgorithmFor(cert.PublicKey)
	if err != nil {
		return nil, err
	}
	s := &Signer{key: key, algorithm: algorithm, keyHash: []byte(sum(crypto.SHA1, pki.PublicKeyBits(cert.RawSubjectPublicKeyInfo)))}
	if embed {
		for _, c := range append([]*x509.Certificate{cert}, issuers...) {
			s.embedded = append(s.embedded, c.Raw...)
		}
	}
	return s, nil
}

// Sign returns a response to req that says what a does. Its nonce is echoed in responseExtensions.
func (s *Signer) Sign(req Request, a *Answer) ([]byte, error) {
	var data cryptobyte.Builder
	data.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(pki.Explicit(2), func(b *cryptobyte.Builder) { b.AddASN1OctetString(s.keyHash) })
		writeTime(b, a.ThisUpdate)
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) { writeSingle(b, req.ID, a) })
		})
		req.writeNonce(b, 1)
	})
	signed, err := data.Bytes()
	if err != nil {
		return nil, err
	}
	signature, err := crypto.SignMessage(s.key, rand.Reader, signed, s.algorithm.Hash)
	if err != nil {
		return nil, err
	}
	basic := func(b *cryptobyte.Builder) {
		b.AddBytes(signed)
		b.AddBytes(s.algorithm.DER)
		b.AddASN1BitString(signature)
		if s.embedded != nil {
			b.AddASN1(pki.Explicit(0), func(b *cryptobyte.Builder) {
				b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) { b.AddBytes(s.embedded) })
			})
		}
	}
	out := cryptobyte.NewBuilder(make([]byte, 0, len(signed)+len(signature)+len(s.embedded)+96))
	out.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1Enum(int64(ocsp.Success))
		b.AddASN1(pki.Explicit(0), func(b *cryptobyte.Builder) {
			b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
				b.AddASN1ObjectIdentifier(encasn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 1})
				b.AddASN1(asn1.OCTET_STRING, func(b *cryptobyte.Builder) { b.AddASN1(asn1.SEQUENCE, basic) })
			})
		})
	})
	return out.Bytes()
}

func writeSingle(b *cryptobyte.Builder, id CertID, a *Answer) {
	id.write(b)
	if a.Status == ocsp.Revoked {
		b.AddASN1(pki.Explicit(1), func(b *cryptobyte.Builder) {
			writeTime(b, a.RevokedAt)
			if a.Reason != ocsp.Unspecified {
				b.AddASN1(pki.Explicit(0), func(b *cryptobyte.Builder) { b.AddASN1Enum(int64(a.Reason)) })
			}
		})
	} else {
		b.AddASN1(asn1.Tag(a.Status).ContextSpecific(), func(*cryptobyte.Builder) {})
	}
	writeTime(b, a.ThisUpdate)
	b.AddASN1(pki.Explicit(0), func(b *cryptobyte.Builder) { writeTime(b, a.Expires) })
	if !a.InvalidAt.IsZero() {
		writeExtension(b, 1, encasn1.ObjectIdentifier{2, 5, 29, 24}, func(b *cryptobyte.Builder) { writeTime(b, a.InvalidAt) })
	}
}

func writeTime(b *cryptobyte.Builder, t time.Time) { b.AddASN1GeneralizedTime(t.UTC()) }
