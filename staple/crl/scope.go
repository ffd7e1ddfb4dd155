package crl

import (
	"crypto/x509"
	encasn1 "encoding/asn1"
	"errors"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/web"
)

const (
	oidPoints   = "2.5.29.31"
	oidFreshest = "2.5.29.46"

	maxURLs = 8 // of one certificate or list

	tagURI       = 0x86
	tagDirectory = 0xa4
)

var errIndirect = errors.New("it is an indirect CRL, which certloop does not support")

// reasons is a set of ReasonFlags (RFC 5280, section 4.2.1.13).
type reasons uint16

const allReasons reasons = 0x1fe // bit 0 is unused

// point is a distribution point. Each name is a GeneralName's tag, then its content.
type point struct {
	names    []string
	excluded reasons
	indirect bool
}

// scope is a list's issuing distribution point. The zero value covers everything.
type scope struct {
	point
	raw                    string
	users, cas, attributes bool // only these
}

func implicit(n uint8) asn1.Tag { return asn1.Tag(n).ContextSpecific() }

func directoryName(name []byte) string { return string(append([]byte{tagDirectory}, name...)) }

// readName reads an optional DistributionPointName. One that is relative is so to issuer.
func (p *point) readName(s *cryptobyte.String, issuer []byte) bool {
	if !s.PeekASN1Tag(pki.Explicit(0)) {
		return true
	}
	var choice cryptobyte.String
	var tag asn1.Tag
	if !s.ReadASN1(&choice, pki.Explicit(0)) || !choice.ReadAnyASN1(&choice, &tag) {
		return false
	}
	if parent := cryptobyte.String(issuer); tag == pki.Explicit(1) && parent.ReadASN1(&parent, asn1.SEQUENCE) {
		var b cryptobyte.Builder
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddBytes(parent)
			b.AddASN1(asn1.SET, func(b *cryptobyte.Builder) { b.AddBytes(choice) })
		})
		p.names = []string{directoryName(b.BytesOrPanic())}
		return true
	}
	return tag == pki.Explicit(0) && readNames(choice, &p.names)
}

func readNames(s cryptobyte.String, names *[]string) bool {
	for !s.Empty() {
		var name cryptobyte.String
		var tag asn1.Tag
		if !s.ReadAnyASN1(&name, &tag) {
			return false
		}
		*names = append(*names, string(append([]byte{byte(tag)}, name...)))
	}
	return len(*names) > 0
}

func (p *point) readReasons(s *cryptobyte.String, tag asn1.Tag) bool {
	var raw cryptobyte.String
	var present bool
	if !s.ReadOptionalASN1(&raw, &present, tag) || present && (len(raw) == 0 || raw[0] > 7) {
		return false
	}
	if present {
		bits := encasn1.BitString{Bytes: raw[1:], BitLength: 8*len(raw[1:]) - int(raw[0])}
		for n := 1; n <= 8; n++ {
			p.excluded |= reasons(1-bits.At(n)) << n
		}
	}
	return true
}

func (sc *scope) read(value, issuer []byte) bool {
	s := cryptobyte.String(value)
	flag := func(n uint8, out *bool) bool {
		var raw cryptobyte.String
		ok := s.ReadOptionalASN1(&raw, nil, implicit(n))
		*out = len(raw) > 0 && raw[0] != 0
		return ok
	}
	sc.raw = string(value)
	return s.ReadASN1(&s, asn1.SEQUENCE) && sc.readName(&s, issuer) && flag(1, &sc.users) && flag(2, &sc.cas) &&
		sc.readReasons(&s, implicit(3)) && flag(4, &sc.indirect) && flag(5, &sc.attributes) && s.Empty()
}

func readPoints(value, issuer []byte) (points []point, ok bool) {
	list := cryptobyte.String(value)
	if !list.ReadASN1(&list, asn1.SEQUENCE) {
		return nil, false
	}
	for !list.Empty() {
		var s cryptobyte.String
		var p point
		if !list.ReadASN1(&s, asn1.SEQUENCE) || !p.readName(&s, issuer) || !p.readReasons(&s, implicit(1)) {
			return nil, false
		}
		p.indirect = !s.Empty() // it names a cRLIssuer
		points = append(points, p)
	}
	return points, true
}

func pointsIn(cert *x509.Certificate, oid string) []point {
	for _, e := range cert.Extensions {
		if e.Id.String() == oid {
			points, _ := readPoints(e.Value, cert.RawIssuer) // without them, only a CRL of full scope will do
			return points
		}
	}
	return nil
}

func urlsOf(points []point) (urls []string) {
	for _, p := range points {
		for _, name := range p.names {
			if name[0] == tagURI {
				urls = append(urls, name[1:])
			}
		}
	}
	return web.HTTPOnly(urls, maxURLs)
}

// URLs returns the HTTP and HTTPS distribution points of a certificate, in order.
func URLs(cert *x509.Certificate) []string { return urlsOf(pointsIn(cert, oidPoints)) }

// covers returns the reasons for which the scope speaks about cert (RFC 5280, section 6.3.3, steps b and d).
func (sc *scope) covers(cert *x509.Certificate) (covered reasons, err error) {
	switch {
	case sc.indirect:
		return 0, errIndirect
	case sc.attributes:
		return 0, errors.New("it covers only attribute certificates")
	case sc.users && cert.IsCA:
		return 0, errors.New("it covers only end-entity certificates")
	case sc.cas && !cert.IsCA:
		return 0, errors.New("it covers only CA certificates")
	}
	// A list that names no point, or names the issuer, is for all of the issuer's certificates.
	matched := false
	for _, p := range append(pointsIn(cert, oidPoints), point{names: []string{directoryName(cert.RawIssuer)}}) {
		if !p.indirect && (sc.names == nil || slices.ContainsFunc(p.names, func(n string) bool { return slices.Contains(sc.names, n) })) {
			matched, covered = true, covered|allReasons&^p.excluded&^sc.excluded
		}
	}
	if !matched {
		return 0, errors.New("it is for another distribution point than the certificate's")
	}
	return covered, nil
}
