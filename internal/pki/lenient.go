package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"crypto/x509/pkix"
	encasn1 "encoding/asn1"
	"fmt"
	"math/big"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// ParseCertificate reads one certificate in DER. It also reads those that OpenSSL takes and crypto/x509 refuses:
// with a negative serial, an odd string in a name, a key of a rare kind, or an extension in a rare form.
func ParseCertificate(der []byte) (*x509.Certificate, error) {
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		parts, ok := splitCertificate(der)
		if !ok {
			return nil, err
		}
		if cert, err = parts.parse(); err != nil {
			return nil, err
		}
	}
	if cert.PublicKey == nil {
		cert.PublicKey, cert.PublicKeyAlgorithm = parseRareKey(cert.RawSubjectPublicKeyInfo)
	}
	return cert, nil
}

// certificateParts are a certificate's fields, most of them as whole DER elements.
type certificateParts struct {
	raw, signed, algorithm, signature       cryptobyte.String
	version, issuer, validity, subject, key cryptobyte.String
	serial                                  *big.Int
	extensions                              []pkix.Extension
}

func splitCertificate(der cryptobyte.String) (p certificateParts, ok bool) {
	p.raw, p.serial = der, new(big.Int)
	var outer, inner cryptobyte.String
	if !der.ReadASN1(&outer, asn1.SEQUENCE) || !der.Empty() ||
		!outer.ReadASN1Element(&p.signed, asn1.SEQUENCE) ||
		!outer.ReadASN1Element(&p.algorithm, asn1.SEQUENCE) ||
		!outer.ReadASN1Element(&p.signature, asn1.BIT_STRING) {
		return p, false
	}
	s := p.signed
	ok = s.ReadASN1(&s, asn1.SEQUENCE) &&
		(!s.PeekASN1Tag(Explicit(0)) || s.ReadASN1Element(&p.version, Explicit(0))) &&
		s.ReadASN1Integer(p.serial) &&
		s.ReadASN1Element(&inner, asn1.SEQUENCE) && slices.Equal(inner, p.algorithm) &&
		s.ReadASN1Element(&p.issuer, asn1.SEQUENCE) &&
		s.ReadASN1Element(&p.validity, asn1.SEQUENCE) &&
		s.ReadASN1Element(&p.subject, asn1.SEQUENCE) &&
		s.ReadASN1Element(&p.key, asn1.SEQUENCE) &&
		s.SkipOptionalASN1(asn1.Tag(1).ContextSpecific()) && s.SkipOptionalASN1(asn1.Tag(2).ContextSpecific()) &&
		ReadTaggedExtensions(&s, 3, &p.extensions)
	return p, ok
}

// parse has crypto/x509 read a stand-in without the parts that it refuses, and then puts the real parts back.
func (p certificateParts) parse() (*x509.Certificate, error) {
	standIn := p
	standIn.issuer, standIn.subject = nameInUTF8(p.issuer), nameInUTF8(p.subject)
	if _, err := x509.ParsePKIXPublicKey(p.key); err != nil {
		standIn.key = []byte("\x30\x08\x30\x03\x06\x01\x00\x03\x01\x00") // of no known algorithm
	}
	if _, err := standIn.parseWith(nil); err != nil {
		return nil, err
	}
	var readable []pkix.Extension
	var unread []encasn1.ObjectIdentifier
	seen := map[string]bool{}
	for _, e := range p.extensions {
		id := e.Id.String()
		_, err := standIn.parseWith([]pkix.Extension{e})
		if err != nil && e.Critical {
			// crypto/x509 refuses key identifiers and information access that are marked critical.
			e.Critical = false
			_, err = standIn.parseWith([]pkix.Extension{e})
			e.Critical = err != nil
		}
		switch {
		case seen[id] && (grantsAuthority(id) || id == oidDistributionPoints):
			return nil, fmt.Errorf("its extension %s is there twice", id)
		case err != nil && grantsAuthority(id):
			return nil, err
		case err == nil && !seen[id]:
			readable = append(readable, e)
		case e.Critical && id != oidDistributionPoints:
			unread = append(unread, e.Id)
		}
		seen[id] = true
	}
	cert, err := standIn.parseWith(readable)
	if err != nil {
		return nil, err
	}
	cert.Raw, cert.RawTBSCertificate, cert.SerialNumber, cert.Extensions = p.raw, p.signed, p.serial, p.extensions
	cert.RawIssuer, cert.RawSubject, cert.RawSubjectPublicKeyInfo = p.issuer, p.subject, p.key
	cert.UnhandledCriticalExtensions = append(cert.UnhandledCriticalExtensions, unread...)
	return cert, nil
}

const oidDistributionPoints = "2.5.29.31" // package crl reads all their forms itself

// grantsAuthority is true of key usage and basic constraints, whose absence could allow what they forbid.
func grantsAuthority(oid string) bool { return oid == "2.5.29.15" || oid == "2.5.29.19" }

// parseWith encodes the parts with the serial 1 and these extensions, and has crypto/x509 read that.
func (p certificateParts) parseWith(extensions []pkix.Extension) (*x509.Certificate, error) {
	encoded, err := encasn1.Marshal(extensions)
	if err != nil {
		return nil, err
	}
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddBytes(p.version)
			b.AddASN1Int64(1)
			b.AddBytes(slices.Concat(p.algorithm, p.issuer, p.validity, p.subject, p.key))
			b.AddASN1(Explicit(3), func(b *cryptobyte.Builder) { b.AddBytes(encoded) })
		})
		b.AddBytes(p.algorithm)
		b.AddBytes(p.signature)
	})
	return x509.ParseCertificate(b.BytesOrPanic())
}

// nameInUTF8 writes each of a name's values as a UTF8String.
func nameInUTF8(der []byte) []byte {
	name, ok := readName(der)
	if !ok {
		return der
	}
	var b cryptobyte.Builder
	add := func(b *cryptobyte.Builder, a attribute) {
		value, isText := a.text()
		if !isText {
			value = fmt.Sprintf("#%x", a.value)
		}
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddBytes(a.id)
			b.AddASN1(asn1.UTF8String, func(b *cryptobyte.Builder) { b.AddBytes([]byte(value)) })
		})
	}
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		for _, set := range name {
			b.AddASN1(asn1.SET, func(b *cryptobyte.Builder) {
				for _, a := range set {
					add(b, a)
				}
			})
		}
	})
	return b.BytesOrPanic()
}

// keyInfo is a SubjectPublicKeyInfo.
type keyInfo struct {
	Algorithm pkix.AlgorithmIdentifier
	Key       encasn1.BitString
}

// kind is the identifier of the key's curve if it names one, and else of its algorithm.
func (k keyInfo) kind() string {
	var curve encasn1.ObjectIdentifier
	if _, err := encasn1.Unmarshal(k.Algorithm.Parameters.FullBytes, &curve); err == nil {
		return curve.String()
	}
	return k.Algorithm.Algorithm.String()
}

// parseRareKey reads an RSA key that is marked for PSS or lacks its parameters, and a compressed ECDSA key.
func parseRareKey(spki []byte) (crypto.PublicKey, x509.PublicKeyAlgorithm) {
	var info keyInfo
	if _, err := encasn1.Unmarshal(spki, &info); err != nil {
		return nil, x509.UnknownPublicKeyAlgorithm
	}
	curves := map[string]elliptic.Curve{"1.2.840.10045.3.1.7": elliptic.P256(), "1.3.132.0.34": elliptic.P384(), "1.3.132.0.35": elliptic.P521()}
	switch kind := info.kind(); {
	case kind == oidPSS || kind == "1.2.840.113549.1.1.1":
		if key, err := x509.ParsePKCS1PublicKey(info.Key.Bytes); err == nil {
			return key, x509.RSA
		}
	case curves[kind] != nil:
		if x, y := elliptic.UnmarshalCompressed(curves[kind], info.Key.Bytes); x != nil {
			size := len(info.Key.Bytes) - 1
			point := slices.Concat([]byte{4}, x.FillBytes(make([]byte, size)), y.FillBytes(make([]byte, size)))
			if key, err := ecdsa.ParseUncompressedPublicKey(curves[kind], point); err == nil {
				return key, x509.ECDSA
			}
		}
	}
	return nil, x509.UnknownPublicKeyAlgorithm
}
