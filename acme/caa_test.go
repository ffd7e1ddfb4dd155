package acme

import (
	"testing"

	"github.com/miekg/dns"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state"
)

func TestCAAParameters(t *testing.T) {
	for value, want := range map[string]bool{
		"ca.test":                               true,
		"other.test":                            false,
		"ca.test; accounturi=https://ca.test/2": false,
		"ca.test; validationmethods=http-01":    false,
		"ca.test; validationmethods=http-01,dns-01; accounturi=https://ca.test/1": true,
	} {
		result, _ := judgeCAA([]*dns.CAA{{Tag: "issue", Value: value}}, false, []string{"ca.test"}, "https://ca.test/1", []string{DNS01})
		h.Equal(t, value, result == state.Passed, want)
	}
}
