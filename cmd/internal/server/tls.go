package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/restapi"
	"github.com/certloop/certloop/state"
	"github.com/certloop/certloop/state/db"
)

const (
	// OwnID is the installation under which the API publishes the tokens for its own certificate. It has no secret.
	OwnID = "_api"

	fileCheck  = 2 * time.Second
	agentRetry = 30 * time.Second
)

// certificateSource is where handshakes get the certificate, once there is one.
type certificateSource struct{ atomic.Pointer[tls.Config] }

func (c *certificateSource) get(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	switch config := c.Load(); {
	case config == nil:
		return nil, errors.New("there is no certificate yet")
	case config.GetCertificate != nil:
		return config.GetCertificate(hello)
	default:
		return &config.Certificates[0], nil
	}
}

// startTLS cannot fail: trouble with the certificate is logged and retried, and never stops the name server.
func (s *Server) startTLS(api restapi.Options) *tls.Config {
	o, source := s.options.API, new(certificateSource)
	switch {
	case !o.Secure():
		return nil
	case o.ACME != nil:
		s.spawn(func(ctx context.Context) {
			s.keepTrying(ctx, "the API", agentRetry, func() error { return s.runAgent(ctx, api, source) })
		})
	default:
		s.followKeyPair("the API", o.CertificateFile, o.KeyFile, source)
	}
	s.metrics.OnScrape(func(m metrics.Sink) {
		expires := time.Unix(0, 0)
		if cert, err := source.get(new(tls.ClientHelloInfo)); err == nil {
			expires = cert.Leaf.NotAfter
		}
		m.Time("api_certificate_expiry", "When the API's own certificate expires; 0 if it has none.", expires)
	})
	return source.config()
}

func (c *certificateSource) config() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: c.get}
}

// followKeyPair keeps source in step with the files.
func (s *Server) followKeyPair(whose, certificateFile, keyFile string, source *certificateSource) {
	load := func() error { return loadKeyPair(certificateFile, keyFile, source) }
	_ = load() // so that the first handshake works; the loop reports errors
	s.spawn(func(ctx context.Context) { s.keepTrying(ctx, whose, fileCheck, load) })
}

func (s *Server) keepTrying(ctx context.Context, whose string, pause time.Duration, try func() error) {
	for last := ""; ; {
		if err := try(); err == nil {
			last = ""
		} else if err.Error() != last && ctx.Err() == nil {
			last = err.Error()
			s.log.Error("could not get "+whose+"'s certificate; will try again", "error", err)
		}
		if wait.For(ctx, pause) != nil {
			return
		}
	}
}

// loadKeyPair leaves the last pair in use while the files do not match, as they may not halfway through a renewal.
func loadKeyPair(certificateFile, keyFile string, source *certificateSource) error {
	chain, err := pki.Load(certificateFile, pki.ReadCertificates)
	if err != nil {
		return err
	}
	key, err := pki.Load(keyFile, pki.ReadKey)
	if err != nil {
		return err
	}
	if !pki.SameKey(key.Public(), chain[0].PublicKey) {
		return fmt.Errorf("%s is not the key of the first certificate in %s", keyFile, certificateFile)
	}
	source.Store(&tls.Config{Certificates: []tls.Certificate{pki.KeyPair(chain, key)}})
	return nil
}

func (s *Server) runAgent(ctx context.Context, api restapi.Options, source *certificateSource) error {
	o := s.options.API.ACME
	if _, err := s.store.Import(ctx, []db.Installation{{ID: OwnID, Created: time.Now()}}); err != nil {
		return err
	}
	a, err := agent.New(agent.Options{
		StateDir: o.StateDir, CAs: []acme.CA{o.CA}, Logger: s.log,
		Certificates: []agent.Certificate{{Name: "api", Domains: o.Domains, Publisher: ownPublisher{api, s.syncer}}},
	})
	if err != nil {
		return err
	}
	defer a.Close()
	source.Store(a.TLSConfig())
	a.Run(ctx)
	return nil
}

// ownPublisher takes the API's way without its HTTP, which has no certificate yet.
type ownPublisher struct {
	restapi.Options
	syncer restapi.PositionSyncer
}

func (p ownPublisher) Publish(ctx context.Context, tokens []state.Token) error {
	ctx, cancel := context.WithTimeout(ctx, restapi.DefaultPublishTimeout)
	defer cancel()
	records := make([]db.Token, len(tokens))
	for n, t := range tokens {
		if records[n] = (db.Token{Name: OwnID + "." + p.Zone, Value: t.Value}); dnsname.Within(t.Domain, p.Zone) {
			records[n].Name = t.Name
		}
	}
	receipt, err := p.Store.Publish(ctx, OwnID, records, p.TokenLifetime)
	if err != nil {
		return err
	}
	return p.syncer.SyncTo(ctx, receipt.Position)
}

func (p ownPublisher) Delete(ctx context.Context, tokens []state.Token) error {
	for _, t := range tokens {
		if err := p.Store.DeleteToken(ctx, OwnID, t.Value); err != nil {
			return err
		}
	}
	return nil
}

func (p ownPublisher) Advise(t state.Token) string {
	if dnsname.Within(t.Domain, p.Zone) {
		return "check the zone's delegation: certloop-server doctor"
	}
	return dnsname.AdviseCNAME(t.Name, OwnID+"."+p.Zone)
}
