package deploy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
)

// A reload command may return before the server has finished.
const verifyPatience = 15 * time.Second

// For returns the endpoint as a client of leaf asks it: without a ServerName, by leaf's first domain.
func (e Endpoint) For(leaf *x509.Certificate) Endpoint {
	if e.ServerName == "" {
		// crypto/tls sends no name for an IP address, just as a client of that address would not.
		e.ServerName = strings.Replace(cmp.Or(pki.Names(leaf)...), "*", "certloop", 1)
	}
	return e
}

// Presents fails unless the server presents leaf now, when asked as For says.
func (e Endpoint) Presents(ctx context.Context, leaf *x509.Certificate) error {
	e = e.For(leaf)
	seen, err := e.Probe(ctx, x509.UnknownPublicKeyAlgorithm)
	if err != nil {
		return fmt.Errorf("%w\n  start the server, and check that its configuration names the files: certloop server-config", err)
	}
	// A server with an RSA and an ECDSA certificate shows the one that the client's algorithms choose.
	if mayBePair(seen.Chain[0], leaf) {
		if other, err := e.Probe(ctx, leaf.PublicKeyAlgorithm); err == nil {
			seen = other
		}
	}
	if !seen.Chain[0].Equal(leaf) {
		return fmt.Errorf("%s presents serial %s, not %s\n  check that the server's configuration names the files, and reload it: certloop server-config",
			e.Address, pki.Serial(seen.Chain[0]), pki.Serial(leaf))
	}
	return nil
}

// mayBePair reports whether a server that has shown one certificate may also have leaf, for clients of another algorithm.
// A stock self-signed certificate is no sign of that, and a server logs a warning for each offer that it cannot meet.
func mayBePair(shown, leaf *x509.Certificate) bool {
	isSelfSigned := bytes.Equal(shown.RawIssuer, shown.RawSubject)
	return shown.PublicKeyAlgorithm != leaf.PublicKeyAlgorithm && !isSelfSigned
}

// verify waits until the server presents the certificate.
func (w Work) verify(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(w.target.VerifyTimeout, verifyPatience))
	defer cancel()
	var last error
	for try := 1; ; try++ {
		err := w.target.Verify.Presents(ctx, w.material.Chain[0])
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
