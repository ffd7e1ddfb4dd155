package acme

import (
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
	errWrongKey = errors.New("the certificate is not for our key")
	errSame     = errors.New("the CA offers the certificate that is installed already")
	errOutlived = errors.New("the certificate expired before it could be installed")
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

// checkChain fails unless chain is a linked chain for key and for exactly these sorted domains.
func checkChain(chain []*x509.Certificate, key crypto.Signer, domains []string) error {
	leaf := chain[0]
	if !pki.SameKey(key.Public(), leaf.PublicKey) {
		return errWrongKey
	}
	if names := namesIn(leaf.DNSNames); !slices.Equal(names, domains) {
		return fmt.Errorf("the certificate's names are [%s], not the ones asked for", text.Line(strings.Join(names, ", ")))
	}
	if len(leaf.IPAddresses)+len(leaf.EmailAddresses)+len(leaf.URIs) > 0 {
		return errors.New("the certificate has addresses among its names that were not asked for")
	}
	if len(chain) < 2 {
		return errors.New("the chain does not link: the certificate came without its issuer")
	}
	for n, issuer := range chain[1:] {
		if err := pki.CheckIssued(chain[n], issuer); err != nil {
			return fmt.Errorf("the chain does not link: certificate %d was not issued by certificate %d: %w", n+1, n+2, err)
		}
	}
	return nil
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

func leadsTo(chain []*x509.Certificate, root string) bool {
	return chain[len(chain)-1].Issuer.CommonName == root
}

// withIssuer completes a lone certificate that a trusted root signed directly, as small private CAs do.
func withIssuer(chain []*x509.Certificate, roots *x509.CertPool) []*x509.Certificate {
	if len(chain) == 1 {
		opts := x509.VerifyOptions{Roots: roots, CurrentTime: chain[0].NotBefore, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
		if chains, err := chain[0].Verify(opts); err == nil {
			return chains[0]
		}
	}
	return chain
}
