package acme

import (
	"cmp"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
)

// A CSR whose fate the CA's failure leaves open is sent at most this often in one run.
const maxFinalizeTries = 3

// finalizeSteps are steps 11 to 13. They end with an order that is valid.
type finalizeSteps struct {
	session *session
	order   *currentOrder
	cert    *certificate
}

// generateKey is step 11. The key is saved before finalizing: after a crash the CA's certificate is useless without it.
func (s *finalizeSteps) generateKey(context.Context) (outcome, error) {
	if s.order.key != nil {
		return then(stepFinalize, "the certificate key is on file")
	}
	key, err := s.cert.makeNextKey()
	if err != nil {
		return outcome{}, localError{err}
	}
	s.order.key = key
	if s.cert.req.KeyPolicy == ReuseKey && (s.cert.live != nil || s.cert.forced) {
		s.cert.log.Warn("there is no key to reuse; any TLSA record must change with the certificate")
	}
	return then(stepFinalize, "generated the certificate key", slog.String("type", string(s.cert.req.KeyType)))
}

// finalize is step 12.
func (s *finalizeSteps) finalize(ctx context.Context) (outcome, error) {
	req := s.cert.req
	accepted, err := s.send(ctx, req.commonName())
	if isProblem(err, "badCSR") && req.commonName() == "" && req.firstShortDomain() != "" {
		accepted, err = s.sendWithCommonName(ctx, err)
	}
	if refusedByCA(err) {
		err = fmt.Errorf("%w%s", err, csrAdvice(req))
	}
	switch {
	case isProblem(err, "badCSR", "badPublicKey"):
		// A key whose DANE record may be out is given up only if the CA names the key as the fault.
		if req.KeyPolicy == NewKey || isProblem(err, "badPublicKey") {
			err = errors.Join(err, s.cert.dropOrderKey())
		}
		return s.order.abandon(err)
	case err != nil:
		return outcome{}, err
	case !accepted:
		return then(stepPollOrder, "the order needs no finalizing", slog.String("status", s.order.remote.Status))
	}
	s.order.stored.Order.Finalized = true
	return then(stepPollOrder, "finalized the order")
}

// csrAdvice names the settings that CAs are known to refuse a CSR for, each on a line of its own.
func csrAdvice(req Request) (advice string) {
	if req.MustStaple {
		advice += "\n  a CA without OCSP, such as Let's Encrypt, refuses must_staple: if that is the cause, remove the setting"
	}
	if req.CommonName != "" && !slices.Contains(req.Domains, strings.ToLower(req.CommonName)) {
		advice += "\n  most CAs take a common_name only if it is one of the domains"
	}
	return advice
}

// sendWithCommonName is for CAs that take no CSR with an empty subject. The order stays ready after that refusal
// (RFC 8555, section 7.4). If the subject was not the cause, the refusal stands.
func (s *finalizeSteps) sendWithCommonName(ctx context.Context, refused error) (accepted bool, err error) {
	s.cert.log.Info("the CA refused a CSR without a common name; sending one with", "error", refused)
	accepted, err = s.send(ctx, s.cert.req.firstShortDomain())
	_, orderGoesOn := s.order.resumeAt(s.order.remote)
	if refusedByCA(err) || !orderGoesOn {
		return false, refused
	}
	return accepted, err
}

// send sends the CSR, and reports whether the CA is known to have accepted it.
// It does not wait to see the order ready first, since nearly every CA makes it ready with its last authorization.
func (s *finalizeSteps) send(ctx context.Context, commonName string) (accepted bool, err error) {
	csr, err := newCSR(s.cert.req, commonName, s.order.key)
	if err != nil {
		return false, err
	}
	for try := 1; ; try++ {
		seenReady := s.order.remote.Status == ca.Ready
		s.order.stored.Order.Sent = true
		remote, err := s.session.client.Finalize(ctx, s.session.signer, s.order.remote, csr)
		if err == nil {
			s.order.remote = remote
			return true, nil
		}
		if try == maxFinalizeTries || !shouldRefetchOrder(err, seenReady) {
			return false, err
		}
		// The order shows whether it was not ready yet, or whether the CA took the CSR after all.
		if s.refresh(ctx) != nil || s.pollWhile(ctx, ca.Pending) != nil {
			return false, err
		}
		if s.order.remote.Status != ca.Ready {
			return false, nil
		}
	}
}

// shouldRefetchOrder reports whether a failure to finalize may be mended by looking at the order again.
func shouldRefetchOrder(err error, seenReady bool) bool {
	switch p := caProblem(err); {
	case p == nil:
		return true // the reply was lost
	case p.RetryAfter > 0 || p.Status == http.StatusTooManyRequests || p.Status == http.StatusServiceUnavailable:
		return false
	case isProblem(err, "badCSR", "badPublicKey"):
		return false
	}
	return !seenReady || !refusedByCA(err)
}

// newCSR asks for nothing but the names and what the request sets: some CAs refuse any other extension.
func newCSR(req Request, commonName string, key crypto.Signer) ([]byte, error) {
	template := &x509.CertificateRequest{Subject: pkix.Name{CommonName: commonName}}
	for _, name := range req.Domains {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	if req.MustStaple {
		template.ExtraExtensions = append(template.ExtraExtensions, pki.MustStapleExtension())
	}
	return x509.CreateCertificateRequest(rand.Reader, template, key)
}

// poll is step 13.
func (s *finalizeSteps) poll(ctx context.Context) (outcome, error) {
	// Some CAs still call an order ready just after they have taken the CSR.
	if err := s.pollWhile(ctx, ca.Ready, ca.Processing); err != nil {
		return outcome{}, err
	}
	if remote := s.order.remote; remote.Status != ca.Valid {
		return s.order.abandon(fmt.Errorf("the order is %s: %s", remote.Status, cmp.Or(remote.Problem, "the CA gives no reason")))
	}
	return then(stepInstall, "the order is valid")
}

func (s *finalizeSteps) pollWhile(ctx context.Context, statuses ...string) error {
	polls := newPoller(s.session.client)
	for slices.Contains(statuses, s.order.remote.Status) {
		if err := polls.wait(ctx, s.order.remote.RetryAfter); err != nil {
			return err
		}
		if err := s.refresh(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (s *finalizeSteps) refresh(ctx context.Context) error {
	remote, err := s.session.client.Order(ctx, s.session.signer, s.order.remote.URL)
	if err == nil {
		s.order.remote = remote
	}
	return err
}
