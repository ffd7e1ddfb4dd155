package kvpsend

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/internal/conns"
)

const (
	alpn             = "certloop-sync"
	maxHandshakes    = 128
	handshakeTimeout = 5 * time.Second
)

// Key is one end's identity on a link.
type Key struct {
	cert        tls.Certificate
	fingerprint string
}

// NewKey wraps a private key in a certificate, of which peers look only at the public key.
func NewKey(key crypto.Signer) (*Key, error) {
	template := &x509.Certificate{NotAfter: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	return &Key{tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, fingerprint(cert)}, nil
}

// Fingerprint is the SHA-256 of the key's SubjectPublicKeyInfo, in lower-case hexadecimal.
func (k *Key) Fingerprint() string { return k.fingerprint }

func fingerprint(cert *x509.Certificate) string {
	return fmt.Sprintf("%x", sha256.Sum256(cert.RawSubjectPublicKeyInfo))
}

func (k *Key) config(pinned ...string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{alpn}, Certificates: []tls.Certificate{k.cert}, SessionTicketsDisabled: true,
		// The pin takes the place of a chain. TLS still checks that the peer holds the key.
		InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert,
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) == 0 {
				return errors.New("the peer shows no key")
			}
			if found := fingerprint(s.PeerCertificates[0]); !slices.Contains(pinned, found) {
				return fmt.Errorf("the peer's key has the fingerprint %s, which is not in the configuration", found)
			}
			return nil
		},
	}
}

// abruptConn closes without TLS's farewell, which would block on a peer that has stopped reading.
// Frames carry their own length, so nothing can be cut short unnoticed.
type abruptConn struct{ *tls.Conn }

func (c abruptConn) Close() error { return c.NetConn().Close() }

// TLSPeer is the name server at address whose key has this fingerprint.
func TLSPeer(address, fingerprint string, key *Key) Peer {
	config := key.config(fingerprint)
	return Peer{ID: fingerprint, Name: address, Dial: func(ctx context.Context) (net.Conn, error) {
		raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		conn := tls.Client(raw, config)
		if err := conn.HandshakeContext(ctx); err != nil {
			_ = raw.Close()
			return nil, err
		}
		return abruptConn{conn}, nil
	}}
}

// ServeTLS follows the senders whose keys have these fingerprints, until ctx ends. It closes l.
func (r *Receiver) ServeTLS(ctx context.Context, l net.Listener, key *Key, senders []string, log *slog.Logger) {
	config := key.config(senders...)
	strangers := rate.Sometimes{Interval: 10 * time.Second}
	conns.Serve(ctx, l, maxHandshakes, func(raw net.Conn, trust func()) {
		conn := tls.Server(raw, config)
		timed, cancel := context.WithTimeout(ctx, handshakeTimeout)
		err := conn.HandshakeContext(timed)
		cancel()
		if err != nil {
			if !errors.Is(err, io.EOF) && ctx.Err() == nil {
				strangers.Do(func() { log.Warn("refused a sync link", "from", raw.RemoteAddr(), "error", err) })
			}
			return
		}
		trust()
		log.Info("a sender has connected", "from", raw.RemoteAddr())
		if err := r.Serve(ctx, abruptConn{conn}); ctx.Err() == nil {
			log.Warn("lost a sender", "from", raw.RemoteAddr(), "error", err)
		}
	})
}
