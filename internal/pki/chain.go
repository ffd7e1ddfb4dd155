package pki

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/certloop/certloop/internal/text"
)

const maxChain = 16

// Chain returns the path from cert to a self-signed certificate among issuers, with every signature checked.
func Chain(cert *x509.Certificate, issuers []*x509.Certificate) ([]*x509.Certificate, error) {
	budget := 1000 // signatures, against a web of cross-certificates
	var extend func(path []*x509.Certificate) ([]*x509.Certificate, bool)
	extend = func(path []*x509.Certificate) (longest []*x509.Certificate, anchored bool) {
		last := path[len(path)-1]
		if longest = path; SelfSigned(last) {
			return path, true
		}
		for _, issuer := range issuers {
			if !bytes.Equal(last.RawIssuer, issuer.RawSubject) || len(path) == maxChain || slices.ContainsFunc(path, issuer.Equal) {
				continue
			}
			if budget--; budget < 0 || CheckIssued(last, issuer) != nil {
				continue
			}
			if longest, anchored = extend(append(slices.Clone(path), issuer)); anchored {
				break
			}
		}
		return longest, anchored
	}
	// An anchor that is given comes before a cross-certificate for the same key.
	issuers = append(slices.DeleteFunc(slices.Clone(issuers), func(c *x509.Certificate) bool { return !bytes.Equal(c.RawIssuer, c.RawSubject) }), issuers...)
	path, anchored := extend([]*x509.Certificate{cert})
	if last := path[len(path)-1]; !anchored {
		return nil, fmt.Errorf("no issuer was given for %q: expected the certificate of %q, up to a self-signed root", Subject(last), text.Line(last.Issuer.String()))
	}
	return path, nil
}
