package acme

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

const maxAlternates = 5

// install is step 14. Until the switch, nothing that servers read has changed.
func (r *run) install(ctx context.Context) (outcome, error) {
	chain, err := r.download(ctx)
	if err != nil {
		return outcome{}, err
	}
	if r.live != nil && r.live.Leaf().Equal(chain[0]) {
		return r.abandon(errSame)
	}
	if err := checkChain(chain, r.key, r.req.sortedDomains()); err != nil {
		return r.reject(err)
	}
	if err := checkValidity(chain, r.attempt.Order.Placed, r.Now()); err != nil {
		return r.reject(err)
	}
	staged, err := r.files.Stage(r.key, chain, r.origin(chain))
	if err != nil {
		return outcome{}, elsewhere{err}
	}
	if r.req.BeforeSwitch != nil {
		err = r.req.BeforeSwitch(ctx, staged)
	}
	if err == nil {
		err = r.files.Switch(staged)
	}
	if err != nil {
		if err = errors.Join(err, r.files.Discard(staged)); errors.Is(err, ErrRevoked) {
			return r.reject(err)
		} else if errors.Is(err, ErrUnstapled) {
			return outcome{}, err
		}
		return outcome{}, elsewhere{err}
	}
	r.live, r.installed, r.forced = staged, true, false
	if err := r.settle(); err != nil {
		return outcome{}, err
	}
	return then(stepDeleteTokens, "installed the certificate",
		slog.String("serial", pki.Serial(chain[0])), slog.Time("expires", chain[0].NotAfter), slog.String("path", r.files.LivePath()))
}

// reject decides what follows a certificate that cannot be installed. As a rule the order is kept and
// downloaded again later: a CA that has issued one bad certificate would issue the next one too.
// A revoked one takes its key with it, so a long back-off stands in for the order.
func (r *run) reject(err error) (outcome, error) {
	_, clock := errors.AsType[*clockError](err)
	revoked := errors.Is(err, ErrRevoked)
	notOurs := r.resumed && !r.attempt.Order.Finalized && (revoked || errors.Is(err, errWrongKey))
	firstRefusal := !r.replacedOrder && (r.attempt.Failure == nil || r.attempt.Failure.Refusals == 0)
	again := errors.Is(err, errOutlived) && r.resumed || notOurs || r.resumed && r.forced && !clock || revoked && firstRefusal
	if !again && !revoked {
		return outcome{}, err
	}
	if revoked || r.req.KeyPolicy == NewKey {
		if err := r.files.DropNextKey(); err != nil {
			return outcome{}, elsewhere{err}
		}
		r.key, _ = r.usableNextKey() // none, unless the live one is reused
	}
	if !again {
		return r.abandon(err)
	}
	return r.replaceOrder("the order's certificate is of no use", slog.String("cause", err.Error()))
}

func (r *run) origin(chain []*x509.Certificate) state.Origin {
	o := state.Origin{Directory: r.ca.Directory, Order: r.order.URL, Profile: r.req.Profile, Ordered: r.attempt.Order.Placed, MustStaple: r.req.MustStaple}
	if r.live != nil && r.live.Revoked {
		o.Revoked = pki.Serial(r.live.Leaf())
	}
	if r.live != nil && r.live.Expires().Equal((&state.Generation{Chain: chain}).Expires()) {
		// Two certificates of about the same age may well share their end.
		if o.Stuck = r.live.Origin.Stuck; o.Stuck.IsZero() && r.Now().After(life{lifeOf(r.live).start, r.live.Expires()}.grownUp()) {
			o.Stuck = lifeOf(r.live).start
		}
	}
	if !r.forced && r.mismatch() == "" && r.Now().Before(lifeOf(r.live).grownUp()) {
		if at, _ := renewalTime(r.live, r.progress.Advice); !at.After(r.Now()) {
			o.Early = r.live.Origin.Early + 1
		}
	}
	return o
}

// download returns the preferred chain if the CA has it, and else the CA's default.
func (r *run) download(ctx context.Context) ([]*x509.Certificate, error) {
	chain, alternates, err := r.client.Chain(ctx, r.signer, r.order.Certificate)
	if err != nil {
		return nil, fmt.Errorf("download it: %w", err)
	}
	if r.req.PreferredChain == "" || leadsTo(chain, r.req.PreferredChain) {
		return withIssuer(chain, r.ca.Roots), nil
	}
	for _, url := range alternates[:min(len(alternates), maxAlternates)] {
		other, _, err := r.client.Chain(ctx, r.signer, url)
		// While the live certificate still serves, the preferred chain is worth a few more tries.
		if err != nil && !r.forced && r.mismatch() == "" && !r.live.Revoked && r.Now().Before(lifeOf(r.live).backstop()) && !r.outOfPatience(err, forcedPatience) {
			return nil, fmt.Errorf("download an alternative chain: %w", err)
		}
		if err == nil && leadsTo(other, r.req.PreferredChain) && other[0].Equal(chain[0]) {
			return withIssuer(other, r.ca.Roots), nil
		}
	}
	r.log.Warn("the CA does not offer the preferred chain; taking its default", "preferred_chain", r.req.PreferredChain)
	return withIssuer(chain, r.ca.Roots), nil
}
