package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func portOf(address string) int { return testpki.Must(strconv.Atoi(h.Port(address))) }

// initFlags start a configuration for the lab's CA.
func (w *world) initFlags(more ...string) []string {
	return append([]string{"init", "--ca", w.DirectoryURL, "--trust", w.TrustFile, "--accept-terms"}, more...)
}

// withoutRehearsals keeps a generated configuration from probing the system's resolver and the usual ports.
func (w *world) withoutRehearsals() {
	w.prepend(fmt.Sprintf("resolver = %q\nrehearsal.enabled = false", w.DNSAddr))
}

// serveFolder is a web server for a webroot.
func serveFolder(t *testing.T, address, dir string) (stop func()) {
	t.Helper()
	h.Check(t, os.MkdirAll(dir, 0o755))
	server := httptest.NewUnstartedServer(http.FileServer(http.Dir(dir)))
	h.Check(t, server.Listener.Close())
	server.Listener = testpki.Must(net.Listen("tcp", address))
	server.Start()
	t.Cleanup(server.Close)
	return server.Close
}

func TestInitWithoutATokenService(t *testing.T) {
	t.Parallel()
	plain, secure := h.Address(t), h.Address(t)
	const eabKey = "c2VjcmV0LXNlY3JldC1zZWNyZXQtc2VjcmV0LXNlY3JldA"
	w := newWorld(t, lab.PebbleOptions{HTTPPort: portOf(plain), TLSPort: portOf(secure), EAB: map[string]string{"kid": eabKey}})
	h.Check(t, os.Remove(w.config))
	keyFile := h.Write(t, w.path("eab"), eabKey+"\n")
	h.Check(t, os.Chmod(keyFile, 0o600))
	w.certloop(w.initFlags("--eab-key-id", "kid", "--eab-key-file", keyFile, "--domain", "a."+lab.Zone, "--http-listen", plain)...).Expect(0, "Wrote")
	w.withoutRehearsals()
	w.certloop("init", "--name", "alpn", "--domain", "b."+lab.Zone, "--tls-alpn-listen", secure).Expect(0, "Added the certificate alpn")
	w.once(0)
	serveFolder(t, plain, w.path("www"))
	w.certloop("init", "--name", "www", "--domain", "c."+lab.Zone, "--webroot", w.path("www")).Expect(0, "Added the certificate www")
	w.once(0)
	for name, host := range map[string]string{"main": "a.", "alpn": "b.", "www": "c."} {
		h.Check(t, w.live(name).VerifyHostname(host+lab.Zone))
	}
	h.Equal(t, "the key in the configuration", strings.Contains(string(h.Read(t, w.config)), eabKey), false)
}

// dialogue is a command on a terminal.
type dialogue struct {
	*h.Process
	t        *testing.T
	keyboard io.Writer
	seen     int
}

func (w *world) onTerminal(args string) *dialogue {
	cmd := exec.Command(h.Need(w.t, "script"), "-qec", binaries.Path(w.t, "certloop")+" --config "+w.config+" "+args, "/dev/null")
	keyboard := testpki.Must(cmd.StdinPipe())
	return &dialogue{Process: h.StartCmd(w.t, cmd), t: w.t, keyboard: keyboard}
}

// answer waits for a text that has not been answered yet, and for the question that follows it.
func (d *dialogue) answer(text, answer string) {
	d.t.Helper()
	d.Await("the question after "+text, func() error {
		output := d.Stdout.String()
		if !strings.Contains(output[d.seen:], text) || !strings.HasSuffix(output, ": ") {
			return errors.New("not asked yet")
		}
		d.seen = len(output)
		return nil
	})
	testpki.Must(io.WriteString(d.keyboard, answer+"\n"))
}

func TestInitChecksEachAnswer(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	h.Check(t, os.Remove(w.config))
	d := w.onTerminal("init")
	d.answer("Which one", "carrier pigeon")
	d.answer("expected one of webroot", "http://"+h.Address(t))
	d.answer("connection refused", w.TokenURL)
	d.answer("enrolment code", "wrong")
	d.answer("code is unknown", w.Code)
	d.answer("The CA (", "letsencrpyt")
	d.answer("expected an https:// URL", w.DirectoryURL)
	d.answer("For a private CA", w.TrustFile)
	d.answer("terms of service: data:", "perhaps")
	d.answer("expected yes or no", "yes")
	d.answer("contact address", "nobody")
	d.answer("expected one e-mail address", "")
	d.answer("Your own domains", "a..test")
	d.answer("expected a domain name", "")
	d.answer("Servers to deploy to", "iis")
	d.answer("expected one of postfix", "")
	d.Expect(0, "Wrote", "This device is")
	w.withoutRehearsals()
	w.once(0)
	w.live("main")
}

func TestInitTriesTheDNSProvider(t *testing.T) {
	t.Parallel()
	own := newOwnDNS(t)
	own.configureAlone(fmt.Sprintf("resolver = %q\ndns_port = %s", own.resolver, h.Port(own.primary)))
	d := own.onTerminal("init --name web")
	d.answer("Which one", "dns")
	d.answer("domains", "*."+ownZone)
	d.answer("DNS provider", "no such")
	d.answer("no such", "rfc2136")
	for _, secret := range []string{"d3Jvbmc=", h.TSIGSecret} {
		d.answer("Its server", own.primary)
		d.answer("Its tsig_name", h.TSIGName)
		d.answer("Its tsig_secret", secret)
		if secret != h.TSIGSecret {
			d.answer("Keep these settings", "")
			d.answer("DNS provider", "rfc2136")
		}
	}
	d.answer("Servers to deploy to", "")
	d.Expect(0, "Added the certificate web")
	h.Equal(t, "the secret in the configuration", strings.Contains(string(h.Read(t, own.config)), h.TSIGSecret), false)
	h.Equal(t, "the secret files", fmt.Sprint(snapshot(t, own.path("secrets"))), "map[web.tsig_secret:"+h.TSIGSecret+"\n]")
	h.Equal(t, "its mode", testpki.Must(os.Stat(own.path("secrets", "web.tsig_secret"))).Mode(), 0o600)
	own.expectIssuedAndTidy()
}

func TestInitAsksOnATerminal(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	h.Check(t, os.Remove(w.config))
	cmd := exec.Command(h.Need(t, "script"), "-qec", binaries.Path(t, "certloop")+" init --config "+w.config, "/dev/null")
	cmd.Stdin = strings.NewReader(strings.Join([]string{w.TokenURL, w.Code, w.DirectoryURL, "yes", "", "mail.example.test", "postfix, dovecot", ""}, "\n"))
	h.StartCmd(t, cmd).Expect(0, "enrolment code", "CNAME", "smtpd_tls_chain_files = /etc/postfix/certloop/main.pem", "ssl_cert = <")
	h.Contains(t, string(h.Read(t, w.config)), "accept_terms = true", `preset = "dovecot"`)
}

// What init writes for a preset excuses only a server that has not been set up yet.
func TestInitsVerifyCountsOnceTheServerIsSetUp(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	address, presented := presenting(t)
	w.configure(certificate("web", ownNames, keyOutput, fmt.Sprintf("verify = %q", address), `first_verify = "warn"`, `verify_timeout = "1s"`))
	w.once(0, "written, but not served")
	w.certloop("renew", "web").Expect(0)

	// It is set up while nothing looks, and then misses the renewal.
	presented.Store(new(testpki.Must(w.tryLive("web"))))
	w.certloop("renew", "web").Expect(1, "verify: "+address+" presents serial")
}
