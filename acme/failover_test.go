package acme

import (
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state"
)

func TestChooseCAs(t *testing.T) {
	configured := []*authority{{CA: CA{Directory: "a", Name: "public"}}, {CA: CA{Directory: "b", Name: "private", NamedOnly: true}}, {CA: CA{Directory: "c"}}}
	for names, want := range map[string]string{"": "ac", "private": "b", "c public": "ca", "a public": "a"} {
		chosen, err := chooseCAs(configured, strings.Fields(names))
		h.Check(t, err)
		var got string
		for _, a := range chosen {
			got += a.Directory
		}
		h.Equal(t, names, got, want)
	}
	_, err := chooseCAs(configured, []string{"other"})
	h.Fails(t, err, `"other" is not configured`)
	_, err = chooseCAs(configured[1:2], nil)
	h.Fails(t, err, "no CA")
}

func TestFailoverOrder(t *testing.T) {
	from := func(directory string, stuck time.Time) *state.Generation {
		return &state.Generation{Origin: state.Origin{Directory: directory, Stuck: stuck}}
	}
	for name, test := range map[string]struct {
		live *state.Generation
		want string
	}{
		"no certificate":           {nil, "abc"},
		"one from the second CA":   {from("b", time.Time{}), "abc"},
		"stuck at the first":       {from("a", epoch()), "bca"},
		"stuck at the second":      {from("b", epoch()), "cab"},
		"stuck at one that's gone": {from("z", epoch()), "abc"},
	} {
		h.Equal(t, name, strings.Join(failoverOrder([]string{"a", "b", "c"}, test.live), ""), test.want)
	}
}

func TestBackoffAcrossCAs(t *testing.T) {
	held := func(why string, local bool, d time.Duration) caStanding {
		return caStanding{&state.Failure{Error: why, Local: local}, epoch().Add(d)}
	}
	for name, test := range map[string]struct {
		cas      []caStanding
		wait     time.Duration
		failures string
	}{
		"nothing has failed":        {[]caStanding{{}, {}}, 0, ""},
		"the second is free":        {[]caStanding{held("a", false, time.Hour), {}}, 0, "a"},
		"both are held":             {[]caStanding{held("a", false, time.Hour), held("b", false, time.Minute)}, time.Minute, "a b"},
		"the fault is the device's": {[]caStanding{held("a", true, time.Hour), held("b", false, time.Minute)}, time.Hour, "a"},
		"the wait is over":          {[]caStanding{held("a", false, -time.Minute)}, 0, "a"},
	} {
		at, failures := backoffAcrossCAs(test.cas, epoch())
		h.Equal(t, name, max(at.Sub(epoch()), 0), test.wait)
		h.Equal(t, name+": at once", at.IsZero(), test.wait == 0)
		h.Equal(t, name+": failures", strings.Join(failures, " "), test.failures)
	}
}
