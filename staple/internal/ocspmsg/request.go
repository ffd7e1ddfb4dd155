package ocspmsg

import (
	"crypto/x509/pkix"
	encasn1 "encoding/asn1"
	"errors"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
)

const maxNonce = 128 // RFC 9654

// Request asks about one certificate.
type Request struct {
	ID    CertID
	Nonce []byte // optional
	// BareNonce means that the nonce is not wrapped in an OCTET STRING of its own. A client compares
	// the extension's bytes, so the response must have the nonce in the same form.
	BareNonce bool
}

// Encode returns the request in DER.
func (r Request) Encode() []byte {
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) { // OCSPRequest
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) { // TBSRequest
			b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) { // requestList
				b.AddASN1(asn1.SEQUENCE, r.ID.write)
			})
			r.writeNonce(b, 2)
		})
	})
	return b.BytesOrPanic()
}

// ParseRequest reads a request about exactly one certificate, under a known hash. A signature on it is ignored.
func ParseRequest(der []byte) (r Request, err error) {
	in := cryptobyte.String(der)
	var outer, tbs, list, one cryptobyte.String
	var extensions []pkix.Extension
	var version int
	if !in.ReadASN1(&outer, asn1.SEQUENCE) || !in.Empty() || !outer.ReadASN1(&tbs, asn1.SEQUENCE) ||
		!outer.SkipOptionalASN1(pki.Explicit(0)) || !outer.Empty() ||
		tbs.PeekASN1Tag(pki.Explicit(0)) && (!tbs.ReadOptionalASN1Integer(&version, pki.Explicit(0), 0) || version != 0) ||
		!tbs.SkipOptionalASN1(pki.Explicit(1)) || !tbs.ReadASN1(&list, asn1.SEQUENCE) ||
		!list.ReadASN1(&one, asn1.SEQUENCE) || !r.ID.read(&one) ||
		!pki.ReadTaggedExtensions(&one, 0, &extensions) || !one.Empty() || !pki.ReadTaggedExtensions(&tbs, 2, &extensions) || !tbs.Empty() {
		return r, errors.New("not an OCSP request")
	}
	if !list.Empty() {
		return r, errors.New("several requests in one")
	}
	if r.ID.Hash == 0 {
		return r, errors.New("unknown hash")
	}
	for _, e := range extensions {
		if e.Id.String() == oidNonce {
			r.Nonce = nonceIn(e)
			r.BareNonce = len(r.Nonce) == len(e.Value)
			if len(r.Nonce) == 0 || len(r.Nonce) > maxNonce {
				return r, errors.New("a nonce must have 1 to 128 bytes")
			}
		} else if e.Critical {
			return r, errors.New("unknown critical extension")
		}
	}
	return r, nil
}

// nonceIn also takes a nonce without its OCTET STRING, as software from before RFC 6960 sends it.
func nonceIn(e pkix.Extension) []byte {
	var nonce []byte
	if s := cryptobyte.String(e.Value); s.ReadASN1Bytes(&nonce, asn1.OCTET_STRING) && s.Empty() {
		return nonce
	}
	return e.Value
}

// writeNonce writes the extensions under the explicit tag [n], if there is a nonce.
func (r Request) writeNonce(b *cryptobyte.Builder, n uint8) {
	if r.Nonce == nil {
		return
	}
	writeExtension(b, n, encasn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 2}, func(b *cryptobyte.Builder) {
		if r.BareNonce {
			b.AddBytes(r.Nonce)
		} else {
			b.AddASN1OctetString(r.Nonce)
		}
	})
}

func writeExtension(b *cryptobyte.Builder, n uint8, id encasn1.ObjectIdentifier, value cryptobyte.BuilderContinuation) {
	b.AddASN1(pki.Explicit(n), func(b *cryptobyte.Builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
				b.AddASN1ObjectIdentifier(id)
				b.AddASN1(asn1.OCTET_STRING, value)
			})
		})
	})
}
