// Package crl fetches, verifies, indexes and caches certificate revocation lists, and judges certificates
// by them as RFC 5280, section 6.3, does. Where the lists do not settle it, the answer is Unavailable, never Good.
package crl

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	encasn1 "encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
)

// openEndedLife is how long after thisUpdate a list without nextUpdate is used.
const openEndedLife = 24 * time.Hour

var errMalformed = errors.New("not a CRL, or a damaged one")

// List is a parsed CRL. Parsing does not verify it. It is safe for concurrent use.
type List struct {
	Raw                    []byte // in DER; the index points into it
	ThisUpdate, NextUpdate time.Time
	Number                 *big.Int // nil in a version 1 list

	signed, algorithm, signature []byte
	issuer, authorityKey         []byte

	nextPublish time.Time
	base        *big.Int // set in a delta
	deltas      []string // where its deltas are
	scope       scope
	unusable    error // why it can be parsed but not relied on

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

// ParseAll reads a file of one or more CRLs. Certificates in it are passed over.
func ParseAll(data []byte) (lists []*List, err error) {
	if s := cryptobyte.String(data); s.SkipASN1(asn1.SEQUENCE) && (s.Empty() || pki.IsDER(data) && len(bytes.TrimSpace(s)) == 0) {
		l, err := parseDER(data[:len(data)-len(s)])
		if err != nil {
			return nil, err
		}
		return []*List{l}, nil
	}
	for block, err := range pki.Blocks(data) {
		if err == nil && block.Type == "X509 CRL" {
			var l *List
			l, err = parseDER(block.Bytes)
			lists = append(lists, l)
		}
		if err != nil {
			return nil, err
		}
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
	}
	if err := l.buildIndex(entries); err != nil {
		return nil, err
	}
	return l, nil
}

func (l *List) readExtension(e pkix.Extension) bool {
	s := cryptobyte.String(e.Value)
	switch e.Id.String() {
	case "2.5.29.20":
		l.Number = new(big.Int)
		return s.ReadASN1Integer(l.Number)
	case "2.5.29.27":
		l.base = new(big.Int)
		return s.ReadASN1Integer(l.base)
	case "2.5.29.28":
		return l.scope.read(e.Value, l.issuer)
	case "2.5.29.35":
		l.authorityKey = e.Value
	case oidFreshest:
		points, ok := readPoints(e.Value, l.issuer)
		l.deltas = urlsOf(points)
		return ok
	case pki.OIDNextPublish:
		l.nextPublish = pki.TimeIn(e.Value)
	case "2.5.29.18": // the issuer's other names, which restrict nothing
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
	if !sameName(l.issuer, signer.RawSubject) {
		return errors.New("it is from another issuer")
	}
	if signer.KeyUsage != 0 && signer.KeyUsage&x509.KeyUsageCRLSign == 0 {
		return errors.New("its signer's certificate lacks the key usage cRLSign")
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	err, done := l.verified[string(signer.RawSubjectPublicKeyInfo)]
	if !done {
		if err = pki.CheckSignature(signer, l.algorithm, l.signed, l.signature); err != nil {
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

// sameName also accepts another string type or case, in which some CAs write their name in a CRL.
func sameName(a, b []byte) bool {
	if bytes.Equal(a, b) {
		return true
	}
	var x, y pkix.RDNSequence
	_, errX := encasn1.Unmarshal(a, &x)
	_, errY := encasn1.Unmarshal(b, &y)
	return errX == nil && errY == nil && strings.EqualFold(x.String(), y.String())
}

// before reports whether l is an earlier list than other, which has the same issuer.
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

// supersedes reports whether l is a later list from whoever signed other. A list by another key
// is no bar, so that neither a forged file nor a CA that has started afresh blocks a URL for good.
func (l *List) supersedes(other *List) bool {
	other.mu.Lock()
	signer := other.signer
	other.mu.Unlock()
	return other.before(l) && (signer == nil || l.CheckSignatureFrom(signer) == nil)
}
