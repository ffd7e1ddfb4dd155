package acme

import (
	"crypto/x509"
	"errors"
	"math/big"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/certloop/certloop/acme/internal/ca"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

func epoch() time.Time { return time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC) }

func generation(backdated, life time.Duration) *state.Generation {
	leaf := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: epoch().Add(-backdated), NotAfter: epoch().Add(life)}
	return &state.Generation{Chain: []*x509.Certificate{leaf, {NotAfter: epoch().Add(1000 * day)}}, Origin: state.Origin{Ordered: epoch()}}
}

func TestRenewalTime(t *testing.T) {
	advice := func(serial string, at time.Duration) *state.Advice {
		return &state.Advice{Serial: serial, RenewAt: epoch().Add(at)}
	}
	issuerUntil := func(d time.Duration) *state.Generation {
		g := generation(0, 90*day)
		g.Chain[1].NotAfter = epoch().Add(d)
		return g
	}
	for name, test := range map[string]struct {
		live   *state.Generation
		advice *state.Advice
		want   time.Duration
	}{
		"90 days":                {generation(0, 90*day), nil, 60 * day},
		"6 days":                 {generation(0, 6*day), nil, 3 * day},
		"10 minutes, backdated":  {generation(time.Hour, 10*time.Minute), nil, 5 * time.Minute},
		"issuer expires first":   {issuerUntil(30 * day), nil, 20 * day},
		"the same issuer again":  {issuerUntil(time.Hour), nil, 2 * day},
		"advised":                {generation(0, 90*day), advice("01", 70*day), 70 * day},
		"advised past expiry":    {generation(0, 90*day), advice("01", 100*day), 81 * day},
		"advice for another one": {generation(0, 90*day), advice("02", day), 60 * day},
	} {
		at, _ := renewalTime(test.live, test.advice)
		h.Equal(t, name, at.Sub(epoch()), test.want)
	}
}

func TestDrawStaysInTheWindow(t *testing.T) {
	h.Property(t, func(t *rapid.T) {
		l := lifetime{epoch(), epoch().Add(time.Duration(rapid.Int64Range(60, 1e7).Draw(t, "life")) * time.Second)}
		start := epoch().Add(time.Duration(rapid.Int64Range(-1e6, 1e7).Draw(t, "start")) * time.Second)
		end := start.Add(time.Duration(rapid.Int64Range(1, 1e7).Draw(t, "length")) * time.Second)
		at := drawRenewal(l, start, end)
		if at.Before(start) || at.After(end) || start.Before(l.latestRenewal()) && at.After(l.latestRenewal()) {
			t.Fatalf("drew %s", at)
		}
	})
}

func TestRefusalsStayUnderTheCAsLimit(t *testing.T) {
	for _, live := range []*state.Generation{nil, generation(0, 90*day), generation(90*day, time.Hour), generation(5*day, day)} {
		if live != nil {
			live.Origin.Ordered = live.Leaf().NotBefore // it is old, not backdated
		}
		var f *state.Failure
		var tries []time.Time
		for now := epoch(); now.Before(epoch().Add(30 * day)); now = f.RetryAt {
			tries, f = append(tries, now), nextFailure(f, refusal{errors.New("no")}, "", live, now)
			if n := len(tries); n > 5 && now.Sub(tries[n-6]) <= time.Hour || f.RetryAt.Sub(now) > 15*time.Hour {
				t.Fatalf("tries at %v", tries)
			}
		}
	}
}

func TestBackoff(t *testing.T) {
	now := epoch()
	held := func(f *state.Failure, settings string, forced bool, now time.Time) time.Duration {
		return max(heldUntil(&state.Attempt{Failure: f}, settings, "domains", forced, nil, now).Sub(now), 0)
	}
	own := nextFailure(nil, refusal{errors.New("no")}, "a", nil, now)
	h.Equal(t, "held", held(own, "a", false, now) >= firstRefusalWait, true)
	h.Equal(t, "forced", held(own, "a", true, now), 0)
	h.Equal(t, "after an edit", held(own, "b", false, now), 0)
	h.Equal(t, "after the clock was set back", held(own, "a", false, now.Add(-1000*day)), 0)
	h.Equal(t, "jittered", own.RetryAt.Equal(nextFailure(nil, refusal{errors.New("no")}, "a", nil, now).RetryAt), false)

	limited := &web.Problem{Status: 429, RetryAfter: time.Hour}
	h.Equal(t, "the CA's wait", held(nextFailure(nil, limited, "a", nil, now), "a", true, now), time.Hour)
	for domains, want := range map[string]time.Duration{"domains": time.Hour, "others": 0} {
		f := nextFailure(nil, limited, "a", nil, now)
		f.Domains = domains
		h.Equal(t, "after an edit, the CA's wait for "+domains, held(f, "b", false, now), want)
	}
	h.Equal(t, "the token service's", held(nextFailure(nil, localError{limited}, "a", nil, now), "a", true, now), 0)

	late := now.Add(89 * day)
	h.Equal(t, "revoked at once, with a day left", nextFailure(nil, refusal{ErrRevoked}, "", generation(0, 90*day), late).RetryAt.Sub(late), 6*time.Hour)

	short := nextFailure(&state.Failure{Refusals: 9}, refusal{errors.New("no")}, "", generation(0, 10*time.Minute), now)
	h.Equal(t, "a ten-minute certificate gets more tries", short.RetryAt.Sub(now) < 2*time.Minute, true)
}

func TestCertIDKeepsALeadingZero(t *testing.T) {
	h.Equal(t, "id", ca.CertID(&x509.Certificate{AuthorityKeyId: []byte{1, 2, 3}, SerialNumber: big.NewInt(0x8001)}), "AQID.AIAB")
}
