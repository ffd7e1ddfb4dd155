package acme

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// chooseCAs returns the CAs that a request names, in its order. If it names none, they are all that serve every request.
func chooseCAs(configured []*authority, names []string) ([]*authority, error) {
	var chosen []*authority
	for _, name := range names {
		a := findAuthority(configured, name)
		if a == nil {
			return nil, fmt.Errorf("the CA %q is not configured", name)
		}
		if !slices.Contains(chosen, a) {
			chosen = append(chosen, a)
		}
	}
	if len(names) == 0 {
		chosen = slices.DeleteFunc(slices.Clone(configured), func(a *authority) bool { return a.NamedOnly })
	}
	if len(chosen) == 0 {
		return nil, errors.New("no CA is configured")
	}
	return chosen, nil
}

// failoverOrder is the order in which to try the CAs. A CA whose renewals do not put off the expiry goes last.
func failoverOrder(directories []string, live *state.Generation) []string {
	if live == nil || live.Origin.Stuck.IsZero() {
		return directories
	}
	stuck := slices.Index(directories, live.Origin.Directory)
	return slices.Concat(directories[stuck+1:], directories[:stuck+1])
}

// caStanding is how a certificate stands with one CA.
type caStanding struct {
	failure   *state.Failure // the latest, or nil
	heldUntil time.Time      // the CA is not tried before then
}

// failedLocally reports whether the latest failure was the device's own, which no other CA would get past.
func (s caStanding) failedLocally() bool { return s.failure != nil && s.failure.Local }

// heldError says why the CA is not tried now.
func (s caStanding) heldError(certificate string, now time.Time) error {
	override := "\n  to try now: certloop renew " + certificate
	switch {
	case s.failure == nil:
		return fmt.Errorf("backing off until %s: the last %d orders were left unfinished%s", text.Time(s.heldUntil), ordersPerWindow, override)
	case s.failure.CARetryAt.After(now):
		return fmt.Errorf("the CA asked to wait until %s, after: %s", text.Time(s.failure.CARetryAt), s.failure.Error)
	}
	return fmt.Errorf("backing off until %s, after: %s%s", text.Time(s.heldUntil), s.failure.Error, override)
}

// backoffAcrossCAs returns when a CA may next be tried, which is zero if that is now, and the CAs' latest errors.
// The CAs behind one that has failed locally are not tried, and so do not count.
func backoffAcrossCAs(cas []caStanding, now time.Time) (retryAt time.Time, failures []string) {
	for n, standing := range cas {
		if n == 0 || standing.heldUntil.Before(retryAt) {
			retryAt = standing.heldUntil
		}
		if standing.failure != nil {
			failures = append(failures, standing.failure.Error)
		}
		if standing.failedLocally() {
			break
		}
	}
	if !retryAt.After(now) {
		return time.Time{}, failures
	}
	return retryAt, failures
}
