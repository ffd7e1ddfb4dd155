package pki

import (
	"crypto/x509/pkix"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Explicit is the tag of the explicitly tagged field [n].
func Explicit(n uint8) asn1.Tag { return asn1.Tag(n).Constructed().ContextSpecific() }

// ReadTime reads a UTCTime or a GeneralizedTime. Fractions of a second, which some responders send, are allowed.
func ReadTime(s *cryptobyte.String, out *time.Time) bool {
	if s.PeekASN1Tag(asn1.UTCTime) {
		return s.ReadASN1UTCTime(out)
	}
	var raw cryptobyte.String
	if !s.ReadASN1(&raw, asn1.GeneralizedTime) {
		return false
	}
	t, err := time.Parse("20060102150405Z0700", string(raw))
	*out = t.UTC()
	return err == nil
}

// ReadExtensions reads a SEQUENCE OF Extension.
func ReadExtensions(s *cryptobyte.String, out *[]pkix.Extension) bool {
	var list cryptobyte.String
	if !s.ReadASN1(&list, asn1.SEQUENCE) {
		return false
	}
	for !list.Empty() {
		var ext cryptobyte.String
		var e pkix.Extension
		if !list.ReadASN1(&ext, asn1.SEQUENCE) || !ext.ReadASN1ObjectIdentifier(&e.Id) ||
			ext.PeekASN1Tag(asn1.BOOLEAN) && !ext.ReadASN1Boolean(&e.Critical) ||
			!ext.ReadASN1Bytes(&e.Value, asn1.OCTET_STRING) || !ext.Empty() {
			return false
		}
		*out = append(*out, e)
	}
	return true
}

// ReadTaggedExtensions reads the optional extensions under the explicit tag [n].
func ReadTaggedExtensions(s *cryptobyte.String, n uint8, out *[]pkix.Extension) bool {
	var inner cryptobyte.String
	var present bool
	return s.ReadOptionalASN1(&inner, &present, Explicit(n)) && (!present || ReadExtensions(&inner, out) && inner.Empty())
}

// PublicKeyBits returns the content of a SubjectPublicKeyInfo's BIT STRING, which OCSP hashes.
func PublicKeyBits(spki []byte) []byte {
	var bits []byte
	s := cryptobyte.String(spki)
	if !s.ReadASN1(&s, asn1.SEQUENCE) || !s.SkipASN1(asn1.SEQUENCE) || !s.ReadASN1BitStringAsBytes(&bits) {
		return nil
	}
	return bits
}
