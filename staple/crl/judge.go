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
	Barred []*x509.Certificate // signers that the caller does not rely on, such as revoked ones

	At       time.Time // zero means now
	SignedAt time.Time // if set, a listing does not count if neither its invalidity date nor its revocation is before it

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

	FetchError string // why a server that a Cache had to ask gave nothing, so that the answer is from an earlier list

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

// sameSeries reports whether the two lists' numbers can be compared: each key and each scope counts for itself.
func (c candidate) sameSeries(other candidate) bool {
	return c.sameScope(other.List) && pki.SameKey(c.signer.PublicKey, other.signer.PublicKey)
}

// hearing is what is gathered while one query is judged.
type hearing struct {
	Query
	candidates []candidate
	excuses    []string // why lists are of no use
	doubt      bool     // one of those lists has the certificate
}

// Judge answers a query from these lists alone.
func Judge(q Query, lists []Source) Result {
	q.At = q.time()
	h := &hearing{Query: q}
	h.admit(lists)

	// A revocation for good stands, however old the list.
	for _, c := range h.candidates {
		if q.revokes(c) && !pki.Temporary(c.entry.Reason) && (!q.early(c.List) || !c.entry.RevokedAt.After(q.At)) {
			return q.result(Revoked, c, time.Time{})
		}
	}

	var good Result
	var covered reasons
	var newestGood, lapsedHold time.Time
	for _, base := range h.candidates {
		if base.IsDelta() || q.early(base.List) || h.superseded(base) {
			continue
		}
		latest, excuse := h.withDelta(base)
		switch {
		case excuse != "":
			h.excuses = append(h.excuses, excuse)
			if q.revokes(latest) {
				lapsedHold = wait.Later(lapsedHold, latest.ThisUpdate)
			}
		case q.revokes(latest):
			return q.result(Revoked, latest, latest.NextUpdate)
		case h.lacksDelta(base):
			h.excuses = append(h.excuses, base.Name+": newer revocations may be in a delta CRL, and no current one for this list was given")
		case base.covered&^covered != 0:
			if covered == 0 || latest.NextUpdate.Before(good.Until) {
				good = q.result(Good, latest, latest.NextUpdate)
			}
			covered |= base.covered
			newestGood = wait.Later(newestGood, latest.ThisUpdate)
		}
	}
	switch {
	case covered != allReasons:
		return Result{Status: Unavailable, Why: h.explain(covered)}
	case h.doubt || !lapsedHold.Before(newestGood):
		return Result{Status: Unavailable, Why: "it is listed in a CRL that cannot be relied on: " + strings.Join(h.excuses, "; ")}
	}
	return good
}

func (q Query) time() time.Time { return cmp.Or(q.At, wait.Now()) }

func (q Query) early(l *List) bool { return l.ThisUpdate.After(q.At.Add(skew)) }

// revokes reports whether the list has an entry that counts against the certificate.
func (q Query) revokes(c candidate) bool {
	return c.listed && c.entry.Reason != pki.RemoveFromCRL && !pki.SignedWhileValid(q.SignedAt, c.entry.RevokedAt, c.entry.InvalidAt)
}

func (q Query) namesDeltas(base *List) bool {
	return len(base.deltas) > 0 || extensionIn(q.Cert, oidFreshest) != nil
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

// admit finds the lists that speak about the certificate, and notes why the others do not.
func (h *hearing) admit(lists []Source) {
	var strangers []string
	for _, s := range lists {
		c := candidate{Source: s}
		var err error
		c.signer, err = h.signer(s.List)
		if errors.Is(err, errOtherIssuer) {
			strangers = append(strangers, fmt.Sprintf("%s: %s, %q", s.Name, err, pki.NameText(s.issuer)))
			continue
		}
		if err == nil {
			c.covered, err = s.covers(h.Cert)
		}
		if err == nil {
			c.entry, c.listed = s.lookUpFor(h.Cert)
			err = s.unusable
		}
		if err != nil {
			h.excuses = append(h.excuses, fmt.Sprintf("%s: %s", s.Name, err))
			h.doubt = h.doubt || h.revokes(c)
			continue
		}
		h.candidates = append(h.candidates, c)
	}
	if len(h.candidates)+len(h.excuses) == 0 {
		missing := fmt.Sprintf("there is no CRL from its issuer, %q", pki.NameText(h.Cert.RawIssuer))
		h.excuses = append([]string{missing}, strangers...)
	}
	slices.SortStableFunc(h.candidates, func(a, b candidate) int { return b.ThisUpdate.Compare(a.ThisUpdate) })
}

// superseded reports whether a later list of the same kind and series takes the place of c.
func (h *hearing) superseded(c candidate) bool {
	return slices.ContainsFunc(h.candidates, func(later candidate) bool {
		return later.IsDelta() == c.IsDelta() && later.sameSeries(c) && !h.early(later.List) && h.overrules(later, c)
	})
}

// overrules reports whether later, of the same series, is a later list than c. To end a hold, it must be later
// by its date as well as by its number, and that date must have come.
func (h *hearing) overrules(later, c candidate) bool {
	if h.revokes(c) && (later.ThisUpdate.Before(c.ThisUpdate) || later.ThisUpdate.After(h.At)) {
		return false
	}
	return c.before(later.List)
}

// withDelta brings a complete list up to date with its newest delta (RFC 5280, section 5.2.4),
// and says if the outcome is too old to rely on.
func (h *hearing) withDelta(base candidate) (latest candidate, excuse string) {
	latest = base
	if delta, ok := h.newestDelta(base); ok {
		// An expired delta is no reason to doubt a current list, unless it revokes this certificate.
		if !h.At.After(delta.NextUpdate) || h.revokes(delta) {
			latest = delta
		}
		// A delta that neither the certificate nor the list names is not looked for by others, so it lifts no hold.
		lifts := h.namesDeltas(base.List) && !delta.ThisUpdate.After(h.At)
		if !delta.listed || !h.revokes(delta) && !lifts {
			latest.entry, latest.listed = base.entry, base.listed
		}
	}
	for _, d := range h.candidates {
		if h.isDeltaAfter(d, base) && !d.fits(base.List) && h.revokes(d) && !h.revokes(latest) && !h.superseded(d) {
			return d, d.Name + ": it puts the certificate on hold, but is a delta for a later list than " + base.Name
		}
	}
	if h.At.After(latest.NextUpdate) {
		return latest, fmt.Sprintf("%s: it expired at %s", latest.Name, text.Time(latest.NextUpdate))
	}
	return latest, ""
}

// lacksDelta reports whether the CA publishes deltas for base and no current one is here: base alone may be days behind.
func (h *hearing) lacksDelta(base candidate) bool {
	return h.namesDeltas(base.List) && !slices.ContainsFunc(h.candidates, func(d candidate) bool {
		return d.sameSeries(base) && d.applies(base.List, h.At)
	})
}

func (h *hearing) isDeltaAfter(d, base candidate) bool {
	return d.IsDelta() && !h.early(d.List) && d.sameSeries(base) && base.before(d.List)
}

func (h *hearing) newestDelta(base candidate) (newest candidate, found bool) {
	// Oldest first, so that each must overrule the one before.
	for _, d := range slices.Backward(h.candidates) {
		if h.isDeltaAfter(d, base) && d.fits(base.List) && (!found || h.overrules(d, newest) || h.revokes(d) && !h.overrules(newest, d)) {
			newest, found = d, true
		}
	}
	return newest, found
}

// fits reports whether the delta l can be applied to base.
func (l *List) fits(base *List) bool {
	return l.IsDelta() && base.Number != nil && l.Number != nil && l.base.Cmp(base.Number) <= 0 &&
		l.scope.raw == base.scope.raw && bytes.Equal(l.authorityKey, base.authorityKey)
}

func (h *hearing) explain(covered reasons) string {
	excuses := h.excuses
	if covered != 0 {
		excuses = append(excuses, "the CRLs cover only some reasons for revocation")
	}
	for _, c := range h.candidates {
		switch {
		case h.early(c.List):
			excuses = append(excuses, fmt.Sprintf("%s: it is from %s, which is after %s", c.Name, text.Time(c.ThisUpdate), text.Time(h.At)))
		case c.covered == 0:
			excuses = append(excuses, c.Name+": it may be for another distribution point than the certificate's")
		case c.IsDelta() && len(excuses) == 0:
			excuses = append(excuses, c.Name+": it is a delta CRL, and its base is missing")
		}
	}
	return cmp.Or(strings.Join(excuses, "; "), "there is no CRL that covers it")
}
