package agent

import (
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state"
)

func TestWhenARehearsalsFailureCounts(t *testing.T) {
	const grace, week = 6 * time.Hour, 7 * day
	type rehearsal struct {
		hour     time.Duration
		result   state.Result
		attended bool
	}
	const passed, failed, unchecked = state.Passed, state.Failed, state.NotChecked
	for name, test := range map[string]struct {
		history []rehearsal
		want    string
	}{
		"a pass":                           {[]rehearsal{{0, passed, false}}, RehearsalPassed},
		"not checked":                      {[]rehearsal{{0, unchecked, false}}, RehearsalPartly},
		"a failure that a person sees":     {[]rehearsal{{0, failed, true}}, RehearsalFailed},
		"one that nobody sees":             {[]rehearsal{{0, failed, false}}, RehearsalFailing},
		"again soon":                       {[]rehearsal{{0, failed, false}, {5, failed, false}}, RehearsalFailing},
		"one that lasts":                   {[]rehearsal{{0, failed, false}, {5, failed, false}, {6, failed, false}}, RehearsalFailed},
		"two with a pass between":          {[]rehearsal{{0, failed, false}, {1, passed, false}, {9, failed, false}}, RehearsalFailing},
		"a pass clears it":                 {[]rehearsal{{0, failed, true}, {1, passed, false}}, RehearsalPassed},
		"a check that is not made doesn't": {[]rehearsal{{0, failed, true}, {1, unchecked, false}}, RehearsalFailed},
		"unless a person sees that":        {[]rehearsal{{0, failed, true}, {1, unchecked, true}}, RehearsalPartly},
		"a clock that is set back":         {[]rehearsal{{900, failed, false}, {0, failed, false}, {6, failed, false}}, RehearsalFailed},
	} {
		var last *state.Rehearsal
		for _, r := range test.history {
			at := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).Add(r.hour * time.Hour)
			last = followRehearsal(last, state.Rehearsal{At: at, Checks: []state.Check{{Name: "probe", Result: r.result}}}, r.attended, grace, week)
		}
		h.Equal(t, name, resultOf(last), test.want)
		pause := last.Next.Sub(last.At)
		if last.FailingSince.IsZero() {
			h.Equal(t, name+": again within the week's last day", pause >= week-day && pause <= week, true)
		} else {
			h.Equal(t, name+": again soon", pause > 0 && pause <= 2*lastRehearsalRetry, true)
		}
	}
}

func TestServersAreLookedAtDaily(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	var target Target
	target.Verify.Address = "127.0.0.1:25"
	for name, test := range map[string]struct {
		last state.ServerLook
		want time.Duration
	}{
		"never seen":        {state.ServerLook{}, 0},
		"served":            {state.ServerLook{At: now, Serial: "01", Address: "127.0.0.1:25"}, day},
		"not served":        {state.ServerLook{At: now, Serial: "01", Address: "127.0.0.1:25", Error: "refused"}, time.Minute},
		"an older serial":   {state.ServerLook{At: now, Serial: "00", Address: "127.0.0.1:25"}, 0},
		"another address":   {state.ServerLook{At: now, Serial: "01", Address: "127.0.0.1:587"}, 0},
		"a clock set back ": {state.ServerLook{At: now.Add(day), Serial: "01", Address: "127.0.0.1:25"}, 0},
	} {
		h.Equal(t, name, nextLook(test.last, target, "01", now).Sub(now), test.want)
	}
}
