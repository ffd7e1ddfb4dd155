package publish

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

const (
	challengePath = "/.well-known/acme-challenge/"
	alpnProtocol  = "acme-tls/1"
)

func fileName(t state.Token) string {
	name, _, _ := strings.Cut(t.KeyAuthorization, ".")
	return name
}

// Listener answers http-01 or tls-alpn-01 itself. It holds its port only while it has tokens,
// and certificates can share it.
type Listener struct {
	Address string // such as ":80"
	ALPN    bool   // it answers tls-alpn-01, not http-01

	control sync.Mutex // over starting and stopping
	stop    func()

	mu     sync.Mutex
	tokens []state.Token
}

// Publish binds the port, if it is not bound yet.
func (l *Listener) Publish(ctx context.Context, tokens []state.Token) error {
	l.control.Lock()
	defer l.control.Unlock()
	if l.stop == nil {
		socket, err := l.bind(ctx)
		if err != nil {
			return err
		}
		l.stop = wait.Spawn(func(ctx context.Context) { l.serve(ctx, socket) })
	}
	l.forget(tokens)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tokens = append(l.tokens, tokens...)
	return nil
}

// Check binds the port and lets go of it, unless the listener has it already.
func (l *Listener) Check(ctx context.Context) error {
	l.control.Lock()
	defer l.control.Unlock()
	if l.stop != nil {
		return nil
	}
	socket, err := l.bind(ctx)
	if err != nil {
		return err
	}
	return socket.Close()
}

func (l *Listener) bind(ctx context.Context) (net.Listener, error) {
	socket, err := new(net.ListenConfig).Listen(ctx, "tcp", l.Address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w\n  if a web server has that port, use a webroot or DNS instead, or stop and start it with before_validation and after_validation", err)
	}
	return socket, err
}

func (l *Listener) forget(tokens []state.Token) (left int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tokens = slices.DeleteFunc(l.tokens, func(t state.Token) bool { return slices.Contains(tokens, t) })
	return len(l.tokens)
}

// Delete lets go of the port with the last token.
func (l *Listener) Delete(_ context.Context, tokens []state.Token) error {
	l.control.Lock()
	defer l.control.Unlock()
	if l.forget(tokens) == 0 {
		l.release()
	}
	return nil
}

// Close lets go of the port.
func (l *Listener) Close() error {
	l.control.Lock()
	defer l.control.Unlock()
	l.release()
	return nil
}

func (l *Listener) release() {
	if l.stop != nil {
		l.stop()
	}
	l.stop = nil
}

// Advise says where the CA looks.
func (l *Listener) Advise(t state.Token) string {
	port := "80"
	if l.ALPN {
		port = "443"
	}
	return fmt.Sprintf("make sure that port %s of every address of %s leads to %s on this machine", port, t.Domain, l.Address)
}

// newest returns the latest token that match accepts.
func (l *Listener) newest(match func(state.Token) bool) (state.Token, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range slices.Backward(l.tokens) {
		if match(t) {
			return t, true
		}
	}
	return state.Token{}, false
}

func (l *Listener) serve(ctx context.Context, socket net.Listener) {
	if !l.ALPN {
		// A failure shows as a failed validation.
		_ = web.Serve(ctx, socket, nil, http.HandlerFunc(l.serveHTTP), slog.New(slog.DiscardHandler))
		return
	}
	config := &tls.Config{NextProtos: []string{alpnProtocol}, GetCertificate: l.certificate}
	conns.Serve(ctx, socket, 256, func(conn net.Conn, _ func()) {
		if conn.SetDeadline(time.Now().Add(10*time.Second)) == nil {
			_ = tls.Server(conn, config).HandshakeContext(ctx) // the handshake is the answer
		}
	})
}

func (l *Listener) serveHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Connection", "close")
	if t, ok := l.newest(func(t state.Token) bool { return r.URL.Path == challengePath+fileName(t) }); ok {
		_, _ = io.WriteString(w, t.KeyAuthorization) // the CA has gone
	} else {
		http.NotFound(w, r)
	}
}

// certificate is the self-signed answer of RFC 8737, section 3.
func (l *Listener) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	t, ok := l.newest(func(t state.Token) bool { return strings.EqualFold(dnsname.ValidationName(t.Domain), hello.ServerName) })
	if !ok || !slices.Contains(hello.SupportedProtos, alpnProtocol) {
		return nil, errors.New("not a validation")
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:         pkix.Name{CommonName: "ACME challenge"},
		NotBefore:       time.Now().Add(-time.Hour),
		NotAfter:        time.Now().Add(time.Hour),
		ExtraExtensions: []pkix.Extension{pki.ACMEIdentifier(t.KeyAuthorization)},
	}
	if ip := net.ParseIP(t.Domain); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{t.Domain}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}

// Challenges returns the one type that it answers.
func (l *Listener) Challenges() []string {
	if l.ALPN {
		return []string{acme.TLSALPN01}
	}
	return []string{acme.HTTP01}
}
