package ocspmsg

import (
	"crypto/x509"
	"crypto/x509/pkix"
	encasn1 "encoding/asn1"
	"errors"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
)

const (
	oidBasicResponse = "1.3.6.1.5.5.7.48.1.1"
	maxEmbedded      = 8
)

var errMalformed = errors.New("not an OCSP response")

// response is a BasicOCSPResponse that has not been verified.
type response struct {
	signed, algorithm, signature []byte

	responderName, responderKey []byte // one of them is set
	singles                     []single
	extensions                  []pkix.Extension
	embedded                    []*x509.Certificate
}

type single struct {
	id                     CertID
	status                 int // ocsp.Good, ocsp.Revoked or ocsp.Unknown
	revokedAt              time.Time
	reason                 int
	thisUpdate, nextUpdate time.Time
	extensions             []pkix.Extension
}

// parseResponse returns an ocsp.ResponseError for a response that is not "successful".
func parseResponse(der []byte) (*response, error) {
	in := cryptobyte.String(der)
	var outer, typed, basic, data cryptobyte.String
	var status int
	if !in.ReadASN1(&outer, asn1.SEQUENCE) || !in.Empty() || !outer.ReadASN1Enum(&status) {
		return nil, errMalformed
	}
	if status != int(ocsp.Success) {
		return nil, ocsp.ResponseError{Status: ocsp.ResponseStatus(status)}
	}
	r := new(response)
	var kind encasn1.ObjectIdentifier
	ok := outer.ReadASN1(&typed, pki.Explicit(0)) && outer.Empty() && typed.ReadASN1(&typed, asn1.SEQUENCE) &&
		typed.ReadASN1ObjectIdentifier(&kind) && kind.String() == oidBasicResponse &&
		typed.ReadASN1(&basic, asn1.OCTET_STRING) && basic.ReadASN1(&basic, asn1.SEQUENCE) &&
		basic.ReadASN1Element(&data, asn1.SEQUENCE) &&
		basic.ReadASN1Element((*cryptobyte.String)(&r.algorithm), asn1.SEQUENCE) &&
		basic.ReadASN1BitStringAsBytes(&r.signature) && r.readEmbedded(&basic) && basic.Empty()
	if r.signed = data; !ok || !r.readData(data) {
		return nil, errMalformed
	}
	return r, nil
}

func (r *response) readEmbedded(s *cryptobyte.String) bool {
	var list cryptobyte.String
	var present bool
	if !s.ReadOptionalASN1(&list, &present, pki.Explicit(0)) || present && !list.ReadASN1(&list, asn1.SEQUENCE) {
		return false
	}
	for !list.Empty() {
		var der cryptobyte.String
		if !list.ReadASN1Element(&der, asn1.SEQUENCE) {
			return false
		}
		// One that does not parse can only be a bystander.
		if cert, err := pki.ParseCertificate(der); err == nil && len(r.embedded) < maxEmbedded {
			r.embedded = append(r.embedded, cert)
		}
	}
	return true
}

func (r *response) readData(s cryptobyte.String) bool {
	var version int
	var id, list cryptobyte.String
	var tag asn1.Tag
	if !s.ReadASN1(&s, asn1.SEQUENCE) || !s.ReadOptionalASN1Integer(&version, pki.Explicit(0), 0) || version != 0 ||
		!s.ReadAnyASN1(&id, &tag) {
		return false
	}
	if tag == pki.Explicit(1) {
		r.responderName = id
	} else if tag != pki.Explicit(2) || !id.ReadASN1Bytes(&r.responderKey, asn1.OCTET_STRING) {
		return false
	}
	var producedAt time.Time
	if !pki.ReadTime(&s, &producedAt) || !s.ReadASN1(&list, asn1.SEQUENCE) {
		return false
	}
	for !list.Empty() {
		var one single
		if !one.read(&list) {
			return false
		}
		r.singles = append(r.singles, one)
	}
	return pki.ReadTaggedExtensions(&s, 1, &r.extensions) && s.Empty()
}

func (one *single) read(list *cryptobyte.String) bool {
	var s, status, optional cryptobyte.String
	var tag asn1.Tag
	var present bool
	if !list.ReadASN1(&s, asn1.SEQUENCE) || !one.id.read(&s) || !s.ReadAnyASN1(&status, &tag) {
		return false
	}
	switch tag {
	case asn1.Tag(0).ContextSpecific():
		one.status = ocsp.Good
	case pki.Explicit(1):
		one.status = ocsp.Revoked
		if !pki.ReadTime(&status, &one.revokedAt) || !status.ReadOptionalASN1(&optional, &present, pki.Explicit(0)) ||
			present && !optional.ReadASN1Enum(&one.reason) {
			return false
		}
	case asn1.Tag(2).ContextSpecific():
		one.status = ocsp.Unknown
	default:
		return false
	}
	return status.Empty() && pki.ReadTime(&s, &one.thisUpdate) &&
		s.ReadOptionalASN1(&optional, &present, pki.Explicit(0)) && (!present || pki.ReadTime(&optional, &one.nextUpdate)) &&
		pki.ReadTaggedExtensions(&s, 1, &one.extensions) && s.Empty()
}
