package pki

import (
	"crypto/x509/pkix"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Explicit is the tag of the explicitly tagged field [n].
func Explicit(n uint8) asn1.Tag { return asn1.Tag(n).Constructed().ContextSpecific() }

// ReadTime reads a UTCTime or a GeneralizedTime, without allocating in the forms of RFC 5280.
// Fractions of a second, which some responders send, are allowed.
func ReadTime(s *cryptobyte.String, out *time.Time) bool {
	var raw cryptobyte.String
	var tag asn1.Tag
	if !s.ReadAnyASN1(&raw, &tag) || tag != asn1.UTCTime && tag != asn1.GeneralizedTime {
		return false
	}
	var buffer [32]byte
	full := buffer[:0]
	if tag == asn1.UTCTime && len(raw) > 0 {
		if full = append(full, "20"...); raw[0] >= '5' {
			copy(full, "19")
		}
	}
	t, err := time.Parse("20060102150405Z0700", string(append(full, raw...)))
	*out = t.UTC()
	return err == nil
}

// The extensions that OCSP responses and CRLs share.
const (
	OIDNextPublish    = "1.3.6.1.4.1.311.21.4" // Microsoft's: when the next one is due, well before this one expires
	OIDInvalidityDate = "2.5.29.24"
)

// TimeIn reads an extension whose value is a time. It is zero if the value is something else.
func TimeIn(value []byte) (t time.Time) {
	if s := cryptobyte.String(value); !ReadTime(&s, &t) {
		return time.Time{}
	}
	return t
}

// ReadBoolean takes any byte but zero for true, as BER and OpenSSL do.
func ReadBoolean(s *cryptobyte.String, out *bool) bool {
	var raw cryptobyte.String
	if !s.ReadASN1(&raw, asn1.BOOLEAN) || len(raw) != 1 {
		return false
	}
	*out = raw[0] != 0
	return true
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
			ext.PeekASN1Tag(asn1.BOOLEAN) && !ReadBoolean(&ext, &e.Critical) ||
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
	return !s.PeekASN1Tag(Explicit(n)) || s.ReadASN1(&inner, Explicit(n)) && ReadExtensions(&inner, out) && inner.Empty()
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
