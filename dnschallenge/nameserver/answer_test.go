package nameserver

import (
	"testing"

	"github.com/miekg/dns"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/kvpsend"
)

func TestStaticRecordsDoNotLiftThePromise(t *testing.T) {
	o := testOptions(kvpsend.NewReceiver("dev.test"))
	o.Zone.Records = append(o.Zone.Records, "one A 192.0.2.5", `_x.one TXT "x"`, `_acme-challenge TXT "x"`, `_dmarc TXT "x"`, `a._domainkey TXT "x"`)
	s := start(t, o)
	for name, want := range map[string]string{
		"one": "SERVFAIL", "_x.one": "SERVFAIL", "_acme-challenge": "SERVFAIL", "_dmarc": "x", "a._domainkey": "x", "ns1": "NODATA",
	} {
		h.Equal(t, "without a lease, "+name, summary(exchange(t, s, "udp", question(name+".dev.test.", dns.TypeTXT))), want)
	}
}
