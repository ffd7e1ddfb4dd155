// Package revocation gives one answer to whether a certificate is revoked: by OCSP first, by CRL if that fails
// or says unknown, and for every certificate below the anchor.
package revocation

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
)

// Status is the answer in a word.
type Status string

// The statuses, from best to worst.
const (
	Good        Status = "good"
	Unknown     Status = "unknown"     // a responder does not know the certificate, or it is outside its validity
	Unavailable Status = "unavailable" // nothing could be had that settles it
	Revoked     Status = "revoked"
)

func (s Status) rank() int { return slices.Index([]Status{Good, Unknown, Unavailable, Revoked}, s) }

// Answer is the status of one certificate.
type Answer struct {
	Status  Status `json:"status"`
	Subject string `json:"subject"`
	Serial  string `json:"serial"`
	Why     string `json:"why"` // for a person

	Reason    string    `json:"reason,omitempty"` // RFC 5280's name
	RevokedAt time.Time `json:"revoked_at,omitzero"`
	InvalidAt time.Time `json:"invalid_at,omitzero"`

	Method string    `json:"method,omitempty"` // "ocsp" or "crl"
	Source string    `json:"source,omitempty"` // a URL, a file, or "staple"
	Until  time.Time `json:"until,omitzero"`   // how long it holds; a revocation without it holds for good
}

// Result is the worst answer in a chain, and every answer, the leaf's first.
type Result struct {
	Answer
	Chain []Answer `json:"chain"`
}

// Query asks about a certificate.
type Query struct {
	Cert *x509.Certificate
	// Issuers, in any order, run up to a self-signed anchor, which is trusted as it is.
	// Separate CRL signers and the issuers of indirect CRLs go here too.
	Issuers []*x509.Certificate

	Staple []byte       // an OCSP response about Cert that came with it; optional
	Lists  []crl.Source // if there are any, they are all that is consulted

	At       time.Time // zero means now
	SignedAt time.Time // asks whether the certificate was good for a signature made then
}

// Checker answers queries. Either cache may be nil.
type Checker struct {
	OCSP *staple.Cache
	CRLs *crl.Cache
}

// Check fails only if the issuers do not lead from the certificate to an anchor.
func (c Checker) Check(ctx context.Context, q Query) (Result, error) {
	chain, err := pki.ChainAt(q.Cert, q.Issuers, cmp.Or(q.At, wait.Now()))
	if err != nil {
		return Result{}, err
	}
	if len(chain) == 1 {
		return Result{Answer: about(q.Cert, Answer{Status: Unknown, Why: "it is self-signed, so nobody can vouch for it or revoke it"}), Chain: []Answer{}}, nil
	}
	var r Result
	var until time.Time
	for n, cert := range chain[:len(chain)-1] {
		a := about(cert, c.one(ctx, q, crl.Query{Cert: cert, Issuer: chain[n+1], Anchor: chain[len(chain)-1], Others: q.Issuers, At: q.At, SignedAt: q.SignedAt}))
		if r.Chain = append(r.Chain, a); n == 0 || a.Status.rank() > r.Status.rank() {
			r.Answer = a
		}
		until = wait.Earlier(cmp.Or(until, a.Until), a.Until)
	}
	if a, revoked := revokedAnchor(q, chain[len(chain)-1]); revoked {
		r.Chain = append(r.Chain, a)
		if r.Status != Revoked {
			r.Answer = a
		}
	}
	if r.Status == Good {
		r.Until = until
	}
	return r, nil
}

// revokedAnchor reports an anchor that one of the given lists has. Nobody is asked about an anchor,
// but one that has revoked itself is believed.
func revokedAnchor(q Query, anchor *x509.Certificate) (Answer, bool) {
	r := crl.Judge(crl.Query{Cert: anchor, Issuer: anchor, At: q.At, SignedAt: q.SignedAt}, q.Lists)
	return about(anchor, fromCRL(r)), r.Status == crl.Revoked
}

func about(cert *x509.Certificate, a Answer) Answer {
	a.Subject, a.Serial = pki.Subject(cert), pki.Serial(cert)
	return a
}

func (c Checker) one(ctx context.Context, q Query, link crl.Query) Answer {
	a, lapsedHold := Answer{Status: Unavailable}, false
	if len(q.Lists) == 0 && c.OCSP != nil {
		a, lapsedHold = c.byOCSP(ctx, q, link)
	}
	if a.Status == Good && c.CRLs != nil && c.CRLs.Recalls(ctx, link) {
		a = Answer{Status: Unavailable, Why: "OCSP and the CRL disagree"}
	}
	// For a signature from before the revocation, a CRL may have the invalidity date that a response lacks.
	lacksDate := a.Status == Revoked && a.InvalidAt.IsZero() && !q.SignedAt.IsZero() && !a.RevokedAt.Before(q.SignedAt)
	if a.Status == Unknown || a.Status == Unavailable || lacksDate {
		switch byCRL := c.byCRL(ctx, q, link); {
		case byCRL.Status == Unavailable && a.Status != Revoked:
			a.Why = strings.TrimPrefix(a.Why+"; "+byCRL.Why, "; ")
		case byCRL.Status == Good && lapsedHold:
			a = Answer{Status: Unavailable, Why: a.Why + "; OCSP last said that it is on hold, which the CRL may be too old to know"}
		case a.Status != Revoked || !byCRL.InvalidAt.IsZero():
			a = byCRL
		}
	}
	// CAs drop expired certificates from their lists, so silence about one says nothing.
	if at, cert := cmp.Or(q.At, wait.Now()), link.Cert; a.Status == Good && a.RevokedAt.IsZero() {
		if at.After(cert.NotAfter) || at.Add(5*time.Minute).Before(cert.NotBefore) {
			return Answer{Status: Unknown, Why: fmt.Sprintf("it is valid only from %s to %s, and no CA reports on it outside that time", text.Time(cert.NotBefore), text.Time(cert.NotAfter))}
		}
		a.Until = wait.Earlier(a.Until, cert.NotAfter)
	}
	return a
}

// byOCSP also reports whether the responder's last word was a hold, which has since run out.
func (c Checker) byOCSP(ctx context.Context, q Query, link crl.Query) (_ Answer, lapsedHold bool) {
	// Whoever holds a revoked key staples the last "good" for as long as it lasts, so the responder is heard first.
	s, err := c.OCSP.Query(ctx, link.Cert, link.Issuer)
	if q.Staple != nil && link.Cert == q.Cert && c.OCSP.Put(q.Staple, link.Issuer, "staple") == nil {
		s, err = c.OCSP.Query(ctx, link.Cert, link.Issuer)
	}
	return fromOCSP(q, s, err), err != nil && s.State == staple.Revoked
}

func fromOCSP(q Query, s staple.Status, err error) Answer {
	a := Answer{Status: Good, Method: "ocsp", Source: s.Responder, Until: s.Expires}
	switch {
	case errors.Is(err, staple.ErrUnknown):
		return Answer{Status: Unknown, Why: text.Line(err.Error())}
	case err != nil:
		return Answer{Status: Unavailable, Why: text.Line(err.Error())}
	case s.State == staple.Revoked:
		if a.Status, a.Reason, a.RevokedAt, a.InvalidAt = Revoked, s.Reason, s.RevokedAt, s.InvalidAt; s.Reason != pki.ReasonName(pki.Hold) {
			a.Until = time.Time{}
		}
		if pki.SignedWhileValid(q.SignedAt, s.RevokedAt, s.InvalidAt) && !s.Expires.IsZero() {
			a.Status, a.Until = Good, s.Expires
		}
	}
	if a.Status == Good && !q.At.IsZero() && q.At.After(a.Until) {
		return Answer{Status: Unavailable, Why: "the OCSP response expires before " + text.Time(q.At)}
	}
	return a.explained()
}

func (c Checker) byCRL(ctx context.Context, q Query, link crl.Query) Answer {
	if len(q.Lists) > 0 || c.CRLs == nil {
		return fromCRL(crl.JudgeWithSigners(link, q.Lists))
	}
	return fromCRL(c.CRLs.CheckWithSigners(ctx, link))
}

func fromCRL(r crl.Result) Answer {
	if r.Status == crl.Unavailable {
		return Answer{Status: Unavailable, Why: r.Why}
	}
	a := Answer{Status: Status(r.Status), Method: "crl", Source: r.Source, Until: r.Until, RevokedAt: r.RevokedAt, InvalidAt: r.InvalidAt}
	if r.Status == crl.Revoked || !r.RevokedAt.IsZero() {
		a.Reason = pki.ReasonName(r.Reason)
	}
	return a.explained()
}

func (a Answer) explained() Answer {
	by := "says " + strings.ToUpper(a.Method) + " " + a.Source
	switch {
	case a.Status == Revoked:
		a.Why = fmt.Sprintf("%s since %s, %s", a.Reason, text.Time(a.RevokedAt), by)
	case a.Reason != "":
		a.Why = fmt.Sprintf("for that signature: it is revoked (%s), but invalid only from %s, %s", a.Reason, text.Time(wait.Earlier(a.RevokedAt, a.InvalidAt)), by)
	default:
		a.Why = "not revoked, " + by
	}
	return a
}

// DelegateCheck returns a staple.Options.CheckDelegate that holds a delegate against its CRL, if it names one.
func DelegateCheck(crls *crl.Cache) func(ctx context.Context, delegate, issuer *x509.Certificate) error {
	return func(ctx context.Context, delegate, issuer *x509.Certificate) error {
		if len(crl.URLs(delegate)) == 0 {
			return nil
		}
		if r := crls.Check(ctx, crl.Query{Cert: delegate, Issuer: issuer}); r.Status != crl.Good {
			return fmt.Errorf("the response's signer is %s by its CRL: %s", r.Status, cmp.Or(r.Why, r.Source))
		}
		return nil
	}
}
