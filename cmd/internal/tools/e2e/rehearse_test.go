package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// stage is a device with a certificate for each way to prove a name. Its domains are in a zone at Knot, behind Unbound.
type stage struct {
	*world
	primary, resolver string
	plain, secure     string // where the CA validates http-01 and tls-alpn-01
	tsigSecret        string
}

func newStage(t *testing.T) *stage {
	t.Helper()
	s := &stage{resolver: h.Address(t), plain: h.Address(t), secure: h.Address(t), tsigSecret: h.TSIGSecret}
	s.world = newWorld(t, lab.PebbleOptions{Resolver: s.resolver, HTTPPort: portOf(s.plain), TLSPort: portOf(s.secure)})
	s.tapTokens()
	// A device asks all name servers at one port.
	s.primary = "127.0.0.53:" + h.Port(s.DNSAddr)
	h.Knot{Address: s.primary, Zone: ownZone, Records: "@ NS ns\nns A 127.0.0.53\nwww A 127.0.0.1\nalpn A 127.0.0.1"}.Start(t)
	h.Unbound(t, s.resolver, map[string][]string{ownZone: {s.primary}, lab.Zone: {s.DNSAddr}}, "")
	return s
}

func (s *stage) use(certificates ...string) {
	rehearsal := fmt.Sprintf("[rehearsal]\nhttp_port = %s\ntls_port = %s\n", h.Port(s.plain), h.Port(s.secure))
	h.Write(s.t, s.config, s.ResolverConfig()+s.DeviceConfig()+rehearsal+strings.Join(certificates, "\n"))
}

// change adds a record to the zone, or removes it, and returns what undoes that.
func (s *stage) change(record string, add bool) (undo func()) {
	update, records := new(dns.Msg).SetUpdate(ownZone+"."), []dns.RR{testpki.Must(dns.NewRR(record))}
	if add {
		update.Insert(records)
	} else {
		update.Remove(records)
	}
	update.SetTsig(h.TSIGName+".", dns.HmacSHA256, 300, time.Now().Unix())
	client := dns.Client{Net: "tcp", Timeout: h.Patience, TsigSecret: map[string]string{h.TSIGName + ".": h.TSIGSecret}}
	reply, _, err := client.Exchange(update, s.primary)
	h.Check(s.t, err)
	h.Equal(s.t, "the update's result", reply.Rcode, dns.RcodeSuccess)
	return func() { s.change(record, !add) }
}

// moveAway renames a file or folder, and returns what undoes that.
func (w *world) moveAway(parts ...string) (undo func()) {
	path := w.path(parts...)
	h.Check(w.t, os.Rename(path, w.path("away")))
	return func() {
		h.Check(w.t, os.RemoveAll(path))
		h.Check(w.t, os.Rename(w.path("away"), path))
	}
}

// script writes a shell script, and returns the setting that runs it.
func (w *world) script(key, name, body string) string {
	h.Check(w.t, os.Chmod(h.Write(w.t, w.path(name), "#!/bin/sh\n"+body+"\n"), 0o755))
	return fmt.Sprintf("%s = [%q]", key, w.path(name))
}

func injected(p *tap, path string, f fault) (undo func()) {
	p.inject(path, f)
	return func() { p.inject(path, nil) }
}

func (s *stage) useEveryMethod() {
	s.use(
		certificate("delegated", `"mail.own.test"`, s.script("reload", "reload.sh", "echo reloaded >>reloads"), `output = [{content = "combined", path = "out/deep/mail.pem"}]`),
		certificate("updated", `["own.test", "*.own.test"]`, "[certificate.dns]", `provider = "rfc2136"`,
			fmt.Sprintf("server = %q\ntsig_name = %q\ntsig_secret = %q", s.primary, h.TSIGName, s.tsigSecret)),
		certificate("webroot", `"www.own.test"`, "[certificate.http]", `webroot = "www"`),
		certificate("alpn", `"alpn.own.test"`, s.script("before_validation", "before.sh", "true"), "[certificate.tls_alpn]", fmt.Sprintf("listen = %q", s.secure)),
	)
}

// breakage is one thing that a renewal needs, taken away.
type breakage struct {
	what, certificate string
	named             []string // what rehearse and status must both say
	do                func() (undo func())
}

func (s *stage) breakages(installation string, stopWebServer func()) []breakage {
	cname := "_acme-challenge.mail.own.test. 1 CNAME " + installation + "."
	both := func(first, second func()) func() {
		return func() {
			second()
			first()
		}
	}
	return []breakage{
		{"the CA is down", "delegated", []string{"CA " + s.DirectoryURL, "503"}, func() func() {
			return injected(&s.ca, directoryPath, answer(http.StatusServiceUnavailable, "", "Retry-After", "3600"))
		}},
		{"the account is deactivated", "delegated", []string{"account at", "deactivated"}, func() func() {
			return injected(&s.ca, accountPath, problem(http.StatusForbidden, "unauthorized"))
		}},
		{"the CA has lost the account", "delegated", []string{"no longer knows the account"}, func() func() {
			return injected(&s.ca, accountPath, problem(http.StatusBadRequest, "accountDoesNotExist"))
		}},
		{"the account key is damaged", "delegated", []string{"key.pem"}, func() func() {
			path := testpki.Must(filepath.Glob(s.path("state", "accounts", "*", "key.pem")))[0]
			key := h.Read(s.t, path)
			h.Write(s.t, path, "")
			return func() { h.Write(s.t, path, key) }
		}},
		{"the token service refuses the device", "delegated", []string{"publishing dns-01", "ask the service's operator"}, func() func() {
			return injected(&s.tokens, "/v1/challenges", answer(http.StatusUnauthorized, ""))
		}},
		{"the CNAME is gone", "delegated", []string{"dns-01 for mail.own.test", "CNAME " + installation}, func() func() {
			return s.change(cname, false)
		}},
		{"the CNAME leads elsewhere", "delegated", []string{"is a CNAME to other." + lab.Zone}, func() func() {
			return both(s.change(cname, false), s.change("_acme-challenge.mail.own.test. 1 CNAME other."+lab.Zone+".", true))
		}},
		{"CAA names another CA", "delegated", []string{"CAA for mail.own.test", "other.test"}, func() func() {
			return s.change(`own.test. 1 CAA 0 issue "other.test"`, true)
		}},
		{"CAA forbids wildcards", "updated", []string{"CAA for *.own.test"}, func() func() {
			return s.change(`own.test. 1 CAA 0 issuewild ";"`, true)
		}},
		{"CAA forbids the method", "webroot", []string{"CAA for www.own.test", "validationmethods"}, func() func() {
			return s.change(`www.own.test. 1 CAA 0 issue "pebble.test; validationmethods=dns-01"`, true)
		}},
		{"the DNS key is wrong", "updated", []string{"publishing dns-01 for own.test"}, func() func() {
			s.tsigSecret = "d3Jvbmcgc2VjcmV0"
			s.useEveryMethod()
			return func() {
				s.tsigSecret = h.TSIGSecret
				s.useEveryMethod()
			}
		}},
		{"the name has no address", "webroot", []string{"www.own.test has no address"}, func() func() {
			return s.change("www.own.test. 1 A 127.0.0.1", false)
		}},
		{"the webroot is gone", "webroot", []string{s.path("www")}, func() func() { return s.moveAway("www") }},
		{"the web server serves another folder", "webroot", []string{"http-01 for www.own.test", "HTTP 404"}, func() func() {
			stopWebServer()
			stop := serveFolder(s.t, s.plain, s.path("elsewhere"))
			return func() {
				stop()
				stopWebServer = serveFolder(s.t, s.plain, s.path("www"))
			}
		}},
		{"the web server is down", "webroot", []string{"nothing answers on this machine"}, func() func() {
			stopWebServer()
			return func() { stopWebServer = serveFolder(s.t, s.plain, s.path("www")) }
		}},
		{"the listener's port is taken", "alpn", []string{s.secure, "address already in use"}, func() func() {
			l := testpki.Must(net.Listen("tcp", s.secure))
			return func() { h.Check(s.t, l.Close()) }
		}},
		{"a hook fails", "alpn", []string{"before_validation", "exit status 3"}, func() func() {
			s.script("", "before.sh", "exit 3")
			return func() { s.script("", "before.sh", "true") }
		}},
		{"a hook is gone", "alpn", []string{"before_validation", "before.sh"}, func() func() { return s.moveAway("before.sh") }},
		{"the reload command is gone", "delegated", []string{"reload", "reload.sh"}, func() func() { return s.moveAway("reload.sh") }},
		{"the reload command cannot be run", "delegated", []string{"reload.sh"}, func() func() {
			h.Check(s.t, os.Chmod(s.path("reload.sh"), 0o644))
			return func() { h.Check(s.t, os.Chmod(s.path("reload.sh"), 0o755)) }
		}},
		{"an output cannot be written", "delegated", []string{"outputs", "not a directory"}, func() func() {
			defer func() { h.Write(s.t, s.path("out"), "a file") }()
			return s.moveAway("out")
		}},
		{"the live link has become a folder", "updated", []string{"not a symbolic link"}, func() func() {
			defer func() { h.Check(s.t, os.Mkdir(s.path("state", "live", "updated"), 0o755)) }()
			return s.moveAway("state", "live", "updated")
		}},
	}
}

func TestRehearsalNamesEachBrokenThing(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.use(certificate("first", ownNames))
	s.once(0)
	installation := s.status().Installation
	s.change("_acme-challenge.mail.own.test. 1 CNAME "+installation+".", true)
	stopWebServer := serveFolder(t, s.plain, s.path("www"))
	s.useEveryMethod()
	s.once(0)
	s.certloop("rehearse").Expect(0, "0 of", "dns-01 for mail.own.test", "dns-01 for own.test", "http-01 for www.own.test", "tls-alpn-01 for alpn.own.test")
	for _, c := range s.status().Certificates {
		h.Equal(t, "the rehearsal of "+c.Name, c.Rehearsal.Result, agent.RehearsalPassed)
	}

	for _, b := range s.breakages(installation, stopWebServer) {
		t.Log(b.what)
		undo := b.do()
		s.certloop("rehearse", b.certificate).Expect(1, append(b.named, "FAIL", "expected:", "found:", "fix:")...)
		expectNarrow(t, s.certloop("status").Expect(1, append(b.named, b.certificate+": ")...).Output())
		undo()
		s.certloop("status").Expect(1, "its renewal would fail")
		s.certloop("rehearse", b.certificate).Expect(0)
		s.certloop("status").Expect(0)
	}

	s.expectIssued(5, 5)
	h.Equal(t, "reloads", string(h.Read(t, s.path("reloads"))), "reloaded\n")
	h.Equal(t, "probes left in the webroot", len(snapshot(t, s.path("www"))), 0)
	h.Equal(t, "probes left in the zone", len(testpki.Must(h.Ask(s.primary, "_acme-challenge.own.test", dns.TypeTXT)).Answer), 0)
	s.once(0)
	h.Equal(t, "probes left at the token service", s.storedTokens(), 0)
}

// expectNarrow fails at a line of over 80 columns, unless that is one word, such as a path.
func expectNarrow(t *testing.T, screen string) {
	t.Helper()
	for line := range strings.Lines(screen) {
		if len(line) > 81 && len(strings.Fields(line)) > 1 {
			t.Errorf("too wide: %s", line)
		}
	}
}

func TestDoctorSharesTheRehearsalsChecks(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.use(certificate("www", `"www.own.test"`, `reload = ["no-such-program"]`, "[certificate.http]", fmt.Sprintf("listen = %q", s.plain)))
	serveFolder(t, s.plain, s.path("www"))
	s.change(`own.test. 1 CAA 0 issue "other.test"`, true)
	s.certloop("doctor").Expect(1, "address already in use", "no-such-program", "other.test")
	h.Equal(t, "the state directory is there", exists(s.path("state")), false)
	h.Equal(t, "accounts", s.ca.newAccounts(), 0)
}

func TestStateWithoutLinksSpendsNoIssuance(t *testing.T) {
	t.Parallel()
	strace, w := h.Need(t, "strace"), newWorld(t, lab.PebbleOptions{})
	for _, command := range []string{"doctor", "rehearse", "run --once"} {
		args := []string{"-f", "--seccomp-bpf", "-o", os.DevNull, "-e", "trace=symlinkat", "-e", "inject=symlinkat:error=EPERM", binaries.Path(t, "certloop"), "--config", w.config}
		h.Start(t, strace, append(args, strings.Fields(command)...)...).Expect(1, "symbolic link")
	}
	w.expectIssued(0, 0)
}

// The CA and the device have resolvers of their own, and only the CA's has the CNAME.
func TestSplitDNSIsNotChecked(t *testing.T) {
	t.Parallel()
	outside, inside := h.Address(t), h.Address(t)
	w := newWorld(t, lab.PebbleOptions{Resolver: outside})
	w.certloop("rehearse").Expect(0)
	stubs := map[string][]string{lab.Zone: {w.DNSAddr}}
	h.Unbound(t, outside, stubs, "_acme-challenge.mail CNAME "+w.status().Installation+".")
	internal := h.Address(t)
	h.Knot{Address: "127.0.0.54:" + h.Port(internal), Zone: "mail.example.test", Records: "@ NS ns\nns A 127.0.0.54"}.Start(t)
	h.Unbound(t, inside, map[string][]string{"mail.example.test": {"127.0.0.54:" + h.Port(internal)}}, "")
	w.configure(certificate("mail", `"mail.example.test"`))
	w.prepend(fmt.Sprintf("resolver = %q\ndns_port = %s", inside, h.Port(internal)))

	w.certloop("rehearse").Expect(1, "split DNS", "certloop renew mail")
	w.once(0)
	w.certloop("rehearse").Expect(0, "not checked", "does not see what the CA sees")
	w.certloop("status").Expect(0, "not checked")
}

func TestRehearsalAtAStagingCA(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames, w.script("reload", "reload.sh", "echo reloaded >>reloads")))
	w.once(0)
	before := snapshot(t, w.path("state", "live", "web"))
	staging, _ := w.secondCA()
	flags := []string{"rehearse", "--ca", staging.DirectoryURL, "--trust", staging.TrustFile}
	w.certloop(flags...).Expect(1, "--accept-terms")
	flags = append(flags, "--accept-terms")
	w.certloop(flags...).Expect(0, "thrown away")
	w.certloop("run").AwaitOutput("running")
	w.certloop(flags...).Expect(0, "thrown away")
	staging.ca.inject(newOrderPath, problem(http.StatusForbidden, "rejectedIdentifier"))
	w.certloop(flags...).Expect(1, "rejectedIdentifier")

	staging.expectIssued(2, 2)
	w.expectIssued(1, 1)
	w.expectNoTokens()
	expectUnchanged(t, w.path("state", "live", "web"), before)
	h.Equal(t, "reloads", string(h.Read(t, w.path("reloads"))), "reloaded\n")
	h.Equal(t, "files of the trial", len(snapshot(t, w.path("state", "cache"))), 0)
}

func TestUnattendedRehearsals(t *testing.T) {
	t.Parallel()
	w, metrics := newWorld(t, lab.PebbleOptions{}), h.Address(t)
	w.tapTokens()
	configure := func(rehearsal string) {
		w.configure("[metrics]", fmt.Sprintf("listen = %q", metrics), "[notify]", w.script("command", "notify.sh", `echo "$CERTLOOP_EVENT" >>events`), "[rehearsal]", rehearsal,
			certificate("web", ownNames, w.script("before_validation", "stop.sh", "echo stopped >>hooks")))
		w.prepend(w.ResolverConfig())
	}
	result := func() string { return w.status().Certificates[0].Rehearsal.Result }
	configure("")
	w.once(0)
	h.Equal(t, "after the first issuance", result(), agent.RehearsalPassed)
	published := w.tokens.count("/v1/challenges")
	w.once(0)
	h.Equal(t, "probes before the week is over", w.tokens.count("/v1/challenges"), published)

	w.tokens.inject("/v1/challenges", answer(http.StatusUnauthorized, ""))
	configure("enabled = false")
	w.once(0)
	h.Equal(t, "switched off", result(), agent.RehearsalNone)
	configure(`failing_after = "1h"`)
	w.once(0, "the rehearsal has failed")
	h.Equal(t, "after a change of the configuration", result(), agent.RehearsalFailing)
	w.certloop("status").Expect(0, "counts if it lasts")

	configure("interval = '1s'\nfailing_after = '1s'")
	w.certloop("run").AwaitPort(metrics)
	failed := func() int {
		return gauge(t, "http://"+metrics, `certloop_certificate_rehearsal_failed\{certificate="web"\}`)
	}
	h.Until(t, "the failure to count", func() bool { return failed() == 1 })
	w.certloop("status").Expect(1, "its renewal would fail")
	h.Until(t, "the event", func() bool { return strings.Contains(string(h.Read(t, w.path("events"))), "rehearsal") })
	w.tokens.inject("/v1/challenges", nil)
	h.Until(t, "a pass to clear it", func() bool { return failed() == 0 })
	w.certloop("status").Expect(0)
	h.Equal(t, "hooks", string(h.Read(t, w.path("hooks"))), "stopped\n")
	w.expectIssued(1, 1)
}

func TestDoctorFindsSecretFilesThatAllCanRead(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	secret := h.Write(t, w.path("webhook"), w.TokenURL)
	w.configureAlone("", "[notify]", `webhook_file = "webhook"`)
	h.Check(t, os.Chmod(secret, 0o644))
	w.certloop("doctor").Expect(1, secret+" can be read by all")
	h.Check(t, os.Chmod(secret, 0o640))
	w.certloop("doctor").Expect(0)
}
