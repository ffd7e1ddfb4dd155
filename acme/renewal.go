package acme

import (
	"crypto/x509"
	"fmt"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	day = 24 * time.Hour

	// A CA that has certificates replaced while they are young, time after time, has a fault. After this many
	// in a row, the next replacement waits. A revoked certificate is useless, so it gets more tries.
	freeEarlyRenewals     = 1
	freeEarlyReplacements = 3
	firstEarlyPause       = 30 * time.Minute

	// Below this lifetime, a certificate is renewed with half of it left, not a third.
	shortLifetime = 10 * day
)

// lifetime is the span that a certificate is useful for. CAs backdate certificates, by more than
// the whole life of a very short one, so it starts no earlier than the order.
type lifetime struct{ start, end time.Time }

func lifetimeOf(g *state.Generation) lifetime {
	l := lifetime{g.Leaf().NotBefore, g.Leaf().NotAfter}
	if ordered := g.Origin.Ordered; ordered.After(l.start) && ordered.Before(l.end) {
		l.start = ordered
	}
	return l
}

func (l lifetime) length() time.Duration { return l.end.Sub(l.start) }

// youngUntil is the end of the first quarter. A replacement before then is an early one.
func (l lifetime) youngUntil() time.Time { return l.start.Add(l.length() / 4) }

// latestRenewal is the latest time to renew, whatever the CA suggests.
func (l lifetime) latestRenewal() time.Time { return l.end.Add(-l.length() / 10) }

// earlyPauseEnd is the earliest time to replace this certificate. early counts the early replacements in a row that
// led to it. While early is below free there is no pause; from then on the pause grows fourfold with each.
func (l lifetime) earlyPauseEnd(early, free int) time.Time {
	if early < free {
		return time.Time{}
	}
	pause := firstEarlyPause << min(2*(early-free), 12)
	return wait.Earlier(l.start.Add(pause), l.youngUntil())
}

// renewalTime says when to replace a certificate that matches its configuration, and why.
func renewalTime(live *state.Generation, advice *state.Advice) (time.Time, string) {
	life := lifetimeOf(live)
	at, reason := leafRenewalTime(live, advice)

	if issuerEnd := live.Expires(); issuerEnd.Before(life.end) {
		thirdLeft := issuerEnd.Add(-issuerEnd.Sub(life.start) / 3)
		// The CA may hand out the same issuer again, so the tries stay days apart.
		earliest := wait.Earlier(life.start.Add(reissueGap), life.youngUntil())
		if byIssuer := wait.Later(thirdLeft, earliest); byIssuer.Before(at) {
			at, reason = byIssuer, "its issuer expires first"
		}
	}

	// Where a CA issues only up to a fixed day, each certificate is shorter than the last, and would be replaced sooner.
	if !live.Origin.Stuck.IsZero() && !live.Revoked {
		if earliest := life.start.Add(min(reissueGap, live.Span()/4)); earliest.After(at) {
			return earliest, "the last renewal did not put off the expiry"
		}
	}
	return at, reason
}

// leafRenewalTime is renewalTime without regard to the issuer's expiry and to earlier certificates' expiry.
func leafRenewalTime(live *state.Generation, advice *state.Advice) (time.Time, string) {
	life, early := lifetimeOf(live), live.Origin.Early
	advised := advice != nil && advice.Serial == pki.Serial(live.Leaf()) && !advice.RenewAt.IsZero()
	switch {
	case live.Revoked && early < freeEarlyReplacements:
		return time.Time{}, "it is revoked"
	case live.Revoked:
		return life.earlyPauseEnd(early, freeEarlyReplacements), fmt.Sprintf("it is revoked, after %d early replacements in a row", early)
	case advised && advice.RenewAt.After(life.latestRenewal()):
		return life.latestRenewal(), "a tenth of its life is left"
	case advised && advice.RenewAt.Before(life.earlyPauseEnd(early, freeEarlyRenewals)):
		return life.earlyPauseEnd(early, freeEarlyRenewals), "the CA again asks for a new certificate to be replaced"
	case advised:
		return advice.RenewAt, "the CA's renewal window"
	case life.length() < shortLifetime:
		return life.end.Add(-life.length() / 2), "half of its life is left"
	}
	return life.end.Add(-life.length() / 3), "a third of its life is left"
}

// drawRenewal picks a time in the CA's window (RFC 9773, section 4.2). Where the window allows it,
// that is after a third of the life and before the latest renewal.
func drawRenewal(life lifetime, start, end time.Time) time.Time {
	if third := life.start.Add(life.length() / 3); end.After(third) {
		start = wait.Later(start, third)
	}
	return wait.Between(start, wait.Earlier(end, life.latestRenewal()))
}

// stuckSince says since when renewals have not put off the expiry, now that next follows old. It is zero if they do.
func stuckSince(old *state.Generation, next []*x509.Certificate, now time.Time) time.Time {
	if old == nil || !old.Expires().Equal((&state.Generation{Chain: next}).Expires()) {
		return time.Time{}
	}
	if !old.Origin.Stuck.IsZero() {
		return old.Origin.Stuck
	}
	// Two certificates of about the same age may well share their end.
	life := lifetime{lifetimeOf(old).start, old.Expires()}
	if now.After(life.youngUntil()) {
		return life.start
	}
	return time.Time{}
}

// earlyReplacements counts the young certificates in a row that the CA has had replaced, if old is replaced now.
func earlyReplacements(old *state.Generation, advice *state.Advice, now time.Time) int {
	due, _ := renewalTime(old, advice)
	if due.After(now) || !now.Before(lifetimeOf(old).youngUntil()) {
		return 0
	}
	return old.Origin.Early + 1
}
