package deploy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
)

const (
	// A reload command may return before the server has finished.
	verifyPatience = 15 * time.Second

	maxDomainsAsked = 10

	reloadAdvice = "check that the server's configuration names the files, and reload it: certloop server-config"
)

// For returns the endpoint as a client of leaf asks it: without a ServerName, by leaf's first domain.
func (e Endpoint) For(leaf *x509.Certificate) Endpoint {
	if e.ServerName == "" {
		// crypto/tls sends no name for an IP address, just as a client of that address would not.
		e.ServerName = askableName(cmp.Or(pki.Names(leaf)...))
	}
	return e
}

// Presents fails unless the server presents the chain's leaf now, when asked as For says. Without a ServerName, it
// also fails if one of the leaf's other domains gets an earlier copy. The warning is about a missing intermediate.
func (e Endpoint) Presents(ctx context.Context, chain []*x509.Certificate) (warning string, err error) {
	leaf := chain[0]
	seen, err := e.For(leaf).probeFor(ctx, leaf)
	if err != nil {
		return "", fmt.Errorf("%w\n  start the server, and check that its configuration names the files: certloop server-config", err)
	}
	if !seen[0].Equal(leaf) {
		advice := reloadAdvice
		if e.ServerName == "" && len(leaf.DNSNames) > 1 {
			advice += "\n  if this server is not for " + e.For(leaf).ServerName + ", set verify_name"
		}
		return "", fmt.Errorf("%s presents serial %s, not %s\n  %s", e.Address, pki.Serial(seen[0]), pki.Serial(leaf), advice)
	}
	if len(seen) == 1 && len(chain) > 1 && !isSelfSigned(chain[1]) {
		warning = e.Address + " presents the certificate without its chain, so most clients will refuse it\n  give the server the full chain, not the leaf alone"
	}
	return warning, e.findStaleCopy(ctx, leaf)
}

// findStaleCopy asks for the leaf's other domains. A server need not host them all, so only a certificate
// for the very same domains is a fault: a virtual host then reads a file that nothing renews.
func (e Endpoint) findStaleCopy(ctx context.Context, leaf *x509.Certificate) error {
	if e.ServerName != "" || len(leaf.DNSNames) < 2 {
		return nil
	}
	for _, domain := range leaf.DNSNames[1:min(len(leaf.DNSNames), maxDomainsAsked)] {
		e.ServerName = askableName(domain)
		seen, err := e.probeFor(ctx, leaf)
		if err == nil && !seen[0].Equal(leaf) && sameNames(seen[0], leaf) {
			return fmt.Errorf("%s presents serial %s for %s, not %s\n  %s", e.Address, pki.Serial(seen[0]), domain, pki.Serial(leaf), reloadAdvice)
		}
	}
	return nil
}

// probeFor returns the chain that a client gets whose algorithms fit leaf.
func (e Endpoint) probeFor(ctx context.Context, leaf *x509.Certificate) ([]*x509.Certificate, error) {
	seen, err := e.Probe(ctx, x509.UnknownPublicKeyAlgorithm)
	// A server with an RSA and an ECDSA certificate shows the one that the client's algorithms choose.
	if err == nil && mayBePair(seen.Chain[0], leaf) {
		if other, err := e.Probe(ctx, leaf.PublicKeyAlgorithm); err == nil {
			seen = other
		}
	}
	return seen.Chain, err
}

func askableName(domain string) string { return strings.Replace(domain, "*", "certloop", 1) }

func sameNames(a, b *x509.Certificate) bool {
	return slices.Equal(slices.Sorted(slices.Values(pki.Names(a))), slices.Sorted(slices.Values(pki.Names(b))))
}

func isSelfSigned(c *x509.Certificate) bool { return bytes.Equal(c.RawIssuer, c.RawSubject) }

// mayBePair reports whether a server that has shown one certificate may also have leaf, for clients of another algorithm.
// A stock self-signed certificate is no sign of that, and a server logs a warning for each offer that it cannot meet.
func mayBePair(shown, leaf *x509.Certificate) bool {
	return shown.PublicKeyAlgorithm != leaf.PublicKeyAlgorithm && !isSelfSigned(shown)
}

// verify waits until the server presents the certificate.
func (w Work) verify(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(w.target.VerifyTimeout, verifyPatience))
	defer cancel()
	var last error
	for try := 1; ; try++ {
		_, err := w.target.Verify.Presents(ctx, w.material.Chain)
		if err == nil {
			return nil
		}
		// A look that the deadline has cut short says less than the one before it.
		if ctx.Err() == nil || last == nil {
			last = err
		}
		if wait.For(ctx, wait.Backoff(try, 10*time.Millisecond, 2*time.Second)) != nil {
			return fmt.Errorf("verify: %w", last)
		}
	}
}
