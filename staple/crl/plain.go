package crl

import (
	"bytes"
	"crypto/x509"
	"errors"
	"math/big"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
)

// This file looks at a list as servers do: nginx, Apache, HAProxy and OpenVPN leave CRLs to OpenSSL,
// and turn on neither its extended CRL support nor its use of deltas.

// CheckPlain fails if such a server would not take the list for a complete one of this CA.
// It does not check the signature, which the server does only after it has chosen a list.
func (l *List) CheckPlain(ca *x509.Certificate) error {
	switch {
	case !pki.SameName(l.issuer, ca.RawSubject):
		return errOtherIssuer
	case l.IsDelta():
		return errors.New("it is a delta CRL, which a server would take for the whole list")
	case l.unusable != nil:
		return l.unusable
	case l.scope.indirect:
		return errors.New("it is an indirect CRL, which servers pass over")
	case l.scope.someReasons:
		return errors.New("it covers only some reasons for revocation, and servers pass over such a CRL")
	case l.scope.onlyAttributes:
		return errors.New("it covers only attribute certificates")
	case l.rareCritical:
		return errors.New("it marks an extension as critical that servers do not handle, so they refuse every client")
	case !l.identifies(ca):
		return errors.New("its authority key identifier names another certificate of the CA, so servers pass over it")
	}
	return nil
}

// identifies reports whether nothing in the list's authority key identifier differs from ca.
func (l *List) identifies(ca *x509.Certificate) bool {
	var keyID, issuer, serial cryptobyte.String
	s := cryptobyte.String(l.authorityKey)
	if !s.ReadASN1(&s, asn1.SEQUENCE) {
		return l.authorityKey == nil
	}
	if !s.ReadOptionalASN1(&keyID, nil, implicit(0)) || !s.ReadOptionalASN1(&issuer, nil, pki.Explicit(1)) || !s.ReadOptionalASN1(&serial, nil, implicit(2)) {
		return false
	}
	names, _ := readNames(issuer)
	return (keyID == nil || ca.SubjectKeyId == nil || bytes.Equal(keyID, ca.SubjectKeyId)) &&
		(names == nil || names.has(directoryName(ca.RawIssuer))) &&
		(serial == nil || new(big.Int).SetBytes(serial).Cmp(new(big.Int).SetBytes(serialBytes(ca.SerialNumber, nil))) == 0)
}

// CoversPlainly reports whether such a server would take the list for all that there is to say about cert.
// Unlike Judge, it knows no implied distribution point, and no other spelling of a URL.
func (l *List) CoversPlainly(cert *x509.Certificate) bool {
	if _, err := l.covers(cert); err != nil || !pki.SameName(l.issuer, cert.RawIssuer) {
		return false
	}
	for _, p := range pointsIn(cert, oidPoints) {
		if p.crlIssuer != nil && !p.crlIssuer.has(directoryName(l.issuer)) {
			continue
		}
		if p.names == nil || l.scope.names == nil || l.scope.names.hasAnyAsSpelt(p.names) {
			return p.excluded == 0
		}
	}
	return l.scope.names == nil
}

func (names generalNames) hasAnyAsSpelt(others generalNames) bool {
	for _, a := range names {
		for _, b := range others {
			if a.equal(b) && (a.tag == tagDirectory || bytes.Equal(a.content, b.content)) {
				return true
			}
		}
	}
	return false
}

// Point returns, in DER, the DistributionPointName to which the list is limited, or nil if it has none.
func (l *List) Point() []byte { return l.scope.rawName }

// Scope returns, in DER, the list's whole issuing distribution point, which is empty if it has none.
func (l *List) Scope() []byte { return []byte(l.scope.raw) }
