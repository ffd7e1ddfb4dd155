package acme

import (
	"crypto/x509/pkix"
	"errors"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

const testDirectory = "https://ca.test/dir"

// healthy is a certificate of 90 days, on its tenth day.
func healthy() situation {
	live := generation(0, 90*day)
	live.Leaf().DNSNames = []string{"b.test", "A.test"}
	live.Leaf().PublicKey = testpki.NewKey().Public()
	live.Origin.Directory = testDirectory
	return situation{
		req:      Request{Name: "web", Domains: []string{"a.test", "b.test"}, KeyType: ECDSAP256},
		live:     live,
		progress: new(state.Progress),
		cas:      []caStanding{{}},
		now:      epoch().Add(10 * day),
	}
}

func TestPlan(t *testing.T) {
	const atOnce = -1
	onDay := func(n time.Duration) time.Time { return epoch().Add(n * day) }
	failing := []caStanding{{failure: &state.Failure{Error: "the CA is down"}}}
	for name, test := range map[string]struct {
		change        func(*situation)
		day           time.Duration // of the renewal
		reason, error string
		overdue       bool
	}{
		"young":                     {func(*situation) {}, 60, "a third of its life is left", "", false},
		"just due":                  {func(s *situation) { s.now = onDay(61) }, 60, "a third", "", false},
		"due, and nothing has run":  {func(s *situation) { s.now = onDay(68) }, 60, "a third", "", true},
		"due, and failing":          {func(s *situation) { s.now, s.cas = onDay(61), failing }, 60, "a third", "the CA is down", true},
		"a failed forced renewal":   {func(s *situation) { s.cas = failing }, 60, "a third", "the CA is down", false},
		"forced":                    {func(s *situation) { s.forced = true }, atOnce, "asked for", "", false},
		"with an order in flight":   {func(s *situation) { s.orderInFlight = true }, atOnce, "unfinished", "", false},
		"missing":                   {func(s *situation) { s.live, s.mismatch = nil, "there is none" }, atOnce, "there is none", "", true},
		"expired":                   {func(s *situation) { s.now = onDay(91) }, atOnce, "it has expired", "", true},
		"with an expired issuer":    {func(s *situation) { s.live.Chain[1].NotAfter = onDay(5) }, atOnce, "its issuer has expired", "", true},
		"revoked":                   {func(s *situation) { s.live.Revoked = true }, atOnce, "it is revoked", "", true},
		"by hand, and young":        {func(s *situation) { s.req.Manual = true }, 60, "a third", "", false},
		"by hand, and due":          {func(s *situation) { s.req.Manual, s.now = true, onDay(61) }, 60, "a third", "certloop renew web", true},
		"with a clock far behind":   {func(s *situation) { s.now = onDay(-400) }, 60, "a third", "set this device's clock", true},
		"stuck near its expiry":     {func(s *situation) { s.live.Origin.Stuck = onDay(-300) }, 60, "a third", "all expire at", true},
		"after a failed hook":       {func(s *situation) { s.progress.HookError = "exit 1" }, 60, "a third", "after_validation: exit 1", true},
		"without its Must-Staple":   {func(s *situation) { s.req.MustStaple = true }, 60, "a third", "ignored must_staple", true},
		"without its common name":   {func(s *situation) { s.req.CommonName = "a.test" }, 60, "a third", "ignored the common name", true},
		"with a revocation pending": {func(s *situation) { s.progress.Unrevoked = []state.Unrevoked{{Serial: "02"}} }, 60, "a third", "serial 02", true},
	} {
		t.Run(name, func(t *testing.T) {
			s := healthy()
			test.change(&s)
			plan, want := s.plan(), onDay(test.day)
			if test.day == atOnce {
				want = time.Time{}
			}
			h.Equal(t, "renewal", plan.RenewAt, want)
			h.Equal(t, "overdue", plan.Overdue, test.overdue)
			h.Equal(t, "there is an error", plan.Error != "", test.error != "")
			h.Contains(t, plan.Reason, test.reason)
			h.Contains(t, plan.Error, test.error)
		})
	}
}

func TestMismatch(t *testing.T) {
	const none = ""
	withName := func(s *situation) { s.live.Leaf().Subject = pkix.Name{CommonName: "b.test"} }
	for name, test := range map[string]struct {
		change func(*situation)
		want   string
	}{
		"names in another order and case": {func(*situation) {}, none},
		"no certificate":                  {func(s *situation) { s.live = nil }, "there is no certificate yet"},
		"one domain more":                 {func(s *situation) { s.req.Domains = append(s.req.Domains, "c.test") }, "the configured domains have changed"},
		"one domain less":                 {func(s *situation) { s.req.Domains = s.req.Domains[:1] }, "the configured domains have changed"},
		"a name that the CA added":        {func(s *situation) { s.req.Domains, s.live.Origin.Names = s.req.Domains[:1], "a.test" }, none},
		"that name is now configured":     {func(s *situation) { s.live.Origin.Names = "a.test" }, none},
		"key type":                        {func(s *situation) { s.req.KeyType = RSA2048 }, "the configured key type has changed"},
		"profile":                         {func(s *situation) { s.req.Profile = "shortlived" }, "the configured profile has changed"},
		"must_staple":                     {func(s *situation) { s.req.MustStaple = true }, "the setting must_staple has changed"},
		"must_staple that the CA ignored": {func(s *situation) { s.req.MustStaple, s.live.Origin.MustStaple = true, true }, none},
		"a common name is now needed":     {func(s *situation) { s.req.NeedsCommonName = true }, "it lacks the common name that is needed"},
		"one that the CA chose will do":   {func(s *situation) { s.req.NeedsCommonName = true; withName(s) }, none},
		"another one is asked for":        {func(s *situation) { s.req.CommonName = "a.test"; withName(s) }, "it lacks the common name that is needed"},
		"one that the CA ignored":         {func(s *situation) { s.req.CommonName, s.live.Origin.CommonName = "a.test", "a.test" }, none},
		"another CA":                      {func(s *situation) { s.live.Origin.Directory = "https://old.test" }, "its CA is no longer configured"},
	} {
		s := healthy()
		test.change(&s)
		h.Equal(t, name, mismatch(s.req, s.live, []string{testDirectory}), test.want)
	}
}

func TestOutOfPatience(t *testing.T) {
	order := &state.Order{Placed: epoch()}
	refused := errors.New("refused")
	for name, test := range map[string]struct {
		order *state.Order
		err   error
		age   time.Duration
		want  bool
	}{
		"no order":               {nil, refused, day, false},
		"a young order":          {order, refused, time.Minute, false},
		"an old order":           {order, refused, day, true},
		"the clock was set back": {order, refused, -day, true},
		"the device's own fault": {order, localError{refused}, day, false},
	} {
		h.Equal(t, name, outOfPatience(test.order, test.err, time.Hour, epoch().Add(test.age)), test.want)
	}
}

func TestNextOrderAt(t *testing.T) {
	for name, test := range map[string]struct {
		minutesAgo []time.Duration
		live       *state.Generation
		want       time.Duration
	}{
		"three orders":           {[]time.Duration{3, 2, 1}, nil, 0},
		"four orders":            {[]time.Duration{10, 3, 2, 1}, nil, 50 * time.Minute},
		"four, one of them old":  {[]time.Duration{90, 3, 2, 1}, nil, 0},
		"a short life":           {[]time.Duration{4, 3, 2, 1}, generation(0, time.Hour), 2 * time.Minute},
		"the clock was set back": {[]time.Duration{-600, -601, -602, -603}, nil, 0},
	} {
		attempt := new(state.Attempt)
		for _, ago := range test.minutesAgo {
			attempt.Placed = append(attempt.Placed, epoch().Add(-ago*time.Minute))
		}
		h.Equal(t, name, max(nextOrderAt(attempt, test.live, epoch()).Sub(epoch()), 0), test.want)
	}
}
