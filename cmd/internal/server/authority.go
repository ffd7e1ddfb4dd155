package server

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/authority"
)

const (
	refreshInterval = 500 * time.Millisecond
	reminderPause   = 12 * time.Hour
	maxExpiryNotice = 60 * 24 * time.Hour
)

// CAName is how logs, metrics and commands name a CA.
func CAName(ca authority.Options) string { return cmp.Or(ca.Name, pki.Subject(ca.Issuer)) }

// CheckAll fails unless clients would accept what each CA's certificates and keys sign.
func (a *Authority) CheckAll() error {
	for _, ca := range a.CAs() {
		if err := ca.Check(); err != nil {
			return fmt.Errorf("%s: %w", CAName(ca), err)
		}
	}
	return nil
}

// runningCA is a CA that this process answers for.
type runningCA struct {
	*authority.Authority
	name    string
	log     *slog.Logger
	notice  time.Duration          // how long before its signer expires the warnings begin
	trouble atomic.Pointer[string] // nil while it can answer
}

func (s *Server) startAuthority(ctx context.Context) error {
	role := s.options.Authority
	if role == nil {
		return nil
	}
	var authorities []*authority.Authority
	for _, o := range role.CAs() {
		ca, err := s.startCA(ctx, o)
		if err != nil {
			return fmt.Errorf("authority: %s: %w", CAName(o), err)
		}
		s.cas = append(s.cas, ca)
		authorities = append(authorities, ca.Authority)
	}
	s.metrics.OnScrape(s.authorityMetrics)
	_, err := s.serveHTTP(ctx, "authority", role.Listen, role.ConnectionLimit, nil, authority.Handler(authorities[0], authorities[1:]...))
	return err
}

func (s *Server) startCA(ctx context.Context, o authority.Options) (*runningCA, error) {
	signer := cmp.Or(o.Delegate, o.Issuer)
	ca := &runningCA{name: CAName(o), notice: min(signer.NotAfter.Sub(signer.NotBefore)/4, maxExpiryNotice)}
	ca.log = s.log.With("ca", ca.name)
	o.Store, o.Logger = authority.Cached(s.store.Revocations()), ca.log
	// An index that cannot be read now is a mistake in the setup, which must not look like a good start.
	err := o.SyncIndex(ctx)
	if err != nil {
		return nil, err
	}
	if ca.Authority, err = authority.New(o); err != nil {
		return nil, err
	}
	ca.refresh(ctx)
	s.spawn(ca.keepFresh)
	s.spawn(ca.remind)
	return ca, nil
}

func (ca *runningCA) keepFresh(ctx context.Context) {
	for wait.For(ctx, refreshInterval) == nil {
		ca.refresh(ctx)
	}
}

// refresh logs trouble when it begins, changes and ends.
func (ca *runningCA) refresh(ctx context.Context) {
	err := ca.Refresh(ctx)
	if ctx.Err() != nil {
		return
	}
	if err == nil {
		if ca.trouble.Swap(nil) != nil {
			ca.log.Info("the authority works again")
		}
		return
	}
	before := ca.trouble.Swap(new(err.Error()))
	if before == nil || *before != err.Error() {
		ca.log.Error("the authority needs attention", "error", err)
	}
}

func (ca *runningCA) remind(ctx context.Context) {
	for {
		if expiry := ca.SignerExpiry(); time.Until(expiry) < ca.notice {
			ca.log.Warn("the certificate that signs OCSP responses runs out: replace it, and restart", "expires", expiry)
		}
		if wait.For(ctx, reminderPause) != nil {
			return
		}
	}
}

func (s *Server) authorityMetrics(m metrics.Sink) {
	expiry, ok := s.cas[0].SignerExpiry(), true
	for _, ca := range s.cas {
		expiry = wait.Earlier(expiry, ca.SignerExpiry())
		ok = ok && ca.trouble.Load() == nil
	}
	m.Time("authority_signer_expiry", "When the first certificate that signs OCSP responses expires, unless it is replaced automatically.", expiry)
	m.Flag("authority_ok", "Whether the authority can read every index, and sign for every CA.", ok)
}

func (s *Server) addAuthorityHealth(h *health) {
	h.Authority = map[string]string{}
	for _, ca := range s.cas {
		h.Authority[ca.name] = "ok"
		if trouble := ca.trouble.Load(); trouble != nil {
			h.OK, h.Authority[ca.name] = false, *trouble
		}
	}
}
