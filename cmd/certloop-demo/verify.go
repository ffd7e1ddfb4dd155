package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"
	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
)

// handshake serves the live files over TCP, and connects as a client that trusts only the CA's root.
// The staple is judged by x/crypto/ocsp, not by the code that fetched it.
func (d *demo) handshake(ctx context.Context) (*x509.Certificate, error) {
	cert, err := tls.LoadX509KeyPair(filepath.Join(d.liveDir(), "fullchain.pem"), filepath.Join(d.liveDir(), "privkey.pem"))
	if err != nil {
		return nil, err
	}
	if cert.OCSPStaple, err = bounded.ReadFile(filepath.Join(d.liveDir(), "ocsp.der"), 1<<20); err != nil {
		return nil, err
	}
	seen, err := connect(ctx, cert, d.lab.Pebble().Roots[0])
	if err != nil {
		return nil, fmt.Errorf("handshake: %w", err)
	}
	leaf, issuer := seen.VerifiedChains[0][0], seen.VerifiedChains[0][1]
	staple, err := ocsp.ParseResponseForCert(seen.OCSPResponse, leaf, issuer)
	if err != nil {
		return nil, fmt.Errorf("the staple: %w", err)
	}
	if staple.Status != ocsp.Good || time.Now().After(staple.NextUpdate) {
		return nil, errors.New("the staple does not say that the certificate is good now")
	}
	d.out.printf("   %s, chain verified, for %s\n", tls.VersionName(seen.Version), strings.Join(leaf.DNSNames, " and "))
	d.out.printf("   serial %s, valid until %s\n", pki.Serial(leaf), text.Time(leaf.NotAfter))
	d.out.printf("   staple verified: good until %s\n", text.Time(staple.NextUpdate))
	return leaf, nil
}

func connect(ctx context.Context, cert tls.Certificate, root *x509.Certificate) (seen tls.ConnectionState, err error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return seen, err
	}
	g, ctx := errgroup.WithContext(ctx)
	context.AfterFunc(ctx, func() { _ = l.Close() })
	g.Go(func() error {
		conn, err := l.Accept()
		if err != nil {
			return err
		}
		defer conn.Close()
		return tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{cert}}).HandshakeContext(ctx)
	})
	g.Go(func() error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", l.Addr().String())
		if err != nil {
			return err
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		client := tls.Client(conn, &tls.Config{RootCAs: pki.Pool(root), ServerName: "www." + strings.TrimPrefix(cert.Leaf.DNSNames[0], "*.")})
		err = client.HandshakeContext(ctx)
		seen = client.ConnectionState()
		return err
	})
	err = g.Wait()
	return seen, err
}

func (d *demo) confirmRevoked(ctx context.Context, leaf *x509.Certificate) error {
	issuer := d.lab.Pebble().Issuer
	question, err := ocsp.CreateRequest(leaf, issuer, nil)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, d.lab.OCSPURL, bytes.NewReader(question))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/ocsp-request")
	client := web.NewClient(nil, 10*time.Second, 1<<20)
	defer client.Close()
	reply, err := client.Do(ctx, req)
	if err != nil {
		return err
	}
	answer, err := ocsp.ParseResponseForCert(reply.Body, leaf, issuer)
	if err != nil {
		return err
	}
	if answer.Status != ocsp.Revoked {
		return errors.New("the responder does not call the first certificate revoked")
	}
	d.out.printf("   the responder says: serial %s is revoked\n", pki.Serial(leaf))
	return nil
}
