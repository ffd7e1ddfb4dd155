package revocation

import (
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple/crl"
)

// Separate CRL signers may depend on each other. These limits keep a web of them from taking long.
const (
	maxSigners     = 4 // that are followed for one certificate
	maxSignerDepth = 2
)

// judgeWithSigners asks the CRLs, and minds the status of each separate signer (RFC 5280, section 6.3.3, step f).
// A revoked signer has no say, and one whose status is unavailable can revoke but not vouch.
// pending are the signers whose own status this question is about; a signer may cover itself.
func (c Checker) judgeWithSigners(ctx context.Context, q Query, link crl.Query, pending []*x509.Certificate) crl.Result {
	var revoked, unsettled []*x509.Certificate
	var reasons []string
	for n, signer := range link.Signers() {
		if slices.ContainsFunc(pending, signer.Equal) || signer.Equal(link.Anchor) {
			continue
		}
		status, why := crl.Unavailable, "its CRL signers are too many to follow"
		if n < maxSigners && len(pending) < maxSignerDepth {
			status, why = c.signerStatus(ctx, q, link, signer, pending)
		}
		switch status {
		case crl.Good:
			continue
		case crl.Revoked:
			revoked = append(revoked, signer)
		default:
			unsettled = append(unsettled, signer)
		}
		reasons = append(reasons, why)
	}
	link.Barred = revoked
	r := c.judge(ctx, q, link)
	if r.Status == crl.Good && len(unsettled) > 0 {
		link.Barred = slices.Concat(revoked, unsettled)
		r = c.judge(ctx, q, link)
	}
	if r.Status == crl.Unavailable {
		r.Why = strings.Join(append([]string{r.Why}, reasons...), "; ")
	}
	return r
}

// signerStatus is the worst status of a signer and the CAs above it. One that names no CRL need not be on any.
func (c Checker) signerStatus(ctx context.Context, q Query, link crl.Query, signer *x509.Certificate, pending []*x509.Certificate) (status crl.Status, why string) {
	path, err := link.SignerPath(signer)
	if err != nil {
		return crl.Good, "" // Judge refuses it, and says why
	}
	status, pending = crl.Good, append(slices.Clone(pending), signer)
	for n, cert := range path[:len(path)-1] {
		link.Cert, link.Issuer, link.SignedAt = cert, path[n+1], time.Time{}
		subject := fmt.Sprintf("the CRL signer %q depends on %q, serial %s", pki.Subject(signer), pki.Subject(cert), pki.Serial(cert))
		switch r := c.judgeWithSigners(ctx, q, link, pending); {
		case r.Status == crl.Revoked:
			return crl.Revoked, subject + ", which is revoked"
		case r.Status == crl.Unavailable && namesCRL(cert):
			status, why = crl.Unavailable, subject+", whose status is unavailable: "+r.Why
		}
	}
	return status, why
}

func namesCRL(cert *x509.Certificate) bool {
	return slices.ContainsFunc(cert.Extensions, func(e pkix.Extension) bool { return e.Id.String() == "2.5.29.31" })
}

func (c Checker) judge(ctx context.Context, q Query, link crl.Query) crl.Result {
	if len(q.Lists) > 0 || c.CRLs == nil {
		return crl.Judge(link, q.Lists)
	}
	return c.CRLs.Check(ctx, link)
}
