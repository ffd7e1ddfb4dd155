package acme

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
)

// generateKey is step 11. The key is saved before finalizing: after a crash the CA's certificate is useless without it.
func (r *run) generateKey(context.Context) (outcome, error) {
	if r.key != nil {
		return then(stepFinalize, "the certificate key is on file")
	}
	key, err := r.makeNextKey()
	if err != nil {
		return outcome{}, elsewhere{err}
	}
	if r.key = key; r.req.KeyPolicy == ReuseKey && (r.live != nil || r.forced) {
		r.log.Warn("there is no key to reuse; any TLSA record must change with the certificate")
	}
	return then(stepFinalize, "generated the certificate key", slog.String("type", string(r.req.KeyType)))
}

// finalize is step 12.
func (r *run) finalize(ctx context.Context) (outcome, error) {
	if r.order.Status == ca.Pending {
		// A CA may take a moment to turn valid authorizations into a ready order.
		r.order.RetryAfter = 0
		if err := r.pollOrderWhile(ctx, ca.Pending, 0); err != nil {
			return outcome{}, err
		}
	}
	if r.order.Status != ca.Ready {
		return then(stepPollOrder, "the order needs no finalizing", slog.String("status", r.order.Status))
	}
	template := &x509.CertificateRequest{DNSNames: r.req.Domains}
	if r.req.MustStaple {
		template.ExtraExtensions = append(template.ExtraExtensions, pki.MustStapleExtension())
	}
	csr, err := x509.CreateCertificateRequest(rand.Reader, template, r.key)
	if err != nil {
		return outcome{}, err
	}
	r.attempt.Order.Sent = true
	order, err := r.client.Finalize(ctx, r.signer, r.order, csr)
	if isProblem(err, "badCSR", "badPublicKey") {
		// A key whose DANE record may be out is given up only if the CA names it as the fault.
		if r.req.KeyPolicy == NewKey || isProblem(err, "badPublicKey") {
			err = errors.Join(err, r.files.DropNextKey())
		}
		return r.abandon(err)
	}
	if err != nil {
		return outcome{}, err
	}
	r.order, r.attempt.Order.Finalized = order, true
	return then(stepPollOrder, "finalized the order")
}

// pollOrder is step 13.
func (r *run) pollOrder(ctx context.Context) (outcome, error) {
	// Some CAs still call an order ready just after they have taken the CSR.
	for _, status := range []string{ca.Ready, ca.Processing} {
		if err := r.pollOrderWhile(ctx, status, firstPoll); err != nil {
			return outcome{}, err
		}
	}
	if r.order.Status != ca.Valid {
		return r.abandon(fmt.Errorf("the order is %s: %s", r.order.Status, cmp.Or(r.order.Problem, "the CA gives no reason")))
	}
	return then(stepInstall, "the order is valid")
}

func (r *run) pollOrderWhile(ctx context.Context, status string, first time.Duration) error {
	for p := (poller{delay: first}); r.order.Status == status; {
		if err := p.wait(ctx, r.order.RetryAfter); err != nil {
			return err
		}
		order, err := r.client.Order(ctx, r.signer, r.order.URL)
		if err != nil {
			return err
		}
		r.order = order
	}
	return nil
}
