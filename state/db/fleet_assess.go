package db

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

const (
	day = 24 * time.Hour

	// An agent reports daily.
	reportSilence = 3 * day
	// A client that does not report publishes only to renew, which for 90 days' life is after 60.
	publishSilence = 75 * day

	// A certificate is renewed with a third of its life left, so it is expiring with a quarter, or this if that is less.
	longestWarning = 30 * day
	// For a certificate whose start is not known.
	usualWarning = 14 * day
)

// evidence is what an installation is judged by.
type evidence struct {
	disabled            bool
	certificates        []model.ReportedCertificate
	fault               string // that is no certificate's
	outdatedBy          string // see storedReport
	reported, published time.Time
}

// assessment is the judgement of an installation at one time.
type assessment struct {
	state      model.State
	reason     string
	conditions []model.State // those of expiring, failing and silent that hold
	expires    time.Time
	due        time.Time // when time alone will change the state or the conditions; zero for never
}

// assess judges an installation. It is ok only if a recent report says so, and gives an expiry for every certificate.
func assess(e evidence, now time.Time) assessment {
	var a assessment
	for _, c := range e.certificates {
		a.expires = earliest(a.expires, c.NotAfter)
	}
	if e.disabled {
		a.state = model.StateDisabled
		return a
	}
	reached := func(t time.Time) bool {
		if t.After(now) {
			a.due = earliest(a.due, t)
		}
		return !t.IsZero() && !t.After(now)
	}
	reasons := map[model.State]string{}
	note := func(state model.State, reason string) { reasons[state] = cmp.Or(reasons[state], reason) }

	for _, c := range e.certificates {
		if fault := faultOf(c); fault != "" {
			note(model.StateFailing, fmt.Sprintf("certificate %q: %s", c.Name, fault))
		}
		if c.NotAfter.IsZero() {
			note(model.StateUnknown, fmt.Sprintf("certificate %q has no known expiry", c.Name))
			continue
		}
		if reached(warningTime(c)) {
			note(model.StateExpiring, fmt.Sprintf("certificate %q expires at %s and has not been renewed", c.Name, text.Time(c.NotAfter)))
		}
		if reached(c.NotAfter) {
			note(model.StateExpired, fmt.Sprintf("certificate %q expired at %s", c.Name, text.Time(c.NotAfter)))
		}
	}
	if e.fault != "" {
		note(model.StateFailing, e.fault)
	}
	switch {
	case !e.reported.IsZero():
		if e.outdatedBy != "" {
			note(model.StateUnknown, "no report since "+e.outdatedBy)
		}
		if reached(e.reported.Add(reportSilence)) {
			note(model.StateSilent, "no report since "+text.Time(e.reported))
		}
		if len(e.certificates) == 0 {
			note(model.StateUnknown, "it reports no certificates")
		}
	case !e.published.IsZero() && reached(e.published.Add(publishSilence)):
		note(model.StateSilent, "no publish since "+text.Time(e.published))
	default:
		note(model.StateUnknown, "it does not report")
	}

	a.state = model.StateOK
	for _, state := range slices.Backward(model.States()) {
		if reason, holds := reasons[state]; holds {
			a.state, a.reason = state, reason
		}
	}
	for _, state := range []model.State{model.StateExpiring, model.StateFailing, model.StateSilent} {
		if reasons[state] == "" {
			continue
		}
		a.conditions = append(a.conditions, state)
		// An operator needs the cause of an expiry, and to know that what a silent device said is old.
		if state != a.state && state != model.StateExpiring {
			a.reason += "; " + reasons[state]
		}
	}
	return a
}

func warningTime(c model.ReportedCertificate) time.Time {
	if c.NotBefore.IsZero() || !c.NotBefore.Before(c.NotAfter) {
		return c.NotAfter.Add(-usualWarning)
	}
	return c.NotAfter.Add(-min(c.NotAfter.Sub(c.NotBefore)/4, longestWarning))
}

// faultOf says what is wrong with a certificate, or returns "". For words that it does not know, it goes by OK.
func faultOf(c model.ReportedCertificate) string {
	var fault string
	switch {
	case slices.Contains([]string{"missing", "expired", "revoked", "damaged"}, c.State):
		fault = "it is " + c.State
	case c.State == "staging":
		fault = "it is from a staging CA, which no client trusts"
	case c.Served == "no":
		fault = "it is not served"
	case c.Rehearsal == "failed":
		fault = "its renewal would fail"
	case c.OK:
		return ""
	default:
		return cmp.Or(c.Error, "the device finds fault with it")
	}
	switch {
	case c.Error == "":
		return fault
	case strings.Contains(c.Error, strings.TrimPrefix(fault, "it ")): // the error says so itself
		return c.Error
	}
	return fault + ": " + c.Error
}

// urgency orders the installations that need attention by their state, and then by expiry. It is 0 for the others.
func (a assessment) urgency() int64 {
	const beyondAnyTime = 1e15 // milliseconds
	states := model.States()
	rank := int64(slices.Index(states[:slices.Index(states, model.StateOK)], a.state))
	if rank < 0 {
		return 0
	}
	return rank*beyondAnyTime + max(1, millisOf(a.expires))
}

func millisOf(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

// earliest returns the earlier of two times, where the zero time means none.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
