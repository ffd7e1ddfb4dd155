package crl

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
)

// Separate CRL signers may depend on each other. These limits keep a web of them from taking long.
const (
	maxSigners     = 4 // that are followed for one certificate
	maxSignerDepth = 2
)

// JudgeWithSigners is Judge that also minds the status of each separate signer (RFC 5280, section 6.3.3, step f).
// A revoked signer has no say, and one whose status is unavailable can revoke but not vouch.
func JudgeWithSigners(q Query, lists []Source) Result {
	return withSigners(func(q Query) Result { return Judge(q, lists) }, q, nil)
}

// CheckWithSigners is Check that minds separate signers as JudgeWithSigners does.
func (c *Cache) CheckWithSigners(ctx context.Context, q Query) Result {
	var recheck time.Time
	var fetchError string
	check := func(q Query) Result {
		r := c.Check(ctx, q)
		recheck, fetchError = wait.Earlier(cmp.Or(recheck, r.Recheck), r.Recheck), cmp.Or(fetchError, r.FetchError)
		return r
	}
	r := withSigners(check, q, nil)
	r.Recheck, r.FetchError = recheck, fetchError
	return r
}

// withSigners puts q to ask, without the signers that cannot be relied on.
// pending are the signers whose own status this question is about; a signer may cover itself.
func withSigners(ask func(Query) Result, q Query, pending []*x509.Certificate) Result {
	var revoked, unsettled []*x509.Certificate
	var reasons []string
	for n, signer := range q.Signers() {
		if slices.ContainsFunc(pending, signer.Equal) || signer.Equal(q.Anchor) {
			continue
		}
		status, why := Unavailable, "its CRL signers are too many to follow"
		if n < maxSigners && len(pending) < maxSignerDepth {
			status, why = signerStatus(ask, q, signer, pending)
		}
		switch status {
		case Good:
			continue
		case Revoked:
			revoked = append(revoked, signer)
		default:
			unsettled = append(unsettled, signer)
		}
		reasons = append(reasons, why)
	}
	q.Barred = slices.Concat(q.Barred, revoked)
	r := ask(q)
	if r.Status == Good && len(unsettled) > 0 {
		q.Barred = slices.Concat(q.Barred, unsettled)
		r = ask(q)
	}
	if r.Status == Unavailable {
		r.Why = strings.Join(append([]string{r.Why}, reasons...), "; ")
	}
	return r
}

// signerStatus is the worst status of a signer and the CAs above it. One that names no CRL need not be on any.
func signerStatus(ask func(Query) Result, q Query, signer *x509.Certificate, pending []*x509.Certificate) (status Status, why string) {
	path, err := q.SignerPath(signer)
	if err != nil {
		return Good, "" // Judge refuses it, and says why
	}
	status, pending = Good, append(slices.Clone(pending), signer)
	for n, cert := range path[:len(path)-1] {
		q.Cert, q.Issuer, q.SignedAt = cert, path[n+1], time.Time{}
		subject := fmt.Sprintf("the CRL signer %q depends on %q, serial %s", pki.Subject(signer), pki.Subject(cert), pki.Serial(cert))
		switch r := withSigners(ask, q, pending); {
		case r.Status == Revoked:
			return Revoked, subject + ", which is revoked"
		case r.Status == Unavailable && extensionIn(cert, oidPoints) != nil:
			status, why = Unavailable, subject+", whose status is unavailable: "+r.Why
		}
	}
	return status, why
}
