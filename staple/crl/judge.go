package crl

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
)

// How far in the future a list's thisUpdate may be.
const skew = 5 * time.Minute

// Status is what the lists say about a certificate.
type Status string

// The statuses.
const (
	Good        Status = "good"
	Revoked     Status = "revoked"
	Unavailable Status = "unavailable"
)

// Query asks about one certificate. The caller has checked that Issuer issued it.
type Query struct {
	Cert, Issuer *x509.Certificate

	// A CRL signer other than Issuer is looked for among Others, and must chain to Anchor through them.
	Anchor *x509.Certificate
	Others []*x509.Certificate

	At       time.Time // zero means now
	SignedAt time.Time // if set, a listing whose invalidity date is not before it does not count

	// Since makes a Cache ask the server again about any list that it last did before then.
	Since time.Time
}

// Result is the answer to a Query.
type Result struct {
	Status Status
	Entry            // if the certificate is listed
	Source string    // of the list that decided
	Until  time.Time // how long the answer holds; zero for a revocation that is for good, and if Unavailable
	Why    string    // if Unavailable

	Signer  *x509.Certificate // of that list, if it is not the issuer; its own status has not been checked
	Recheck time.Time         // when a Cache would next look for a newer list
}

// Source is a list, and where it came from.
type Source struct {
	*List
	Name string
}

// candidate is a list that has been verified, and is in scope.
type candidate struct {
	Source
	signer  *x509.Certificate
	covered reasons
	entry   Entry
	listed  bool
}

// Judge answers a query from these lists alone.
func Judge(q Query, lists []Source) Result {
	q.At = cmp.Or(q.At, wait.Now())
	candidates, excuses, doubt := q.admit(lists)
	// Newest first.
	slices.SortStableFunc(candidates, func(a, b candidate) int {
		switch {
		case a.before(b.List):
			return 1
		case b.before(a.List):
			return -1
		}
		return 0
	})
	// A revocation for good stands, however old the list.
	for _, c := range candidates {
		if c.listed && !pki.Temporary(c.entry.Reason) && !q.signedBefore(c.entry) && (!q.early(c.List) || !c.entry.RevokedAt.After(q.At)) {
			return q.result(Revoked, c, time.Time{})
		}
	}
	var good Result
	var covered reasons
	seen := map[string]bool{}
	for _, base := range candidates {
		if base.IsDelta() || q.early(base.List) || seen[base.scope.raw] {
			continue
		}
		seen[base.scope.raw] = true
		latest, excuse := q.withDelta(base, candidates)
		switch {
		case excuse != "":
			excuses = append(excuses, excuse)
		case latest.listed && latest.entry.Reason != pki.RemoveFromCRL && !q.signedBefore(latest.entry):
			return q.result(Revoked, latest, latest.NextUpdate)
		case covered == 0 || covered != allReasons && latest.NextUpdate.Before(good.Until):
			good = q.result(Good, latest, latest.NextUpdate)
			fallthrough
		default:
			covered |= base.covered
		}
	}
	if covered == allReasons && doubt {
		return Result{Status: Unavailable, Why: "it is listed in a CRL that cannot be relied on: " + strings.Join(excuses, "; ")}
	}
	if covered == allReasons {
		return good
	}
	return Result{Status: Unavailable, Why: q.explain(candidates, excuses, covered)}
}

func (q Query) early(l *List) bool { return l.ThisUpdate.After(q.At.Add(skew)) }

func (q Query) signedBefore(e Entry) bool {
	return !q.SignedAt.IsZero() && !e.InvalidAt.IsZero() && !e.InvalidAt.Before(q.SignedAt)
}

func (q Query) result(status Status, c candidate, until time.Time) Result {
	r := Result{Status: status, Source: c.Name, Until: until}
	if c.listed && c.entry.Reason != pki.RemoveFromCRL {
		r.Entry = c.entry
	}
	if c.signer != q.Issuer {
		r.Signer = c.signer
	}
	return r
}

// admit returns the lists that speak about the certificate, and why the issuer's others do not.
// doubt says that one of the others is the issuer's own, is in scope, and lists the certificate.
func (q Query) admit(lists []Source) (candidates []candidate, excuses []string, doubt bool) {
	var strangers []string
	for _, s := range lists {
		c := candidate{Source: s}
		var err error
		if c.signer, err = q.signer(s.List); err == nil {
			c.covered, err = s.scope.covers(q.Cert)
		}
		switch {
		case !sameName(s.issuer, q.Cert.RawIssuer):
			strangers = append(strangers, fmt.Sprintf("%s: %s", s.Name, err))
		case cmp.Or(err, s.unusable) != nil:
			excuses = append(excuses, fmt.Sprintf("%s: %s", s.Name, cmp.Or(err, s.unusable)))
			entry, listed := s.Lookup(q.Cert.SerialNumber)
			doubt = doubt || err == nil && listed && entry.Reason != pki.RemoveFromCRL
		default:
			c.entry, c.listed = s.Lookup(q.Cert.SerialNumber)
			candidates = append(candidates, c)
		}
	}
	if len(candidates)+len(excuses) == 0 {
		return nil, strangers, false
	}
	return candidates, excuses, doubt
}

// signer returns the certificate that vouches for l (RFC 5280, section 6.3.3, steps f and g).
func (q Query) signer(l *List) (*x509.Certificate, error) {
	err := l.CheckSignatureFrom(q.Issuer)
	switch {
	case err == nil:
		return q.Issuer, nil
	case !sameName(l.issuer, q.Issuer.RawSubject) && l.scope.indirect:
		return nil, errIndirect
	case !sameName(l.issuer, q.Issuer.RawSubject) || q.Anchor == nil:
		return nil, err
	}
	for _, c := range q.Others {
		if c.KeyUsage&x509.KeyUsageCRLSign == 0 || l.CheckSignatureFrom(c) != nil {
			continue
		}
		opts := x509.VerifyOptions{
			Roots: pki.Pool(q.Anchor), Intermediates: pki.Pool(append([]*x509.Certificate{q.Issuer}, q.Others...)...),
			CurrentTime: q.At, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
		}
		if _, bad := c.Verify(opts); bad == nil {
			return c, nil
		}
		err = errors.New("its signer is not valid now, or does not chain to the certificate's own anchor")
	}
	return nil, err
}

// withDelta brings a complete list up to date with its newest delta (RFC 5280, section 5.2.4),
// and says if the outcome is too old to rely on.
func (q Query) withDelta(base candidate, newestFirst []candidate) (latest candidate, excuse string) {
	latest = base
	for _, d := range newestFirst {
		if !d.IsDelta() || q.early(d.List) || d.scope.raw != base.scope.raw || !base.before(d.List) {
			continue
		}
		if !d.fits(base.List) {
			if d.listed && d.entry.Reason == pki.Hold {
				return base, d.Name + ": it puts the certificate on hold, but is a delta for a later list than " + base.Name
			}
			continue
		}
		// An expired delta is no reason to doubt a current list, unless it has news of this certificate.
		if q.At.After(d.NextUpdate) && (!d.listed || d.entry.Reason == pki.RemoveFromCRL) {
			break
		}
		if latest = d; !d.listed {
			latest.entry, latest.listed = base.entry, base.listed
		}
		break
	}
	if q.At.After(latest.NextUpdate) {
		return latest, fmt.Sprintf("%s: it expired at %s", latest.Name, text.Time(latest.NextUpdate))
	}
	return latest, ""
}

// fits reports whether the delta l can be applied to base.
func (l *List) fits(base *List) bool {
	return l.IsDelta() && base.Number != nil && l.Number != nil && l.base.Cmp(base.Number) <= 0 &&
		l.scope.raw == base.scope.raw && bytes.Equal(l.authorityKey, base.authorityKey)
}

func (q Query) explain(candidates []candidate, excuses []string, covered reasons) string {
	if covered != 0 {
		excuses = append(excuses, "the CRLs cover only some reasons for revocation")
	}
	for _, c := range candidates {
		if q.early(c.List) {
			excuses = append(excuses, fmt.Sprintf("%s: it is from %s, which is after %s", c.Name, text.Time(c.ThisUpdate), text.Time(q.At)))
		} else if c.IsDelta() && len(excuses) == 0 {
			excuses = append(excuses, c.Name+": it is a delta CRL, and its base is missing")
		}
	}
	return cmp.Or(strings.Join(excuses, "; "), "there is no CRL that covers it")
}
