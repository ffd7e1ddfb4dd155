package deploy

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
)

const (
	probeTimeout = 10 * time.Second
	maxGreeting  = 64 << 10
)

// Endpoint is a TLS server.
type Endpoint struct {
	Address    string
	ServerName string // empty means the address's host
	StartTLS   string // "smtp", "imap", or empty for TLS from the start
}

// Presented is what a server has shown.
type Presented struct {
	Chain  []*x509.Certificate
	Staple []byte
}

// Probe makes one handshake. If key is RSA or ECDSA, it offers TLS 1.2 with that algorithm alone,
// which is the only way for Go to pick one of a server's two certificates.
func (t Endpoint) Probe(ctx context.Context, key x509.PublicKeyAlgorithm) (Presented, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, probeTimeout, fmt.Errorf("no handshake within %s", probeTimeout))
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", t.Address)
	if err != nil {
		return Presented{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	host, _, _ := net.SplitHostPort(t.Address)
	client := tls.Client(conn, offer(cmp.Or(t.ServerName, host), key))
	if err = t.upgrade(conn); err == nil {
		err = client.HandshakeContext(ctx)
	}
	if err != nil {
		return Presented{}, fmt.Errorf("%s: %w", t.Address, cmp.Or(context.Cause(ctx), err))
	}
	defer client.Close()
	return Presented{client.ConnectionState().PeerCertificates, client.ConnectionState().OCSPResponse}, nil
}

func offer(name string, key x509.PublicKeyAlgorithm) *tls.Config {
	config := &tls.Config{ServerName: name, InsecureSkipVerify: true}
	for _, suite := range tls.CipherSuites() {
		if strings.HasPrefix(suite.Name, "TLS_ECDHE_"+key.String()+"_") {
			config.MaxVersion, config.CipherSuites = tls.VersionTLS12, append(config.CipherSuites, suite.ID)
		}
	}
	return config
}

// upgrade speaks the plain protocol up to where TLS begins.
func (t Endpoint) upgrade(conn net.Conn) error {
	// Each reply ends with the first line that does not have the prefix goesOn.
	type turn struct{ say, goesOn, want string }
	turns := map[string][]turn{
		"smtp": {{"", "220-", "220"}, {"EHLO certloop.invalid\r\n", "250-", "250"}, {"STARTTLS\r\n", "220-", "220"}},
		"imap": {{"", "\n", "* OK"}, {"a STARTTLS\r\n", "* ", "a OK"}},
	}[t.StartTLS]
	lines := bufio.NewScanner(io.LimitReader(conn, maxGreeting))
	for _, turn := range turns {
		if _, err := io.WriteString(conn, turn.say); err != nil {
			return err
		}
		for more := true; more; more = strings.HasPrefix(lines.Text(), turn.goesOn) {
			if !lines.Scan() {
				return cmp.Or(lines.Err(), errors.New("the server hung up before STARTTLS"))
			}
		}
		if !strings.HasPrefix(strings.ToUpper(lines.Text()), strings.ToUpper(turn.want)) {
			return fmt.Errorf("expected %q from an %s server, got %q", turn.want, strings.ToUpper(t.StartTLS), text.Line(lines.Text()))
		}
	}
	return nil
}
