package doctor

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/acme"
	h "github.com/certloop/certloop/internal/harness"
)

func TestCAAParameters(t *testing.T) {
	for value, want := range map[string]bool{
		"ca.test":                               true,
		"other.test":                            false,
		"ca.test; accounturi=https://ca.test/2": false,
		"ca.test; validationmethods=http-01":    false,
		"ca.test; validationmethods=http-01,dns-01; accounturi=https://ca.test/1": true,
	} {
		_, ok := judgeCAA([]*dns.CAA{{Tag: "issue", Value: value}}, false, acme.About{CAA: []string{"ca.test"}, Account: "https://ca.test/1"}, []string{acme.DNS01})
		h.Equal(t, value, ok, want)
	}
}
