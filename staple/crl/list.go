// Package crl fetches, verifies, indexes and caches certificate revocation lists, and judges certificates
// by them as RFC 5280, section 6.3, does. Where the lists do not settle it, the answer is Unavailable, never Good.
package crl

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
)

// openEndedLife is how long after thisUpdate a list without nextUpdate is used.
const openEndedLife = 24 * time.Hour

const (
	oidNumber         = "2.5.29.20"
	oidDeltaIndicator = "2.5.29.27"
	oidScope          = "2.5.29.28"
	oidAuthorityKey   = "2.5.29.35"
)

var errMalformed = errors.New("not a CRL, or a damaged one")

// List is a parsed CRL. Parsing does not verify it. It is safe for concurrent use.
type List struct {
	Raw                    []byte // in DER; the index points into it
	ThisUpdate, NextUpdate time.Time
	Number                 *big.Int // nil in a version 1 list

	signed, algorithm, signature []byte
	issuer, authorityKey         []byte

	nextPublish  time.Time
	base         *big.Int // set in a delta
	deltas       []point  // where its deltas are
	scope        scope
	rareCritical bool  // an extension is critical that RFC 5280 says must not be, and that OpenSSL then refuses
	unusable     error // why it can be parsed but not relied on

	index index

	mu       sync.Mutex
	verified map[string]error  // by the signer's public key
	signer   *x509.Certificate // the last one for which that is nil
}

// Parse reads one CRL, in DER or PEM. A list in DER keeps using data.
func Parse(data []byte) (*List, error) {
	lists, err := ParseAll(data)
	if err != nil {
		return nil, err
	}
	if len(lists) > 1 {
		return nil, fmt.Errorf("expected one CRL, got %d", len(lists))
	}
	return lists[0], nil
}

// ParseAll reads a file of one or more CRLs: PEM, DER or PKCS #7. Certificates in it are passed over.
func ParseAll(data []byte) (lists []*List, err error) {
	elements, err := pki.Unpack(data, pki.CRLs)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errMalformed, err)
	}
	for _, der := range elements {
		l, err := parseDER(der)
		if err != nil {
			return nil, err
		}
		lists = append(lists, l)
	}
	if len(lists) == 0 {
		return nil, errMalformed
	}
	return lists, nil
}

func parseDER(der []byte) (*List, error) {
	l := &List{Raw: der}
	s := cryptobyte.String(der)
	var tbs, inner, entries cryptobyte.String
	if !s.ReadASN1(&s, asn1.SEQUENCE) || !s.ReadASN1Element(&tbs, asn1.SEQUENCE) ||
		!s.ReadASN1Element((*cryptobyte.String)(&l.algorithm), asn1.SEQUENCE) || !s.ReadASN1BitStringAsBytes(&l.signature) || !s.Empty() {
		return nil, errMalformed
	}
	l.signed = tbs
	version := 0
	var extensions []pkix.Extension
	if !tbs.ReadASN1(&tbs, asn1.SEQUENCE) || tbs.PeekASN1Tag(asn1.INTEGER) && !tbs.ReadASN1Integer(&version) || version < 0 || version > 1 ||
		!tbs.ReadASN1Element(&inner, asn1.SEQUENCE) || !bytes.Equal(inner, l.algorithm) ||
		!tbs.ReadASN1Element((*cryptobyte.String)(&l.issuer), asn1.SEQUENCE) || !pki.ReadTime(&tbs, &l.ThisUpdate) {
		return nil, errMalformed
	}
	if l.NextUpdate = l.ThisUpdate.Add(openEndedLife); (tbs.PeekASN1Tag(asn1.UTCTime) || tbs.PeekASN1Tag(asn1.GeneralizedTime)) && !pki.ReadTime(&tbs, &l.NextUpdate) ||
		!tbs.ReadOptionalASN1(&entries, nil, asn1.SEQUENCE) || !pki.ReadTaggedExtensions(&tbs, 0, &extensions) || !tbs.Empty() {
		return nil, errMalformed
	}
	seen := map[string]bool{}
	for _, e := range extensions {
		if seen[e.Id.String()] || !l.readExtension(e) {
			return nil, fmt.Errorf("the CRL's extension %s is damaged or repeated", e.Id)
		}
		seen[e.Id.String()] = true
		if e.Critical && !slices.Contains([]string{oidDeltaIndicator, oidScope, oidAuthorityKey}, e.Id.String()) {
			l.rareCritical = true
		}
	}
	if err := l.buildIndex(entries); err != nil {
		return nil, err
	}
	return l, nil
}

func (l *List) readExtension(e pkix.Extension) bool {
	s := cryptobyte.String(e.Value)
	switch e.Id.String() {
	case oidNumber:
		l.Number = new(big.Int)
		return s.ReadASN1Integer(l.Number)
	case oidDeltaIndicator:
		l.base = new(big.Int)
		return s.ReadASN1Integer(l.base)
	case oidScope:
		return l.scope.read(e.Value, l.issuer)
	case oidAuthorityKey:
		l.authorityKey = e.Value
	case oidFreshest:
		points, ok := readPoints(e.Value, l.issuer)
		l.deltas = points
		return ok
	case pki.OIDNextPublish:
		l.nextPublish = pki.TimeIn(e.Value)
	case oidIssuerAltName: // the issuer's other names, which restrict nothing
	default:
		if e.Critical {
			l.unusable = fmt.Errorf("it has the unknown critical extension %s", e.Id)
		}
	}
	return true
}

// IsDelta reports whether the list holds only the changes since another.
func (l *List) IsDelta() bool { return l.base != nil }

// CheckSignatureFrom fails unless signer has the list's issuer name, may sign CRLs, and has signed this one.
func (l *List) CheckSignatureFrom(signer *x509.Certificate) error {
	if !pki.SameName(l.issuer, signer.RawSubject) {
		return errOtherIssuer
	}
	if !maySignCRLs(signer) {
		return errors.New("its signer's certificate lacks the key usage cRLSign")
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	err, done := l.verified[string(signer.RawSubjectPublicKeyInfo)]
	if !done {
		err = pki.CheckSignature(signer, l.algorithm, l.signed, l.signature)
		if err != nil && !errors.Is(err, pki.ErrUnsupported) {
			err = fmt.Errorf("its signature is not the issuer's: %w", err)
		}
		if l.verified == nil {
			l.verified = map[string]error{}
		}
		if l.verified[string(signer.RawSubjectPublicKeyInfo)] = err; err == nil {
			l.signer = signer
		}
	}
	return err
}

// sameScope reports whether two lists have the same issuer name and are about the same certificates.
func (l *List) sameScope(other *List) bool {
	return l.scope.raw == other.scope.raw && pki.SameName(l.issuer, other.issuer)
}

// before reports whether l is an earlier list than other. Numbers say that only under one key and scope.
func (l *List) before(other *List) bool {
	if l.Number != nil && other.Number != nil && l.Number.Cmp(other.Number) != 0 {
		return l.Number.Cmp(other.Number) < 0
	}
	return l.ThisUpdate.Before(other.ThisUpdate)
}

// Replaces reports whether l is a later list than other, of the same kind and scope, and ca has signed both.
func (l *List) Replaces(other *List, ca *x509.Certificate) bool {
	return other.before(l) && l.scope.raw == other.scope.raw && l.IsDelta() == other.IsDelta() &&
		l.CheckSignatureFrom(ca) == nil && other.CheckSignatureFrom(ca) == nil
}

// bars reports whether l keeps a list that has just been fetched out of the cache, being a later one of its series.
// So that nothing blocks a URL for good, l is no bar to a list of another key or scope, nor while it is dated ahead,
// nor once it has expired and the other is newer by its date, as from a CA that has started afresh.
func (l *List) bars(fetched *Stored) bool {
	if l.ThisUpdate.After(fetched.Checked.Add(skew)) || fetched.Checked.After(l.NextUpdate) && fetched.ThisUpdate.After(l.ThisUpdate) {
		return false
	}
	fetched.mu.Lock()
	signer := fetched.signer
	fetched.mu.Unlock()
	return fetched.before(l) && l.sameScope(fetched.List) && l.IsDelta() == fetched.IsDelta() && (signer == nil || l.CheckSignatureFrom(signer) == nil)
}
