package acme

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
)

// CAs' own machines disagree about the time by a little.
const validitySkew = 5 * time.Minute

var (
	errWrongKey         = errors.New("the certificate is not for our key")
	errAlreadyInstalled = errors.New("the CA offers the certificate that is installed already")
	errOutlived         = errors.New("the certificate expired before it could be installed")
)

// clockError is a certificate that is not valid now, although it should be.
type clockError struct {
	cert *x509.Certificate
	now  time.Time
}

func (e *clockError) Error() string {
	return fmt.Sprintf("the new certificate is valid from %s to %s, but the clock says %s\n  check the clock of this device, then the CA's",
		text.Time(e.cert.NotBefore), text.Time(e.cert.NotAfter), text.Time(e.now))
}

// arrangeChain turns what the CA sent into the chain to install: the certificate for key, its issuers in order,
// and then any others. Those may be a second path to another root, as a CA sends while it changes roots.
// It fails unless the certificate has all the names and comes with its issuer. More names do no harm.
func arrangeChain(sent []*x509.Certificate, key crypto.Signer, names []string, roots *x509.CertPool, now time.Time) ([]*x509.Certificate, error) {
	leaf := leafFor(key, sent)
	if leaf == nil {
		return nil, errWrongKey
	}
	if missing := missingFrom(namesIn(leaf), names); len(missing) > 0 {
		return nil, fmt.Errorf("the certificate's names are [%s], not the ones asked for: it lacks %s",
			text.Line(strings.Join(namesIn(leaf), ", ")), text.Line(strings.Join(missing, ", ")))
	}
	if len(sent) == 1 {
		sent = withTrustedIssuer(leaf, roots)
	}

	chain := pathFrom(leaf, sent, now)
	if len(chain) == 1 {
		return nil, fmt.Errorf("the chain does not link: the certificate came without its issuer, %q", text.Line(leaf.Issuer.String()))
	}
	for _, other := range sent {
		if !slices.ContainsFunc(chain, other.Equal) {
			chain = append(chain, other)
		}
	}
	return chain, nil
}

// leafFor returns the certificate for key, or nil.
func leafFor(key crypto.Signer, certs []*x509.Certificate) *x509.Certificate {
	for _, cert := range certs {
		if pki.SameKey(key.Public(), cert.PublicKey) {
			return cert
		}
	}
	return nil
}

// pathFrom returns leaf and its issuers, as far up as the candidates go. Where there is a choice, the earlier one wins.
func pathFrom(leaf *x509.Certificate, candidates []*x509.Certificate, now time.Time) []*x509.Certificate {
	path := []*x509.Certificate{leaf}
	for issuer := nextIssuer(path, candidates, now); issuer != nil; issuer = nextIssuer(path, candidates, now) {
		path = append(path, issuer)
	}
	return path
}

// nextIssuer returns the first candidate that issued the end of chain and has not expired, or else an expired one, or nil.
func nextIssuer(chain, candidates []*x509.Certificate, now time.Time) (expired *x509.Certificate) {
	last := chain[len(chain)-1]
	if pki.SelfSigned(last) {
		return nil
	}
	for _, c := range candidates {
		if slices.ContainsFunc(chain, c.Equal) || pki.CheckIssued(last, c) != nil {
			continue
		}
		if now.Before(c.NotAfter) {
			return c
		}
		expired = cmp.Or(expired, c)
	}
	return expired
}

// checkValidity fails unless the leaf and its issuer are valid now. An expired cross-signature
// further up does no harm: clients stop at the first root that they know.
func checkValidity(chain []*x509.Certificate, ordered, now time.Time) error {
	leaf, issuer := chain[0], chain[1]
	switch {
	case now.After(leaf.NotAfter) && ordered.Before(leaf.NotAfter):
		return errOutlived
	case now.After(leaf.NotAfter) || now.Add(validitySkew).Before(leaf.NotBefore):
		return &clockError{leaf, now}
	case now.After(issuer.NotAfter):
		return fmt.Errorf("the issuer's certificate expired at %s, and the clock says %s", text.Time(issuer.NotAfter), text.Time(now))
	}
	return nil
}

// viaRoot returns sent in an order in which arrangeChain takes the path to the root with this common name.
// It is nil if sent holds no such path.
func viaRoot(sent []*x509.Certificate, leaf *x509.Certificate, root string, now time.Time) []*x509.Certificate {
	if !slices.ContainsFunc(sent, leaf.Equal) {
		return nil
	}
	for n := range sent {
		rotated := slices.Concat(sent[n:], sent[:n])
		path := pathFrom(leaf, rotated, now)
		if path[len(path)-1].Issuer.CommonName == root {
			return rotated
		}
	}
	return nil
}

// withTrustedIssuer completes a lone certificate that a trusted root signed directly, as small private CAs do.
func withTrustedIssuer(leaf *x509.Certificate, roots *x509.CertPool) []*x509.Certificate {
	opts := x509.VerifyOptions{Roots: roots, CurrentTime: leaf.NotBefore, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	chains, err := leaf.Verify(opts)
	if err != nil {
		return []*x509.Certificate{leaf}
	}
	return chains[0]
}
