package readback

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509/pkix"
	"fmt"
	"net/netip"
	"slices"

	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

const alpnProtocol = "acme-tls/1"

// handshake validates tls-alpn-01 (RFC 8737, section 3).
func handshake(ctx context.Context, token state.Token, address netip.Addr, port string) error {
	conn, err := connect(ctx, address, port)
	if err != nil {
		return err
	}
	defer conn.Close()
	client := tls.Client(conn, &tls.Config{
		ServerName:         dnsname.ValidationName(token.Domain),
		NextProtos:         []string{alpnProtocol},
		InsecureSkipVerify: true, // the answer is self-signed
	})
	if err := client.HandshakeContext(ctx); err != nil {
		return fmt.Errorf("the server refuses the protocol %s: %w", alpnProtocol, withoutOutsideText(err))
	}
	session := client.ConnectionState()
	leaf, want := session.PeerCertificates[0], pki.ACMEIdentifier(token.KeyAuthorization)
	hasProbe := slices.ContainsFunc(leaf.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(want.Id) && bytes.Equal(e.Value, want.Value) })
	if session.NegotiatedProtocol != alpnProtocol || !hasProbe {
		return fmt.Errorf("another server answers, with a certificate for %q", pki.Subject(leaf))
	}
	return nil
}
