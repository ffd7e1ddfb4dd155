// Package crltest writes CRLs and distribution points in all their forms, for tests, and asks OpenSSL about them.
package crltest

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"math/big"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

func element(class, tag int, compound bool, content ...[]byte) []byte {
	return der(asn1.RawValue{Class: class, Tag: tag, IsCompound: compound, Bytes: bytes.Join(content, nil)})
}

func der[T any](v T) []byte { return testpki.Must(asn1.Marshal(v)) }

func sequence(content ...[]byte) []byte {
	return element(asn1.ClassUniversal, asn1.TagSequence, true, content...)
}

func compound(tag int, content ...[]byte) []byte {
	return element(asn1.ClassContextSpecific, tag, true, content...)
}

func primitive(tag int, content []byte) []byte {
	return element(asn1.ClassContextSpecific, tag, false, content)
}

func when(condition bool, field []byte) []byte {
	if condition {
		return field
	}
	return nil
}

// URI is a DistributionPointName with one URI.
func URI(uri string) []byte { return compound(0, primitive(6, []byte(uri))) }

// DNS is a DistributionPointName with one host name.
func DNS(host string) []byte { return compound(0, primitive(2, []byte(host))) }

// Directory is a DistributionPointName with one distinguished name: parent, and then CN=name.
func Directory(parent []byte, name string) []byte {
	var outer asn1.RawValue
	testpki.Must(asn1.Unmarshal(parent, &outer))
	return compound(0, compound(4, sequence(outer.Bytes, element(asn1.ClassUniversal, asn1.TagSet, true, commonName(name)))))
}

// Relative is a DistributionPointName that adds CN=name to the name of the CRL's issuer.
func Relative(name string) []byte { return compound(1, commonName(name)) }

func commonName(name string) []byte {
	return der(pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{2, 5, 4, 3}, Value: name})
}

// Two sets of ReasonFlags that have all reasons between them.
const (
	Compromises  = "\x05\x60"
	OtherReasons = "\x07\x1f\x80"
)

// Point is a DistributionPoint. Each field is optional.
type Point struct {
	Name      []byte
	Reasons   string
	CRLIssuer []byte // a distinguished name
}

func encodePoints(points []Point) []byte {
	var all [][]byte
	for _, p := range points {
		all = append(all, sequence(
			when(p.Name != nil, compound(0, p.Name)),
			when(p.Reasons != "", primitive(1, []byte(p.Reasons))),
			when(p.CRLIssuer != nil, compound(2, compound(4, p.CRLIssuer))),
		))
	}
	return sequence(all...)
}

// WithPoints gives a certificate these distribution points, if there are any.
func WithPoints(points ...Point) testpki.Edit {
	return func(c *x509.Certificate) {
		if len(points) > 0 {
			c.ExtraExtensions = append(c.ExtraExtensions, pkix.Extension{Id: []int{2, 5, 29, 31}, Value: encodePoints(points)})
		}
	}
}

// Entry is a listing.
type Entry struct {
	Cert   *x509.Certificate
	Reason int
}

// List is a CRL to sign.
type List struct {
	Number, DeltaOf int64         // DeltaOf is 0 in a complete list
	From, To        time.Duration // from Now
	Now             time.Time
	Entries         []Entry // in an Indirect list, of any issuer

	Point                        []byte
	Reasons                      string
	OnlyUsers, OnlyCAs, Indirect bool

	DeltasAt     string // a URI
	NoKeyID      bool
	SignerSerial *big.Int // for the authority key identifier
	Extra        []pkix.Extension
}

// Sign returns the list in DER.
func (l List) Sign(by *testpki.Identity) []byte {
	algorithm := testpki.Must(pki.AlgorithmFor(by.Cert.PublicKey))
	signed := sequence(
		der(1), algorithm.DER, by.Cert.RawSubject, der(l.Now.Add(l.From).UTC()), der(l.Now.Add(l.To).UTC()),
		when(len(l.Entries) > 0, l.entries(by.Cert.RawSubject)), compound(0, der(l.extensions(by.Cert))),
	)
	signature := testpki.Must(crypto.SignMessage(by.Key, rand.Reader, signed, algorithm.Hash))
	return sequence(signed, algorithm.DER, der(asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}))
}

func (l List) entries(issuer []byte) []byte {
	var all [][]byte
	for _, e := range l.Entries {
		extensions := []pkix.Extension{{Id: []int{2, 5, 29, 21}, Value: der(asn1.Enumerated(e.Reason))}}
		if l.Indirect && !bytes.Equal(e.Cert.RawIssuer, issuer) {
			issuer = e.Cert.RawIssuer
			extensions = append(extensions, pkix.Extension{Id: []int{2, 5, 29, 29}, Critical: true, Value: sequence(compound(4, issuer))})
		}
		all = append(all, sequence(der(e.Cert.SerialNumber), der(l.Now.Add(l.From-time.Hour).UTC()), der(extensions)))
	}
	return sequence(all...)
}

func (l List) extensions(signer *x509.Certificate) []pkix.Extension {
	all := slices.Clone(l.Extra)
	add := func(last int, critical bool, value []byte) {
		all = append(all, pkix.Extension{Id: []int{2, 5, 29, last}, Critical: critical, Value: value})
	}
	add(20, false, der(l.Number))
	if l.DeltaOf != 0 {
		add(27, true, der(l.DeltaOf))
	}
	if l.DeltasAt != "" {
		add(46, false, encodePoints([]Point{{Name: URI(l.DeltasAt)}}))
	}
	if l.SignerSerial != nil {
		add(35, false, sequence(compound(1, compound(4, signer.RawIssuer)), primitive(2, der(l.SignerSerial)[2:])))
	} else if !l.NoKeyID {
		add(35, false, sequence(primitive(0, signer.SubjectKeyId)))
	}
	yes := []byte{0xff}
	scope := slices.Concat(
		when(l.Point != nil, compound(0, l.Point)), when(l.OnlyUsers, primitive(1, yes)), when(l.OnlyCAs, primitive(2, yes)),
		when(l.Reasons != "", primitive(3, []byte(l.Reasons))), when(l.Indirect, primitive(4, yes)),
	)
	if len(scope) > 0 {
		add(28, true, sequence(scope))
	}
	return all
}

// PEM encodes lists as one file.
func PEM(lists ...[]byte) (file []byte) {
	for _, l := range lists {
		file = append(file, pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: l})...)
	}
	return file
}
