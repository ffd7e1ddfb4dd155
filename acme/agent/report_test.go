package agent

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

func TestAReportNamesNoDomainOutsideTheZone(t *testing.T) {
	filter := domainFilter{zone: "dev.example.net", hosts: []string{"ca.example.com"}, own: []string{"mail.my-firm.example", "k3.dev.example.net", "nas", "192.0.2.7", "2001:db8::7"}}
	for text, want := range map[string]string{
		"_acme-challenge.Mail.Example.org. is a CNAME to k3.dev.example.net.":    "[domain]. is a CNAME to k3.dev.example.net.",
		"GET https://ca.example.com/order/1: HTTP 503 after 1.5s":                "GET https://ca.example.com/order/1: HTTP 503 after 1.5s",
		"write /etc/ssl/example.org/privkey.pem, /etc/ssl/example.org.pem":       "write /etc/ssl/[domain]/privkey.pem, /etc/ssl/[domain]",
		"CAA for *.bücher.example at xn--bcher-kva.example":                      "CAA for *.[domain] at [domain]",
		"Mail_My-Firm_Example, my-firm-example-rsa.pem, dev-example-net, dns-01": "[domain], [domain], dev-example-net, dns-01",
		"notdev.example.net and dev.example.net.evil.test":                       "[domain] and [domain]",
		"nas at 192.0.2.7:80 or [2001:db8::7]:80, at 12:00:00":                   "[domain] at [domain]:80 or [[domain]]:80, at 12:00:00",
	} {
		h.Equal(t, text, filter.apply(text), want)
	}

	status := CertificateStatus{Name: "example.org-0001", Domains: []string{"example.org", "*.k3.dev.example.net"}, Error: "reload: -----BEGIN PRIVATE KEY----- MIG"}
	r := reportOf(status, 2, filter)
	h.Equal(t, "filtered", fmt.Sprint(r.Name, r.Domains, r.Error), "certificate-2[*.k3.dev.example.net]reload: ")
	filter.off = true
	r = reportOf(status, 2, filter)
	h.Equal(t, "when told to", fmt.Sprint(r.Name, r.Domains, r.Error), "example.org-0001[example.org *.k3.dev.example.net]reload: ")
}

func TestAReportsWords(t *testing.T) {
	r := reportOf(CertificateStatus{State: Valid, Staging: true, Error: "it failed\n  try again"}, 1, domainFilter{})
	h.Equal(t, "state and error", r.State+": "+r.Error, "staging: it failed; try again")
	h.Equal(t, "a long error", reportedError(strings.Repeat("é", 400), domainFilter{}), strings.Repeat("é", 248)+"...")
}

func TestALongReportKeepsWhatIsUrgent(t *testing.T) {
	statuses := make([]CertificateStatus, 500)
	for n := range statuses {
		statuses[n] = CertificateStatus{Name: fmt.Sprint("c", n), OK: n != 400, Error: strings.Repeat("é", 2000), Domains: strings.Fields(strings.Repeat(strings.Repeat("a", 60)+".test ", 100))}
	}
	report := newReport(statuses, domainFilter{off: true})
	h.Equal(t, "the first", report.Certificates[0].Name, "c400")
	h.Equal(t, "it fits a request", len(testpki.Must(json.Marshal(report))) < 128<<10, true)
	h.Equal(t, "short ones", len(newReport(make([]CertificateStatus, 500), domainFilter{}).Certificates), maxReportedCertificates)
}

func TestWhenTheNextReportIsDue(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	first := followReport(state.Reported{}, "a", true, false, now)
	h.Equal(t, "within a day", first.Next.Sub(now) >= earliestDailyReport && first.Next.Sub(now) <= day, true)
	h.Equal(t, "with jitter", first.Next.Equal(followReport(state.Reported{}, "a", true, false, now).Next), false)
	h.Equal(t, "one that was not due", followReport(first, "a", false, false, now.Add(time.Hour)), first)

	refused := followReport(followReport(first, "a", false, true, now), "a", true, true, now.Add(time.Hour))
	h.Equal(t, "refused since", refused.Refused, now)
	h.Equal(t, "it asks again soon", refused.Next.Sub(now) < 3*time.Hour, true)
	h.Equal(t, "enabled again", followReport(refused, "a", false, false, now).Refused.IsZero(), true)
}
