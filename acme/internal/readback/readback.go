// Package readback looks for a published token the way a CA does: through the DNS, over HTTP, or in a TLS handshake.
package readback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	maxAtOnce   = 8
	lookTimeout = 30 * time.Second
)

// Any other error means that the token is not where a CA would look.
var (
	// ErrCannotLook means that this device has no way to see what the CA sees.
	ErrCannotLook = errors.New("it cannot be seen from this device")
	// ErrNoAnswer means that no connection could be made, for a reason that need not stop the CA.
	ErrNoAnswer = errors.New("no answer")
)

// Reader looks for tokens.
type Reader struct {
	Resolver          dnsclient.Resolver
	HTTPPort, TLSPort string // empty means 80 and 443
	PublicCA          bool   // the CA is on the Internet, so what private addresses show proves nothing
}

// FindAll looks for several tokens at a time, and calls report, perhaps concurrently, with the outcome of each.
func (r Reader) FindAll(ctx context.Context, tokens []state.Token, report func(state.Token, error)) {
	var group errgroup.Group
	group.SetLimit(maxAtOnce)
	for _, token := range tokens {
		group.Go(func() error {
			report(token, r.find(ctx, token))
			return nil
		})
	}
	_ = group.Wait() // no task fails
}

func (r Reader) find(ctx context.Context, token state.Token) error {
	ctx, cancel := wait.Within(ctx, lookTimeout)
	defer cancel()
	switch {
	case token.Name != "":
		return r.findInDNS(ctx, token)
	case token.Type == "http-01":
		return r.atEachAddress(ctx, token, r.httpPort(), r.fetch)
	case token.Type == "tls-alpn-01":
		return r.atEachAddress(ctx, token, r.tlsPort(), handshake)
	}
	return fmt.Errorf("%w: certloop does not know how a CA checks %s", ErrCannotLook, token.Type)
}

// Place says where a CA looks for a token.
func (r Reader) Place(token state.Token) string {
	switch {
	case token.Name != "":
		return token.Name
	case token.Type == "http-01":
		return r.folderURL(token)
	}
	return net.JoinHostPort(token.Domain, r.tlsPort())
}

func (r Reader) httpPort() string { return cmp.Or(r.HTTPPort, "80") }
func (r Reader) tlsPort() string  { return cmp.Or(r.TLSPort, "443") }
