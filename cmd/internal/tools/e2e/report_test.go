package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const reportPath = "/v1/report"

// overhear answers a device's reports in the service's place, and returns a function that gives those so far.
func (w *world) overhear() (heard func() []dnschallenge.Report) {
	var mu sync.Mutex
	var reports []dnschallenge.Report
	w.tokens.inject(reportPath, func(rw http.ResponseWriter, r *http.Request, _ http.Handler) {
		var report dnschallenge.Report
		_ = json.NewDecoder(r.Body).Decode(&report)
		mu.Lock()
		defer mu.Unlock()
		reports = append(reports, report)
		rw.WriteHeader(http.StatusNoContent)
	})
	return func() []dnschallenge.Report {
		mu.Lock()
		defer mu.Unlock()
		return reports
	}
}

// setInTokenService adds a line to the section [token_service].
func (w *world) setInTokenService(line string) {
	h.Write(w.t, w.config, strings.Replace(string(h.Read(w.t, w.config)), "[token_service]", "[token_service]\n"+line, 1))
}

func TestWhatADeviceReportsAndWhen(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	heard := w.overhear()
	latest := func() dnschallenge.CertificateReport { return heard()[len(heard())-1].Certificates[0] }
	w.once(0)
	w.once(0)
	h.Equal(t, "reports after two runs", len(heard()), 2)
	h.Equal(t, "the expiry", latest().NotAfter, w.live("web").NotAfter)
	h.Equal(t, "the rest", strings.Join([]string{latest().State, latest().Rehearsal, latest().Served}, ", "), "valid, passed, not checked")
	h.Contains(t, latest().Issuer, "Pebble")

	daemon := w.certloop("run").AwaitOutput("running")
	w.ca.inject(newOrderPath, problem(http.StatusForbidden, "rejectedIdentifier"))
	w.certloop("renew", "web").Expect(1)
	h.Until(t, "a report of the error", func() bool { return strings.Contains(latest().Error, "rejectedIdentifier") })
	w.ca.inject(newOrderPath, nil)
	w.configure(certificate("web", ownNames), certificate("mail.example.test", `"mail.example.test"`))
	w.certloop("reload").Expect(0)
	h.Until(t, "a report of the new certificate's error", func() bool { return latest().Name == "certificate-2" && latest().Error != "" })
	daemon.Stop()
	h.Equal(t, "the owner's domain is in a report", strings.Contains(string(testpki.Must(json.Marshal(heard()))), "example.test"), false)

	w.setInTokenService("report_all_domains = true")
	w.once(1)
	h.Equal(t, "when told to", latest().Name+" "+latest().Domains[0], "mail.example.test mail.example.test")
	before := len(heard())
	w.setInTokenService("report = false")
	w.once(1)
	h.Equal(t, "reports when switched off", len(heard()), before)
}

func TestReportsHoldNothingUp(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	w.tokens.inject(reportPath, hang)
	w.once(0, "could not report")
	w.tokens.inject(reportPath, answer(http.StatusNotFound, "404 page not found"))
	h.Equal(t, "a word on a service without the route", strings.Contains(w.once(0).Output(), "report"), false)
	w.certloop("status").Expect(0)
}

func TestADeviceLearnsThatItIsRefused(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	w.once(0)
	w.tokens.inject(reportPath, answer(http.StatusUnauthorized, `{"detail":"this installation cannot be used from 192.0.2.7"}`))
	w.once(0, "refuses this device")
	w.certloop("status").Expect(1, "192.0.2.7", "given to another device")
	w.certloop("status", "web").Expect(1, "ask its operator")
	w.overhear()
	w.once(0)
	w.certloop("status").Expect(0)
}

func TestFaultsBesideTheCertificatesAreReported(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	heard := w.overhear()
	latest := func() string { return heard()[len(heard())-1].Error }
	sound := string(h.Read(t, w.config))
	w.once(0)
	h.Equal(t, "a fault while all is well", latest(), "")

	h.Check(t, os.Mkdir(w.path("watched"), 0o700))
	orphan := testpki.NewRoot("Other CA").Issue("vpn", testpki.WithOCSP("http://"+h.Address(t)))
	h.Write(t, w.path("watched", "vpn.pem"), string(orphan.CertPEM()))
	h.Write(t, w.config, sound+"\n[staple]\nwatch = \"watched\"\n")
	w.once(1)
	h.Contains(t, latest(), "the staple of vpn")
	w.certloop("renew", "web").Expect(0)
	h.Contains(t, latest(), "the staple of vpn")

	h.Write(t, w.config, sound+fmt.Sprintf("\n[[crl.bundle]]\npath = \"crls.pem\"\nca = %q\nurls = \"http://%s/crl\"\n", w.path("state", "live", "web", "chain.pem"), h.Address(t)))
	w.once(1)
	h.Contains(t, latest(), "CRL bundle", "crls.pem")
}

func TestTokensSayWhatTheyAreFor(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	var bodies h.Buffer
	w.tokens.inject("/v1/challenges", func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Body = io.NopCloser(io.TeeReader(r.Body, &bodies))
		next.ServeHTTP(rw, r)
	})
	expect := func(after string, probes, renewals int) {
		t.Helper()
		h.Equal(t, "probes after "+after, strings.Count(bodies.String(), `"probe":true`), probes)
		h.Equal(t, "renewals after "+after, strings.Count(bodies.String(), `"renewal":true`), renewals)
	}
	w.once(0)
	expect("the first issuance", 0, 0)
	w.certloop("rehearse").Expect(0)
	w.certloop("renew", "web").Expect(0)
	expect("a rehearsal and a renewal", 1, 1)
	w.configure(certificate("web", `"new.{installation}"`))
	w.once(0)
	expect("a change of names", 1, 1)
}
