package pki

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Kind is what to look for in a file.
type Kind uint8

// The kinds. Each is also the tag of its field in a SignedData (RFC 5652, section 5.1).
const (
	Certificates Kind = 0
	CRLs         Kind = 1
)

func (k Kind) labels() []string {
	if k == CRLs {
		return []string{"X509 CRL"}
	}
	return []string{"CERTIFICATE", "X509 CERTIFICATE"}
}

var (
	errNotDER = errors.New("it is cut short, or encoded in BER where DER is required")
	errMixed  = errors.New("it mixes PEM and DER: convert each part to PEM, and join them again")
	errPKCS12 = errors.New("it is a PKCS #12 file: take its certificates out with openssl pkcs12 -nokeys")
)

// ReadCertificates returns the certificates in a file: PEM, DER or PKCS #7. Keys in the file are passed over.
func ReadCertificates(data []byte) ([]*x509.Certificate, error) {
	elements, err := Unpack(data, Certificates)
	if err != nil {
		return nil, err
	}
	var certs []*x509.Certificate
	for n, der := range elements {
		cert, err := ParseCertificate(der)
		if err != nil && len(elements) > 1 {
			err = fmt.Errorf("certificate %d: %w", n+1, err)
		}
		if err != nil {
			return nil, err
		}
		certs = append(certs, cert)
	}
	if len(certs) == 0 {
		return nil, ErrNoCertificate
	}
	return certs, nil
}

// Unpack returns the DER of each certificate, or of each CRL, in a file: PEM, DER or PKCS #7.
// What it finds in DER keeps using data.
func Unpack(data []byte, kind Kind) (elements [][]byte, err error) {
	// No text starts with a SEQUENCE's tag and a long length. A short one must span the whole file.
	if len(data) > 2 && data[0] == byte(asn1.SEQUENCE) && (data[1] >= 0x80 && data[1] <= 0x84 || int(data[1]) == len(data)-2) {
		return unpackDER(data, kind)
	}
	for block, err := range Blocks(data) {
		if err != nil {
			return nil, err
		}
		var more [][]byte
		switch {
		case slices.Contains(kind.labels(), block.Type):
			more, err = split(block.Bytes)
		case block.Type == "PKCS7" || block.Type == "CMS" || block.Type == "PKCS #7 SIGNED DATA":
			more, err = unpackDER(block.Bytes, kind)
		case block.Type == "TRUSTED CERTIFICATE" && kind == Certificates:
			// OpenSSL's trust settings follow the certificate.
			more, err = split(block.Bytes)
			more = more[:min(len(more), 1)]
		}
		if err != nil {
			return nil, err
		}
		elements = append(elements, more...)
	}
	if len(elements) > 0 && containsSignedDER(data) {
		return nil, errMixed
	}
	return elements, nil
}

// containsSignedDER reports whether a certificate or a CRL in DER stands anywhere in data:
// a SEQUENCE of two SEQUENCEs and a BIT STRING. Its length takes a byte that text does not have there.
func containsSignedDER(data []byte) bool {
	if utf8.Valid(data) {
		return false
	}
	for n := 1; n < len(data); n++ {
		if data[n] < 0x80 {
			continue
		}
		s := cryptobyte.String(data[n-1:])
		if s.ReadASN1(&s, asn1.SEQUENCE) && s.SkipASN1(asn1.SEQUENCE) && s.SkipASN1(asn1.SEQUENCE) && s.SkipASN1(asn1.BIT_STRING) {
			return true
		}
	}
	return false
}

func unpackDER(data []byte, kind Kind) ([][]byte, error) {
	s := cryptobyte.String(data)
	switch {
	case !s.ReadASN1(&s, asn1.SEQUENCE):
		return nil, errNotDER
	case s.PeekASN1Tag(asn1.SEQUENCE):
		return split(data)
	case bytes.HasPrefix(s, []byte{byte(asn1.INTEGER), 1, 3}):
		return nil, errPKCS12
	}
	var fields [2]cryptobyte.String
	signedData := s.SkipASN1(asn1.OBJECT_IDENTIFIER) && s.ReadASN1(&s, Explicit(0)) && s.ReadASN1(&s, asn1.SEQUENCE) &&
		s.SkipASN1(asn1.INTEGER) && s.SkipASN1(asn1.SET) && s.SkipASN1(asn1.SEQUENCE) &&
		s.ReadOptionalASN1(&fields[Certificates], nil, Explicit(0)) && s.ReadOptionalASN1(&fields[CRLs], nil, Explicit(1))
	if !signedData {
		return nil, nil
	}
	return split(fields[kind])
}

// split returns the SEQUENCEs that follow each other in s. A line end or padding may follow the last.
func split(s cryptobyte.String) (elements [][]byte, err error) {
	for len(bytes.TrimLeft(s, "\x00\x1a \t\r\n")) > 0 {
		if len(elements) > 0 && !s.PeekASN1Tag(asn1.SEQUENCE) {
			return nil, errors.New("other data follows its DER")
		}
		var element cryptobyte.String
		if !s.ReadASN1Element(&element, asn1.SEQUENCE) {
			return nil, errNotDER
		}
		elements = append(elements, element)
	}
	return elements, nil
}
