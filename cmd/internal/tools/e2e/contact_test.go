package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

func (w *world) prepend(line string) { h.Write(w.t, w.config, line+"\n"+string(h.Read(w.t, w.config))) }

func TestInitThenDoctor(t *testing.T) {
	t.Parallel()
	resolver := h.Address(t)
	w := newWorld(t, lab.PebbleOptions{Resolver: resolver})
	h.Check(t, os.Remove(w.config))
	flags := []string{"init", "--ca", w.DirectoryURL, "--trust", w.TrustFile, "--accept-terms", "--token-service", w.TokenURL, "--name", "web", "--domain", "Mail.Example.Test,*.mail.example.test"}
	w.certloop("init").Expect(2, "expected --ca")
	w.certloop(flags...).Expect(2, "--enroll-code")
	w.certloop(append(flags, "--enroll-code", "wrong")...).Expect(1, "code is unknown")
	h.Equal(t, "a configuration after failures", exists(w.config), false)
	first := w.certloop(append(flags, "--enroll-code", w.Code)...).Expect(0, "Wrote")
	name := w.status().Installation
	cname := "_acme-challenge.mail.example.test. CNAME " + name + "."
	h.Equal(t, "CNAMEs", strings.Count(first.Output(), cname), 1)
	w.certloop("init").Expect(0, "Kept", cname)

	h.Unbound(t, resolver, map[string][]string{lab.Zone: {w.DNSAddr}}, cname+"\n*.wild CNAME "+name+".\n_acme-challenge.astray CNAME other.example.test.\n"+
		"@ CAA 0 issue \"pebble.test\"\ncaa CAA 0 issue \"pebble.test\"\ncaa CAA 0 issuewild \";\"")
	w.prepend(fmt.Sprintf("resolver = %q\ndns_port = %s", resolver, h.Port(w.DNSAddr)))
	w.certloop("doctor").Expect(0, "ok    clock", "ok    enrolment", "ok    CNAME", "ok    CAA for mail.example.test", "0 of")
	w.once(0)

	w.configure(`email = "a@example.test"`, certificate("web", `["none.example.test", "a.wild.example.test", "astray.example.test", "*.caa.example.test"]`, `reload = ["no-such-program"]`))
	w.prepend(fmt.Sprintf("resolver = %q\ndns_port = %s", resolver, h.Port(w.DNSAddr)))
	h.Check(t, os.Chmod(w.livePath("web", "privkey.pem"), 0o644))
	w.ca.inject(directoryPath, func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		rw.Header().Set("Date", time.Now().Add(time.Hour).UTC().Format(http.TimeFormat))
		next.ServeHTTP(rw, r)
	})
	fix := "by this very name and not through a wildcard: _acme-challenge.none.example.test. CNAME " + name
	w.certloop("doctor").Expect(1, "FAIL  permissions", "FAIL  reload", "FAIL  clock", "found:    no CNAME", fix, "a wildcard CNAME", "it leads to other.example.test", "FAIL  CAA for *.caa.example.test")
	var report struct{ Checks []struct{ OK bool } }
	h.Check(t, json.Unmarshal([]byte(w.certloop("doctor", "--json").Expect(1).Stdout.String()), &report))
	h.Equal(t, "the first check", report.Checks[0].OK, true)
	w.once(1, fix)
	w.prepend("nonsense = 1")
	w.certloop("doctor").Expect(2, "FAIL  configuration", "certloop.toml:1")
}

func TestEvents(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	var posted h.Buffer
	var down atomic.Bool
	hook := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		var e agent.Event
		if down.Load() || json.NewDecoder(r.Body).Decode(&e) != nil {
			rw.WriteHeader(http.StatusBadGateway)
			return
		}
		fmt.Fprintf(&posted, "%s %s; ", e.Kind, e.Serial)
	}))
	defer hook.Close()
	w.configure("[notify]", fmt.Sprintf(`webhook = "%s/SECRET"`, hook.URL), `failing_after = "1ms"`, certificate("web", ownNames))
	down.Store(true)
	h.Equal(t, "the URL in the log", strings.Contains(w.once(0, "could not send an event").Output(), "SECRET"), false)
	down.Store(false)
	first := pki.Serial(w.live("web"))
	w.once(0)
	w.once(0)
	w.revokeAtCA(w.live("web"))
	w.once(0)
	second := pki.Serial(w.live("web"))
	w.ca.inject("/", answer(503, ""))
	h.Write(t, w.path("state", "clock.json"), fmt.Sprintf(`{"offset_seconds":%d}`, 85*24*3600))
	for range 3 {
		w.once(1)
	}
	h.Equal(t, "events", posted.String(), fmt.Sprintf("issued %s; revoked %[1]s; issued %s; expiring %[2]s; failing %[2]s; ", first, second))
}

func TestDaemonAsAService(t *testing.T) {
	t.Parallel()
	w, metrics := newWorld(t, lab.PebbleOptions{}), h.Address(t)
	socket := testpki.Must(net.ListenPacket("unixgram", w.path("notify")))
	defer socket.Close()
	expectTold := func(want string) {
		t.Helper()
		h.Check(t, socket.SetDeadline(time.Now().Add(h.Patience)))
		for buffer := make([]byte, 100); !strings.Contains(string(buffer), want); {
			_, _, err := socket.ReadFrom(buffer)
			h.Check(t, err)
		}
	}
	configure := func(address string, certificates ...string) {
		w.configure(append([]string{"[metrics]", fmt.Sprintf("listen = %q", address), certificate("web", ownNames)}, certificates...)...)
		w.prepend(`log_format = "json"`)
	}
	configure(metrics)
	daemon := h.Start(t, "env", "NOTIFY_SOCKET="+w.path("notify"), "WATCHDOG_USEC=600000", binaries.Path(t, "certloop"), "run", "--config", w.config)
	expectTold("READY=1")
	expectTold("WATCHDOG=1")
	leaf := w.awaitNew("web", nil)
	scraped := h.Get(t, "http://"+metrics+"/metrics")
	h.Contains(t, scraped, fmt.Sprintf(`certloop_certificate_expiry_timestamp_seconds{certificate="web"} %g`, float64(leaf.NotAfter.Unix())))

	w.prepend("nonsense = 1")
	daemon.Signal(syscall.SIGHUP)
	daemon.AwaitOutput("unknown key")
	configure(strings.TrimPrefix(w.TokenURL, "http://"))
	daemon.Signal(syscall.SIGHUP)
	daemon.AwaitOutput("address already in use")
	h.Until(t, "the old configuration", func() bool {
		status, _, _ := h.HTTP(http.MethodGet, "http://"+metrics+"/metrics", "")
		return status == http.StatusOK
	})
	configure(metrics, certificate("more", `"more.{installation}"`))
	daemon.Signal(syscall.SIGHUP)
	expectTold("RELOADING=1")
	w.awaitNew("more", nil)
	daemon.Signal(syscall.SIGTERM)
	expectTold("STOPPING=1")
	for line := range strings.Lines(daemon.Expect(0).Stderr.String()) {
		h.Equal(t, "JSON: "+line, json.Valid([]byte(line)), true)
	}
	w.expectIssued(2, 2)
}

func TestBrokenWebhookDoesNotSilenceTheCommand(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	hook := httptest.NewServer(http.NotFoundHandler())
	defer hook.Close()
	heard := h.Write(t, w.path("heard"), "")
	w.configure("[notify]", fmt.Sprintf("webhook = %q\ncommand = ['sh', '-c', 'echo $CERTLOOP_EVENT >> %s']", hook.URL, heard), `failing_after = "1ms"`,
		certificate("web", ownNames, `reload = ["false"]`))
	daemon := w.certloop("run")
	h.Until(t, "a retry after the failure was told", func() bool { return strings.Count(daemon.Output(), "event=failing") >= 2 })
	h.Equal(t, "what the command has heard", string(h.Read(t, heard)), "issued\nfailing\n")
}
