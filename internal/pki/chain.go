package pki

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/text"
)

const (
	maxChain      = 16
	maxSignatures = 1000 // in one search, against a web of cross-certificates
)

// Chain is ChainAt for the present.
func Chain(cert *x509.Certificate, issuers []*x509.Certificate) ([]*x509.Certificate, error) {
	return ChainAt(cert, issuers, time.Now())
}

// ChainAt returns the path from cert to a self-signed certificate among issuers, with every signature checked.
// Of several certificates for one CA, it prefers one that is valid at the given time, and then a root
// to a cross-certificate. With an error, it returns the path as far as it leads.
func ChainAt(cert *x509.Certificate, issuers []*x509.Certificate, at time.Time) ([]*x509.Certificate, error) {
	s := search{bySubject: map[string][]*x509.Certificate{}, budget: maxSignatures}
	rank := func(c *x509.Certificate) (n int) {
		if !ValidAt(c, at) {
			n += 2
		}
		if !bytes.Equal(c.RawIssuer, c.RawSubject) {
			n++
		}
		return n
	}
	for _, c := range slices.SortedStableFunc(slices.Values(issuers), func(a, b *x509.Certificate) int { return rank(a) - rank(b) }) {
		key := NameKey(c.RawSubject)
		s.bySubject[key] = append(s.bySubject[key], c)
	}
	return s.extend([]*x509.Certificate{cert})
}

// ValidAt reports whether a time lies within a certificate's validity.
func ValidAt(cert *x509.Certificate, at time.Time) bool {
	return !at.Before(cert.NotBefore) && !at.After(cert.NotAfter)
}

// search is one search for a chain.
type search struct {
	bySubject map[string][]*x509.Certificate // by NameKey
	budget    int
}

// extend completes path. If it cannot, it returns the longest attempt and why that ends.
func (s *search) extend(path []*x509.Certificate) (longest []*x509.Certificate, err error) {
	last := path[len(path)-1]
	if SelfSigned(last) {
		return path, nil
	}
	longest = path
	for _, issuer := range s.bySubject[NameKey(last.RawIssuer)] {
		if slices.ContainsFunc(path, issuer.Equal) {
			continue
		}
		s.budget--
		if s.budget < 0 || len(path) == maxChain {
			return longest, fmt.Errorf("the issuers of %q are too many to follow", Subject(path[0]))
		}
		if unfit := CheckIssued(last, issuer); unfit != nil {
			if !errors.Is(unfit, errWrongSignature) || keyIDsMatch(last, issuer) {
				err = cmp.Or(err, fmt.Errorf("%q cannot be verified under its issuer %q: %w", Subject(last), Subject(issuer), unfit))
			}
			continue
		}
		longer, failed := s.extend(append(slices.Clone(path), issuer))
		if failed == nil {
			return longer, nil
		}
		if len(longer) > len(longest) {
			longest, err = longer, failed
		}
	}
	return longest, cmp.Or(err, s.missingIssuer(last))
}

func (s *search) missingIssuer(cert *x509.Certificate) error {
	name := text.Line(cert.Issuer.String())
	if slices.ContainsFunc(s.bySubject[NameKey(cert.RawIssuer)], func(c *x509.Certificate) bool { return CheckIssued(cert, c) != nil }) {
		return fmt.Errorf("no issuer was given for %q: there is a certificate of %q, but the signature does not match its key", Subject(cert), name)
	}
	return fmt.Errorf("no issuer was given for %q: expected the certificate of %q, up to a self-signed root", Subject(cert), name)
}

func keyIDsMatch(cert, issuer *x509.Certificate) bool {
	return len(cert.AuthorityKeyId) > 0 && bytes.Equal(cert.AuthorityKeyId, issuer.SubjectKeyId)
}

// CheckIssued fails unless issuer is a CA that issued cert, by name and by signature.
func CheckIssued(cert, issuer *x509.Certificate) error {
	if !SameName(cert.RawIssuer, issuer.RawSubject) {
		return errors.New("the issuer's name differs")
	}
	if err := checkSigned(cert, issuer); err != nil {
		return err
	}
	// Old roots have no basic constraints: they are of version 1, or have only the key usage.
	oldRoot := !issuer.BasicConstraintsValid && (issuer.Version < 3 || issuer.KeyUsage != 0) && SameName(issuer.RawIssuer, issuer.RawSubject)
	switch {
	case !issuer.IsCA && !oldRoot:
		return errors.New("the issuer's certificate is not marked as a CA's")
	case issuer.KeyUsage != 0 && issuer.KeyUsage&x509.KeyUsageCertSign == 0:
		return errors.New("the issuer's certificate lacks the key usage keyCertSign")
	}
	return nil
}

func checkSigned(cert, signer *x509.Certificate) error {
	var algorithm cryptobyte.String
	s := cryptobyte.String(cert.Raw)
	if !s.ReadASN1(&s, asn1.SEQUENCE) || !s.SkipASN1(asn1.SEQUENCE) || !s.ReadASN1Element(&algorithm, asn1.SEQUENCE) {
		return errors.New("malformed certificate")
	}
	return CheckSignature(signer, algorithm, cert.RawTBSCertificate, cert.Signature)
}

// SelfSigned reports whether cert is its own issuer. A root's signature proves nothing, so one that
// cannot be checked, as an old one with MD5, will do unless the certificate names another key as its signer.
func SelfSigned(cert *x509.Certificate) bool {
	if !SameName(cert.RawIssuer, cert.RawSubject) {
		return false
	}
	err := checkSigned(cert, cert)
	return err == nil || errors.Is(err, ErrUnsupported) && (len(cert.AuthorityKeyId) == 0 || keyIDsMatch(cert, cert))
}

// Leaves returns the ends of the chains in a file, each once: the certificates that are not a CA's or,
// if there are none, the CAs that have issued none of the others.
func Leaves(certs []*x509.Certificate) []*x509.Certificate {
	issuerNames := map[string]bool{}
	for _, c := range certs {
		if !SameName(c.RawIssuer, c.RawSubject) {
			issuerNames[NameKey(c.RawIssuer)] = true
		}
	}
	var entities, cas []*x509.Certificate
	seen := map[string]bool{}
	for _, c := range certs {
		issues, root := issuerNames[NameKey(c.RawSubject)], SelfSigned(c)
		switch {
		case seen[string(c.Raw)]:
		case !c.IsCA && (!root || !issues && c.BasicConstraintsValid):
			entities = append(entities, c)
		case !issues && !root:
			cas = append(cas, c)
		}
		seen[string(c.Raw)] = true
	}
	switch {
	case len(entities) > 0:
		return entities
	case len(cas) > 0:
		return cas
	}
	return []*x509.Certificate{Leaf(certs)}
}
