package acme

import (
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// Plan is a certificate's present state and what comes next.
type Plan struct {
	Live    *state.Generation // nil if there is none
	NextKey crypto.PublicKey  // if one is on file
	KeyType KeyType           // of the live certificate
	RenewAt time.Time         // zero means at once
	Reason  string
	Error   string    // of the latest try, if it failed
	RetryAt time.Time // when the back-off ends; zero if there is none

	// Overdue means that somebody must act: the certificate is due and the try failed, it does not match
	// its configuration, a quarter of the time between renewal and expiry has passed with nothing done,
	// or Error names something that no renewal mends.
	Overdue bool

	DANE    dane.Standing // as of the latest look at the TLSA records; empty without DANE
	Warning string        // for a person to know, without a need to act yet
}

// situation is everything that the decisions about one certificate depend on. Its methods are pure functions.
type situation struct {
	req      Request
	live     *state.Generation // nil if there is none
	progress *state.Progress
	mismatch string // how live differs from req, if it does
	cas      []caStanding

	forced        bool
	orderInFlight bool
	now           time.Time
}

// renewal is when a certificate is to be replaced, and why.
type renewal struct {
	at     time.Time // zero means at once
	reason string
	late   bool // it should have happened by now
}

func (s situation) plan() Plan {
	due := s.renewal()
	retryAt, failures := backoffAcrossCAs(s.cas, s.now)
	failedWhileDue := len(failures) > 0 && !due.at.After(s.now)
	problems := s.problems()
	for _, problem := range problems {
		failures = append(failures, problem.Error())
	}
	p := Plan{
		Live:    s.live,
		RenewAt: due.at,
		Reason:  due.reason,
		Error:   strings.Join(failures, "\n"),
		RetryAt: retryAt,
		Overdue: due.late || failedWhileDue || len(problems) > 0,
	}
	if s.live != nil {
		p.KeyType = KeyTypeOf(s.live.Leaf().PublicKey)
	}
	return p
}

func (s situation) renewal() renewal {
	switch {
	case s.forced:
		return renewal{reason: "renewal was asked for"}
	case s.mismatch != "":
		return renewal{reason: s.mismatch, late: true}
	case s.now.After(s.live.Leaf().NotAfter):
		return renewal{reason: "it has expired", late: true}
	case s.now.After(s.live.Expires()):
		return renewal{reason: "its issuer has expired", late: true}
	}
	at, reason := renewalTime(s.live, s.progress.Advice)
	margin := s.live.Expires().Sub(at)
	late := margin <= 0 || s.now.Sub(at) > margin/4
	if at.After(s.now) && s.orderInFlight {
		return renewal{reason: "an order is unfinished", late: late}
	}
	return renewal{at, reason, late}
}

func (s situation) due() bool { return !s.renewal().at.After(s.now) }

// waitsForAPerson reports whether the certificate is due, but is renewed only by hand.
func (s situation) waitsForAPerson() bool {
	return s.req.Manual && !s.forced && !s.orderInFlight && s.due()
}

// problems lists what needs a person although no step has failed.
func (s situation) problems() []error {
	found := []error{s.expiryWarning(), hookProblem(s.progress)}
	if s.mismatch == "" {
		found = append(found, unmetSettings(s.req, s.live))
	}
	if s.waitsForAPerson() {
		found = append(found, fmt.Errorf("it is due (%s), and auto_renew is off\n  renew it by hand: certloop renew %s", s.renewal().reason, s.req.Name))
	}
	for _, r := range s.progress.Unrevoked {
		found = append(found, fmt.Errorf("serial %s has a compromised key, and the CA has not revoked it yet: %s\n  certloop tries again each hour", r.Serial, r.Error))
	}
	return slices.DeleteFunc(found, func(err error) bool { return err == nil })
}

// expiryWarning catches the ways in which a certificate would expire with every step succeeding.
func (s situation) expiryWarning() error {
	if s.live == nil {
		return nil
	}
	expires, stuckSince := s.live.Expires(), s.live.Origin.Stuck
	if !stuckSince.IsZero() && expires.Sub(s.now) < expires.Sub(stuckSince)/4 {
		return fmt.Errorf("the CA's new certificates all expire at %s\n  ask the CA why, or configure another; then: certloop renew %s", text.Time(expires), s.req.Name)
	}
	// So far behind, the CA cannot be reached to learn the time, and the certificate would never fall due.
	if s.now.Add(validitySkew).Before(s.live.Leaf().NotBefore) {
		return fmt.Errorf("the clock says %s, which is before the certificate was issued\n  set this device's clock: until then, nothing can tell when to renew", text.Time(s.now))
	}
	return nil
}

// mismatch says how the live certificate differs from what is asked for, or nothing.
// It goes by what was ordered, not by what the CA made of it: ordering again would give the same again.
func mismatch(req Request, live *state.Generation, directories []string) string {
	switch {
	case live == nil:
		return "there is no certificate yet"
	case !slices.Equal(orderedNames(live), req.sortedDomains()) && !slices.Equal(namesIn(live.Leaf()), req.sortedDomains()):
		return "the configured domains have changed"
	case KeyTypeOf(live.Leaf().PublicKey) != req.KeyType:
		return "the configured key type has changed"
	case live.Origin.Profile != req.Profile:
		return "the configured profile has changed"
	case live.Origin.MustStaple != req.MustStaple:
		return "the setting must_staple has changed"
	case !req.acceptsCommonName(live.Leaf().Subject.CommonName) && live.Origin.CommonName != req.commonName():
		return "it lacks the common name that is needed"
	case !slices.Contains(directories, live.Origin.Directory):
		return "its CA is no longer configured"
	}
	return ""
}

// unmetSettings names what the CA was asked for, and has left out of the live certificate.
func unmetSettings(req Request, live *state.Generation) error {
	if live == nil {
		return nil
	}
	var errs []error
	if req.MustStaple && !pki.MustStaple(live.Leaf()) {
		errs = append(errs, errors.New("the CA has ignored must_staple: the certificate is live without it\n  remove the setting, or use a CA that supports it"))
	}
	if got := live.Leaf().Subject.CommonName; !req.acceptsCommonName(got) {
		errs = append(errs, fmt.Errorf("the CA has ignored the common name %q: the certificate has %q\n  choose a profile or CA that sets one", req.commonName(), text.Line(got)))
	}
	return errors.Join(errs...)
}

// orderedNames are the names that a generation was ordered for, sorted.
func orderedNames(g *state.Generation) []string {
	if g.Origin.Names != "" {
		return strings.Fields(g.Origin.Names)
	}
	return namesIn(g.Leaf())
}

// namesIn returns a certificate's domains and IP addresses as requests spell them, sorted.
func namesIn(leaf *x509.Certificate) []string {
	names := pki.Names(leaf)
	for n, name := range names {
		names[n] = strings.ToLower(name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}
