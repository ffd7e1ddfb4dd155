package crl

import (
	"cmp"
	"crypto/x509"
	encasn1 "encoding/asn1"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
)

const (
	oidIssuerAltName = "2.5.29.18"
	oidPoints        = "2.5.29.31"
	oidFreshest      = "2.5.29.46"

	maxURLs = 8 // of one certificate or list
)

var errOtherIssuer = errors.New("it is from another issuer")

// reasons is a set of ReasonFlags (RFC 5280, section 4.2.1.13).
type reasons uint16

const allReasons reasons = 0x1fe // bit 0 is unused

// point is a distribution point.
type point struct {
	names     generalNames
	excluded  reasons
	crlIssuer generalNames // set if another than the certificate's issuer makes the list
}

// scope is a list's issuing distribution point. The zero value covers all of its issuer's certificates.
type scope struct {
	raw      string
	rawName  cryptobyte.String // the DistributionPointName
	names    generalNames
	excluded reasons
	indirect bool

	someReasons bool // it has the field onlySomeReasons

	onlyUsers, onlyCAs, onlyAttributes bool
}

func implicit(n uint8) asn1.Tag { return asn1.Tag(n).ContextSpecific() }

// readExcluded reads optional ReasonFlags, and gives the reasons that they leave out.
func readExcluded(s *cryptobyte.String, tag asn1.Tag, excluded *reasons) bool {
	var raw cryptobyte.String
	var present bool
	if !s.ReadOptionalASN1(&raw, &present, tag) || present && (len(raw) == 0 || raw[0] > 7) {
		return false
	}
	if present {
		bits := encasn1.BitString{Bytes: raw[1:], BitLength: 8*len(raw[1:]) - int(raw[0])}
		for n := 1; n <= 8; n++ {
			*excluded |= reasons(1-bits.At(n)) << n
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
	var named bool
	ok := s.ReadASN1(&s, asn1.SEQUENCE) && s.ReadOptionalASN1(&sc.rawName, &named, pki.Explicit(0)) &&
		flag(1, &sc.onlyUsers) && flag(2, &sc.onlyCAs)
	sc.someReasons = s.PeekASN1Tag(implicit(3))
	ok = ok && readExcluded(&s, implicit(3), &sc.excluded) && flag(4, &sc.indirect) && flag(5, &sc.onlyAttributes) && s.Empty()
	if ok && named {
		sc.names, ok = readPointName(sc.rawName, issuer)
	}
	return ok
}

func readPoints(value, issuer []byte) (points []point, ok bool) {
	list := cryptobyte.String(value)
	if !list.ReadASN1(&list, asn1.SEQUENCE) {
		return nil, false
	}
	for !list.Empty() {
		var p point
		if !p.read(&list, issuer) {
			return nil, false
		}
		points = append(points, p)
	}
	return points, true
}

func (p *point) read(list *cryptobyte.String, issuer []byte) bool {
	var s, name, crlIssuer cryptobyte.String
	var named, indirect bool
	ok := list.ReadASN1(&s, asn1.SEQUENCE) && s.ReadOptionalASN1(&name, &named, pki.Explicit(0)) &&
		readExcluded(&s, implicit(1), &p.excluded) && s.ReadOptionalASN1(&crlIssuer, &indirect, pki.Explicit(2)) && s.Empty()
	if ok && indirect {
		p.crlIssuer, ok = readNames(crlIssuer)
	}
	if i := slices.IndexFunc(p.crlIssuer, func(n generalName) bool { return n.tag == tagDirectory }); i >= 0 {
		issuer = p.crlIssuer[i].content
	}
	if ok && named {
		p.names, ok = readPointName(name, issuer)
	}
	return ok
}

func extensionIn(cert *x509.Certificate, oid string) []byte {
	for _, e := range cert.Extensions {
		if e.Id.String() == oid {
			return e.Value
		}
	}
	return nil
}

func pointsIn(cert *x509.Certificate, oid string) []point {
	points, _ := readPoints(extensionIn(cert, oid), cert.RawIssuer) // without them, only a CRL of full scope will do
	return points
}

func urisOf(points []point) (uris []string) {
	for _, p := range points {
		for _, name := range p.names {
			if name.tag == tagURI {
				uris = append(uris, string(name.content))
			}
		}
	}
	return uris
}

func urlsOf(points []point) []string { return web.HTTPOnly(urisOf(points), maxURLs) }

// unreachable says where points lead that have no HTTP URL.
func unreachable(points []point) string {
	if uris := urisOf(points); len(uris) > 0 {
		return fmt.Sprintf("only at %s, and certloop fetches by HTTP and HTTPS alone", text.Line(uris[0]))
	}
	return "without a URL"
}

// URLs returns the HTTP and HTTPS distribution points of a certificate, in order.
func URLs(cert *x509.Certificate) []string { return urlsOf(pointsIn(cert, oidPoints)) }

// mayIssue reports whether a list under this name can speak about cert: the name is its issuer's, or a cRLIssuer's.
func mayIssue(name []byte, cert *x509.Certificate) bool {
	return pki.SameName(name, cert.RawIssuer) ||
		slices.ContainsFunc(pointsIn(cert, oidPoints), func(p point) bool { return p.crlIssuer.has(directoryName(name)) })
}

// covers returns the reasons for which the list speaks about cert (RFC 5280, section 6.3.3, steps b and d).
// With no reasons and no error, a listing counts and silence does not.
func (l *List) covers(cert *x509.Certificate) (covered reasons, err error) {
	sc := &l.scope
	switch {
	case sc.onlyAttributes:
		return 0, errors.New("it covers only attribute certificates")
	case sc.onlyUsers && cert.IsCA:
		return 0, errors.New("it covers only end-entity certificates")
	case sc.onlyCAs && !cert.IsCA:
		return 0, errors.New("it covers only CA certificates")
	}
	// Besides its own points, each certificate has one that is named as its issuer is.
	implied := point{names: append(namesIn(extensionIn(cert, oidIssuerAltName)), directoryName(cert.RawIssuer))}
	direct, matched := pki.SameName(l.issuer, cert.RawIssuer), false
	for _, p := range append(pointsIn(cert, oidPoints), implied) {
		names := p.names
		if names == nil {
			names = p.crlIssuer
		}
		switch {
		case p.crlIssuer == nil && !direct, p.crlIssuer != nil && !p.crlIssuer.has(directoryName(l.issuer)):
		case !direct && !sc.indirect:
			err = errors.New("it is from the certificate's cRLIssuer, but is not marked as an indirect CRL")
		case sc.names == nil || sc.names.hasAny(names):
			matched = true
			covered |= allReasons &^ p.excluded &^ sc.excluded
		case p.names == nil:
			matched = true // OpenSSL takes a point without a name for any of that issuer's
		}
	}
	if !matched {
		return 0, cmp.Or(err, errors.New("it is for another distribution point than the certificate's"))
	}
	return covered, nil
}
