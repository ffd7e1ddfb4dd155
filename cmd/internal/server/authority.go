package server

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/authority"
)

func (s *Server) startAuthority(ctx context.Context) error {
	if s.options.Authority == nil {
		return nil
	}
	o := s.options.Authority.Options
	o.Store, o.Logger = authority.Cached(s.store.Revocations()), s.log
	a, err := authority.New(o)
	if err != nil {
		return fmt.Errorf("authority: %w", err)
	}
	signer := cmp.Or(o.Delegate, o.Issuer)
	s.metrics.OnScrape(func(m metrics.Sink) {
		m.Time("authority_signer_expiry", "When the certificate that signs OCSP responses expires.", signer.NotAfter)
	})
	s.spawn(func(ctx context.Context) {
		for warn := min(signer.NotAfter.Sub(signer.NotBefore)/4, 60*24*time.Hour); ; {
			if time.Until(signer.NotAfter) < warn {
				s.log.Warn("the certificate that signs OCSP responses runs out: replace it, and restart", "expires", signer.NotAfter)
			}
			if wait.For(ctx, 12*time.Hour) != nil {
				return
			}
		}
	})
	_, err = s.serveHTTP(ctx, "authority", s.options.Authority.Listen, s.options.Authority.ConnectionLimit, nil, a)
	return err
}
