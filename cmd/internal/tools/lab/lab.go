// Package lab runs all that a device needs on loopback: Pebble as the CA, the signing responder for Pebble's
// issuer, and the production token service from a generated configuration file.
// The demo, the end-to-end tests and the benchmarks share it.
package lab

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/cmd/internal/server/service"
	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/authority"
	"github.com/certloop/certloop/state/db"
)

// Zone is the token service's zone.
const Zone = "dev.certloop.test"

// Middleware stands in front of a server, to watch its requests or to inject faults.
type Middleware func(http.Handler) http.Handler

// Options configure a Lab.
type Options struct {
	Dir    string // for its files
	Pebble PebbleOptions
	Logger *slog.Logger // the token service's; nil discards

	// TokenService, if set, is the URL and enrolment code of a service to use in place of the lab's own.
	TokenService, Code string

	// NameServer is the IPv4 address and port of the lab's own name server. Empty means a free port of 127.0.0.1.
	NameServer string

	ServerSettings string // more sections for the token service's configuration

	StapleLife time.Duration // of the responder's answers; 0 means a day

	WrapCA, WrapOCSP Middleware
}

// Lab is a running set of servers.
type Lab struct {
	Dir                     string
	DirectoryURL, OCSPURL   string
	TokenURL, DNSAddr, Code string
	RootFile, TrustFile     string // the roots of issued certificates, and of the CA's HTTPS
	HTTPS                   *testpki.Identity
	ServerConfig            string
	AdminURL                string // if ServerSettings has an [admin]

	options     Options
	pebble      atomic.Pointer[Pebble]
	responder   atomic.Pointer[authority.Authority]
	revocations *db.Store
	stop        context.CancelFunc
	wg          sync.WaitGroup
}

// Start starts the servers on free ports. They run until Close.
func Start(ctx context.Context, o Options) (_ *Lab, err error) {
	l := &Lab{Dir: o.Dir, options: o, TokenURL: o.TokenService, Code: o.Code, HTTPS: testpki.NewRoot("certloop lab HTTPS root")}
	l.RootFile, l.TrustFile = filepath.Join(o.Dir, "root.pem"), filepath.Join(o.Dir, "ca-https.pem")
	ctx, l.stop = context.WithCancel(context.WithoutCancel(ctx))
	defer func() {
		if err != nil {
			l.Close()
		}
	}()
	if o.TokenService == "" {
		if err := l.startTokenService(ctx); err != nil {
			return nil, err
		}
	}
	if o.Pebble.OCSP {
		if l.revocations, err = db.Open(ctx, filepath.Join(o.Dir, "authority.db")); err != nil {
			return nil, err
		}
		responder := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { l.responder.Load().ServeHTTP(w, r) })
		if l.OCSPURL, err = l.serve(ctx, responder, o.WrapOCSP, nil); err != nil {
			return nil, err
		}
	}
	if err := l.ResetCA(); err != nil {
		return nil, err
	}
	acme := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { l.Pebble().ServeHTTP(w, r) })
	base, err := l.serve(ctx, acme, o.WrapCA, l.HTTPS.Issue("localhost").TLS())
	l.DirectoryURL = base + "/dir"
	return l, errors.Join(err, os.WriteFile(l.TrustFile, l.HTTPS.CertPEM(), 0o644))
}

// Close stops the servers.
func (l *Lab) Close() {
	l.stop()
	l.wg.Wait()
	if l.revocations != nil {
		_ = l.revocations.Close()
	}
}

// Pebble returns the CA.
func (l *Lab) Pebble() *Pebble { return l.pebble.Load() }

// ResetCA puts a new CA, which knows no account, order or certificate, at the same address.
func (l *Lab) ResetCA() error {
	o := l.options.Pebble
	if o.Resolver = cmp.Or(o.Resolver, l.DNSAddr); o.Resolver == "" {
		return errors.New("the CA needs a DNS server, or it would ask the system's")
	}
	p, err := newPebble(o, l.OCSPURL)
	if err != nil {
		return err
	}
	if o.OCSP {
		p.revocations = authority.Cached(l.revocations.Revocations())
		responder, err := authority.New(authority.Options{Issuer: p.Issuer, Key: p.issuerKey, Store: p.revocations, Validity: cmp.Or(l.options.StapleLife, 24*time.Hour)})
		if err != nil {
			return err
		}
		l.responder.Store(responder)
	}
	l.pebble.Store(p)
	return os.WriteFile(l.RootFile, pki.EncodeCertificates(p.Roots[0]), 0o644)
}

func (l *Lab) serve(ctx context.Context, h http.Handler, wrap Middleware, secure *tls.Config) (url string, err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	if url = "http://"; secure != nil {
		url, listener = "https://", tls.NewListener(listener, secure)
	}
	if wrap != nil {
		h = wrap(h)
	}
	srv := &http.Server{Handler: h, ReadHeaderTimeout: 10 * time.Second, ErrorLog: log.New(io.Discard, "", 0)}
	context.AfterFunc(ctx, func() { _ = srv.Close() })
	l.wg.Go(func() { _ = srv.Serve(listener) })
	return url + listener.Addr().String(), nil
}

func (l *Lab) startTokenService(ctx context.Context) error {
	l.ServerConfig = filepath.Join(l.Dir, "server.toml")
	listen := cmp.Or(l.options.NameServer, "127.0.0.1:0")
	host, _, _ := net.SplitHostPort(listen)
	err := os.WriteFile(l.ServerConfig, fmt.Appendf(nil, `zone = %q
database = "server.db"

[api]
listen = "127.0.0.1:0"

[dns]
listen = %[2]q
nameservers = ["ns1.%[1]s"]
records = ["ns1 A %[3]s"]
default_addresses = ["127.0.0.1"]
%[4]s`, Zone, listen, host, l.options.ServerSettings), 0o644)
	if err != nil {
		return err
	}
	c, err := service.Load(l.ServerConfig)
	if err != nil {
		return err
	}
	store, err := db.Open(ctx, c.Server.Database)
	if err != nil {
		return err
	}
	defer store.Close()
	if l.Code, _, err = store.NewCode(ctx, 10_000, time.Now().Add(24*time.Hour)); err != nil {
		return err
	}
	log := cmp.Or(l.options.Logger, slog.New(slog.DiscardHandler))
	s, err := server.Start(ctx, c.Server, log)
	if err != nil {
		return err
	}
	l.TokenURL, l.DNSAddr = "http://"+s.APIAddr.String(), s.DNSAddrs[0].String()
	if s.AdminAddr != nil {
		l.AdminURL = "http://" + s.AdminAddr.String()
	}
	l.wg.Go(func() {
		if err := s.Run(ctx); err != nil {
			log.Error("the token service failed", "error", err)
		}
	})
	return awaitHealthy(ctx, l.TokenURL)
}

// awaitHealthy waits until a token service that has just started has its link to the name server.
func awaitHealthy(ctx context.Context, url string) error {
	client, err := dnschallenge.NewService(url, nil)
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := wait.Within(ctx, time.Minute)
	defer cancel()
	for {
		err := client.Health(ctx)
		if err == nil || wait.For(ctx, 5*time.Millisecond) != nil {
			return err
		}
	}
}

// ResolverConfig returns the lines that have a device ask the lab's name server, and no other. They go before DeviceConfig.
func (l *Lab) ResolverConfig() string {
	address := cmp.Or(l.options.Pebble.Resolver, l.DNSAddr)
	_, port, _ := net.SplitHostPort(cmp.Or(l.DNSAddr, address))
	return fmt.Sprintf("resolver = %q\ndns_port = %s\n", address, port)
}

// DeviceConfig returns the start of a device's configuration: all but its certificates.
func (l *Lab) DeviceConfig() string {
	return fmt.Sprintf(`state_dir = "state"

[token_service]
url = %q
enroll_code = %q

[[ca]]
directory = %q
trust = %q
accept_terms = true
`, l.TokenURL, l.Code, l.DirectoryURL, l.TrustFile)
}
