package acme

import (
	"crypto"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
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
	// its configuration, or a quarter of the time between renewal and expiry has passed with nothing done.
	Overdue bool
}

const (
	day = 24 * time.Hour

	// When the CA has had this many young certificates replaced in a row, something is wrong with it,
	// and the next replacement waits. A revoked certificate is useless, so it gets more tries.
	earlyByAdvice     = 1
	earlyByRevocation = 3
	earlyPause        = 30 * time.Minute
)

// life is the span that a certificate is useful for. CAs backdate certificates, by more than
// the whole life of a very short one, so it starts no earlier than the order.
type life struct{ start, end time.Time }

func lifeOf(g *state.Generation) life {
	l := life{g.Leaf().NotBefore, g.Leaf().NotAfter}
	if ordered := g.Origin.Ordered; ordered.After(l.start) && ordered.Before(l.end) {
		l.start = ordered
	}
	return l
}

func (l life) length() time.Duration { return l.end.Sub(l.start) }

// grownUp is when a certificate stops being young.
func (l life) grownUp() time.Time { return l.start.Add(l.length() / 4) }

// backstop is the latest time to renew, whatever the CA suggests.
func (l life) backstop() time.Time { return l.end.Add(-l.length() / 10) }

// pauseEnd is the earliest time to replace a certificate that follows a run of young ones.
func (l life) pauseEnd(early, free int) time.Time {
	if early < free {
		return time.Time{}
	}
	return wait.Earlier(l.start.Add(earlyPause<<min(2*(early-free), 12)), l.grownUp())
}

// mismatch says how the live certificate differs from what is asked for, or nothing.
func mismatch(req Request, live *state.Generation, directories []string) string {
	switch {
	case live == nil:
		return "there is no certificate yet"
	case !slices.Equal(namesIn(live.Leaf().DNSNames), req.sortedDomains()):
		return "the configured domains have changed"
	case KeyTypeOf(live.Leaf().PublicKey) != req.KeyType:
		return "the configured key type has changed"
	case live.Origin.Profile != req.Profile:
		return "the configured profile has changed"
	case live.Origin.MustStaple != req.MustStaple:
		return "the setting must_staple has changed"
	case !slices.Contains(directories, live.Origin.Directory):
		return "its CA is no longer configured"
	}
	return ""
}

// renewalTime says when to replace a certificate that matches its configuration, and why.
func renewalTime(live *state.Generation, advice *state.Advice) (time.Time, string) {
	at, why := leafRenewalTime(live, advice)
	if l, end := lifeOf(live), live.Expires(); end.Before(l.end) {
		// The CA may hand out the same issuer again, so the tries stay days apart.
		byIssuer := wait.Later(end.Add(-end.Sub(l.start)/3), wait.Earlier(l.start.Add(orderPatience), l.grownUp()))
		if byIssuer.Before(at) {
			at, why = byIssuer, "its issuer expires first"
		}
	}
	// Otherwise each certificate would be shorter than the last, and be replaced sooner.
	if pause := lifeOf(live).start.Add(min(orderPatience, live.Span()/4)); !live.Origin.Stuck.IsZero() && !live.Revoked && pause.After(at) {
		return pause, "the last renewal did not put off the expiry"
	}
	return at, why
}

func leafRenewalTime(live *state.Generation, advice *state.Advice) (time.Time, string) {
	l, early := lifeOf(live), live.Origin.Early
	if live.Revoked {
		if pause := l.pauseEnd(early, earlyByRevocation); !pause.IsZero() {
			return pause, fmt.Sprintf("it is revoked, after %d early replacements in a row", early)
		}
		return time.Time{}, "it is revoked"
	}
	if advice != nil && advice.Serial == pki.Serial(live.Leaf()) && !advice.RenewAt.IsZero() {
		if advice.RenewAt.After(l.backstop()) {
			return l.backstop(), "a tenth of its life is left"
		}
		if pause := l.pauseEnd(early, earlyByAdvice); pause.After(advice.RenewAt) {
			return pause, "the CA again asks for a new certificate to be replaced"
		}
		return advice.RenewAt, "the CA's renewal window"
	}
	if l.length() < 10*day {
		return l.end.Add(-l.length() / 2), "half of its life is left"
	}
	return l.end.Add(-l.length() / 3), "a third of its life is left"
}

// drawRenewal picks a time in the CA's window (RFC 9773, section 4.2). Where the window allows it,
// that is after a third of the life and before the backstop.
func drawRenewal(l life, start, end time.Time) time.Time {
	if third := l.start.Add(l.length() / 3); end.After(third) {
		start = wait.Later(start, third)
	}
	return wait.Between(start, wait.Earlier(end, l.backstop()))
}

func namesIn(dnsNames []string) []string {
	names := make([]string, len(dnsNames))
	for i, n := range dnsNames {
		names[i] = strings.ToLower(n)
	}
	slices.Sort(names)
	return slices.Compact(names)
}
