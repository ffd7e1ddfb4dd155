package screen

import (
	"strings"
	"testing"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device/control"
	h "github.com/certloop/certloop/internal/harness"
)

func report(edit func(*agent.CertificateStatus)) control.Report {
	const day = 24 * time.Hour
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	c := agent.CertificateStatus{
		Name: "www", OK: true, State: agent.Valid, Domains: []string{"example.org"}, Serial: "01", Issuer: "Example CA",
		NotBefore: now.Add(-45 * day), NotAfter: now.Add(45 * day), RenewAt: now.Add(15 * day),
		Deploy: "done", Served: agent.ServedYes, Rehearsal: agent.RehearsalStatus{Result: agent.RehearsalPassed},
	}
	edit(&c)
	return control.Report{Daemon: control.DaemonRunning, Status: agent.Status{Time: now, Certificates: []agent.CertificateStatus{c}}}
}

func TestOverview(t *testing.T) {
	var s Screen
	s.Overview(report(func(*agent.CertificateStatus) {}))
	h.Equal(t, "the screen", s.String(), `NAME  STATE  LIFE LEFT         RENEWAL  SERVERS  REHEARSAL
www   valid  [#####.....] 45d  in 15d   served   passed
  example.org, from Example CA
`)
	s.Overview(report(func(c *agent.CertificateStatus) { c.Staging, c.Served = true, agent.ServedNotChecked }))
	h.Contains(t, s.String(), "staging", "written")
}

func TestBundleThatIsBehindSaysSo(t *testing.T) {
	var s Screen
	s.Overview(control.Report{Status: agent.Status{Bundles: []agent.BundleStatus{{Path: "crl.pem", Pending: true}}}})
	h.Contains(t, s.String(), "crl.pem: the file lacks the current CRLs", "certloop refresh")
}

func TestARecordToAddStaysOnOneLine(t *testing.T) {
	record := "_25._tcp.mail.example.org. IN TLSA 3 1 1 " + strings.Repeat("ab", 32)
	var s Screen
	s.Overview(report(func(c *agent.CertificateStatus) { c.Warnings = []string{"it is missing\n  add the record: " + record} }))
	h.Contains(t, s.String(), "add the record:\n    "+record+"\n")
}

func TestAwkwardTextFitsAndStaysText(t *testing.T) {
	link := "https://ca.test/unpause?jwt=" + strings.Repeat("a", 400)
	r := report(func(c *agent.CertificateStatus) {
		c.Name, c.OK, c.Served = strings.Repeat("n", 100), false, agent.ServedNo
		c.Rehearsal.Result = agent.RehearsalPartly
		c.Domains = strings.Fields(strings.Repeat("a-rather-long-name.example.org ", 100))
		c.Error = strings.Repeat("many words ", 40) + "\x1b[2J\n  follow " + link
	})
	var s Screen
	s.Overview(r)
	s.Details(r)
	h.Contains(t, s.String(), link)
	for line := range strings.Lines(s.String()) {
		mustStayWhole := strings.Contains(line, link) || strings.Contains(line, r.Certificates[0].Name)
		if length(line) > width+1 && !mustStayWhole || strings.Contains(line, "\x1b") {
			t.Errorf("%q", line)
		}
	}
}

func TestWhatIsPendingIsNamed(t *testing.T) {
	var s Screen
	s.Overview(report(func(c *agent.CertificateStatus) { c.OK, c.Pending = false, []string{"write /a.pem", "run reload"} }))
	h.Contains(t, s.String(), "which has yet to write /a.pem, and 1 more")
}

func TestAHookBesideAServerDoesNotHideThatItIsServed(t *testing.T) {
	var s Screen
	s.Overview(report(func(c *agent.CertificateStatus) {
		c.Served, c.Servers = agent.ServedNotChecked, []agent.ServerStatus{{Served: agent.ServedNotChecked}, {Served: agent.ServedYes}}
	}))
	h.Contains(t, s.String(), "served+written")
}
