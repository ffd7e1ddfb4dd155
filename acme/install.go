package acme

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

const maxAlternates = 5

// installStep is step 14. Until the switch, nothing that servers read has changed.
type installStep struct {
	session *session
	order   *currentOrder
	cert    *certificate
	tokens  *tokenKeeper // for the hooks, which enclose the switch too

	done bool // the new certificate is live
}

func (s *installStep) install(ctx context.Context) (outcome, error) {
	cert := s.cert
	downloaded, err := s.download(ctx)
	if err != nil {
		return outcome{}, err
	}
	if cert.live != nil && slices.ContainsFunc(downloaded, cert.live.Leaf().Equal) {
		return s.order.abandon(errAlreadyInstalled)
	}
	chain, err := arrangeChain(downloaded, s.order.key, cert.req.Domains, s.session.ca.Roots, cert.now())
	if err != nil {
		return s.reject(err)
	}
	if err := checkValidity(chain, s.order.stored.Order.Placed, cert.now()); err != nil {
		return s.reject(err)
	}

	err = cert.checkDANE(ctx, s.order.key.Public(), chain)
	if errors.Is(err, errKeyNotReady) && ctx.Err() == nil {
		return s.orderForOldKey(err)
	}
	if err != nil {
		return outcome{}, err
	}

	staged, err := cert.files.Stage(s.order.key, chain, s.origin(chain))
	if err != nil {
		return outcome{}, localError{err}
	}
	if err := s.switchTo(ctx, staged); err != nil {
		err = errors.Join(err, cert.files.Discard(staged))
		switch {
		case errors.Is(err, ErrRevoked):
			return s.reject(err)
		case errors.Is(err, ErrUnstapled):
			return outcome{}, err
		}
		return outcome{}, localError{err}
	}
	s.done = true
	cert.live, cert.forced = staged, false
	if err := cert.finishSwitch(); err != nil {
		return outcome{}, err
	}
	return then(stepDeleteTokens, "installed the certificate",
		slog.String("serial", pki.Serial(chain[0])),
		slog.Time("expires", chain[0].NotAfter),
		slog.String("path", cert.files.LivePath()))
}

func (s *installStep) switchTo(ctx context.Context, staged *state.Generation) error {
	if vet := s.cert.req.BeforeSwitch; vet != nil {
		if err := vet(ctx, staged); err != nil {
			return err
		}
	}
	// If the CA asked for no proof, the hooks have not run yet. They may be what makes a server load the certificate.
	if err := s.tokens.beginValidation(ctx); err != nil {
		return err
	}
	return s.cert.files.Switch(staged)
}

// reject decides what follows a certificate that cannot be installed. As a rule the order is kept and
// downloaded again later: a CA that has issued one bad certificate would issue the next one too.
func (s *installStep) reject(err error) (outcome, error) {
	revoked, orderAgain := errors.Is(err, ErrRevoked), s.newOrderMayHelp(err)
	if !revoked && !orderAgain {
		return outcome{}, err
	}
	if revoked || s.cert.req.KeyPolicy == NewKey {
		if err := s.cert.dropOrderKey(); err != nil {
			return outcome{}, localError{err}
		}
		s.order.key, _ = s.cert.usableNextKey() // none, unless the live one is reused
	}
	if !orderAgain {
		// The order is of no use without its key, so a long back-off takes its place.
		return s.order.abandon(err)
	}
	return s.order.replace("the order's certificate is of no use", slog.String("cause", err.Error()))
}

// newOrderMayHelp reports whether err is likely this order's fault, and not the CA's.
func (s *installStep) newOrderMayHelp(err error) bool {
	attempt, revoked := s.order.stored, errors.Is(err, ErrRevoked)
	firstRefusal := !s.order.replaced && (attempt.Failure == nil || attempt.Failure.Refusals == 0)
	if revoked && firstRefusal {
		return true
	}
	if !s.order.resumed {
		return false
	}
	_, wrongClock := errors.AsType[*clockError](err)
	finalizedByAnother := !attempt.Order.Finalized && (revoked || errors.Is(err, errWrongKey))
	return errors.Is(err, errOutlived) || finalizedByAnother || s.cert.forced && !wrongClock
}

func (s *installStep) origin(chain []*x509.Certificate) state.Origin {
	req, old, now := s.cert.req, s.cert.live, s.cert.now()
	origin := state.Origin{
		Directory:  s.session.ca.Directory,
		Order:      s.order.remote.URL,
		Ordered:    s.order.stored.Order.Placed,
		Profile:    req.Profile,
		MustStaple: req.MustStaple,
		CommonName: req.commonName(),
		Stuck:      stuckSince(old, chain, now),
		KeptKey:    s.cert.keepsOldKey(),
	}
	if !slices.Equal(namesIn(chain[0]), req.sortedDomains()) {
		origin.Names = strings.Join(req.sortedDomains(), " ")
	}
	if old != nil && old.Revoked {
		origin.Revoked = pki.Serial(old.Leaf())
	}
	if !s.cert.forced && s.cert.mismatch() == "" {
		origin.Early = earlyReplacements(old, s.cert.progress.Advice, now)
	}
	return origin
}

// download returns the preferred chain if the CA has it, and else the CA's default.
func (s *installStep) download(ctx context.Context) ([]*x509.Certificate, error) {
	client, signer, preferred := s.session.client, s.session.signer, s.cert.req.PreferredChain
	chain, alternates, err := client.Chain(ctx, signer, s.order.remote.Certificate)
	if err != nil {
		return nil, fmt.Errorf("download it: %w", err)
	}
	leaf := leafFor(s.order.key, chain)
	if preferred == "" || leaf == nil {
		return chain, nil
	}
	if found := viaRoot(chain, leaf, preferred, s.cert.now()); found != nil {
		return found, nil
	}
	for _, url := range alternates[:min(len(alternates), maxAlternates)] {
		other, _, err := client.Chain(ctx, signer, url)
		if err != nil && s.canWaitForPreferredChain(err) {
			return nil, fmt.Errorf("download an alternative chain: %w", err)
		}
		if found := viaRoot(other, leaf, preferred, s.cert.now()); found != nil {
			return found, nil
		}
	}
	s.cert.log.Warn("the CA does not offer the preferred chain; taking its default", "preferred_chain", preferred)
	return chain, nil
}

// canWaitForPreferredChain reports whether the live certificate serves well enough for a few more tries.
func (s *installStep) canWaitForPreferredChain(err error) bool {
	cert := s.cert
	if cert.forced || cert.mismatch() != "" || cert.live.Revoked {
		return false
	}
	return cert.now().Before(lifetimeOf(cert.live).latestRenewal()) && !outOfPatience(s.order.stored.Order, err, forcedOrderPatience, cert.now())
}
