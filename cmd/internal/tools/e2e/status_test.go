package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// presenting starts a TLS server, and returns its address and the certificate that it presents.
func presenting(t *testing.T) (string, *atomic.Pointer[tls.Certificate]) {
	t.Helper()
	cert := new(atomic.Pointer[tls.Certificate])
	cert.Store(&testpki.NewRoot("Snake oil").Issue("localhost").TLS().Certificates[0])
	l := testpki.Must(tls.Listen("tcp", "127.0.0.1:0", &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return cert.Load(), nil }}))
	t.Cleanup(func() { _ = l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func(conn net.Conn) {
				defer conn.Close()
				_, _ = conn.Read(make([]byte, 1))
			}(conn)
		}
	}()
	return l.Addr().String(), cert
}

func TestWrittenIsNotServed(t *testing.T) {
	t.Parallel()
	w, metrics := newWorld(t, lab.PebbleOptions{}), h.Address(t)
	address, presented := presenting(t)
	snakeOil := presented.Load()
	configure := func(settings ...string) {
		w.configure("[metrics]", fmt.Sprintf("listen = %q", metrics), certificate("web", ownNames, append(settings, keyOutput, w.script("reload", "reload.sh", "echo reload >>log"))...))
	}
	configure()
	w.once(0)
	w.certloop("status").Expect(0, "written", "from Pebble Intermediate CA", "no daemon is running")
	w.certloop("status", "web").Expect(0, "whether it is served is not checked", pki.Serial(w.live("web")))

	configure(fmt.Sprintf("verify = %q", address), `first_verify = "warn"`, `verify_timeout = "1s"`)
	w.once(0, "written, but not served")
	w.certloop("status").Expect(1, "not served", "presents serial", "not "+pki.Serial(w.live("web")), "certloop server-config")
	presented.Store(new(testpki.Must(w.tryLive("web"))))
	h.Equal(t, "once the server has it", w.status().Certificates[0].Served, agent.ServedYes)
	w.once(0)

	w.certloop("run").AwaitPort(metrics)
	served := func() int { return gauge(t, "http://"+metrics, `certloop_certificate_served\{certificate="web"\}`) }
	h.Equal(t, "the metric", served(), 1)
	presented.Store(snakeOil)
	w.certloop("status").Expect(1, "not served")
	h.Until(t, "the metric to follow", func() bool { return served() == 0 })
	w.once(1, "not served")
	h.Equal(t, "reloads", w.takeLines(), "reload")
}

func TestStatusTellsOfTheDaemon(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.once(0)
	w.certloop("reload").Expect(1, "no certloop daemon is running")
	daemon := w.certloop("run").AwaitOutput("running")
	h.Equal(t, "a word on the daemon", strings.Contains(w.certloop("status").Expect(0).Output(), "daemon"), false)
	w.once(0)

	w.configure(certificate("web", ownNames), certificate("second", `"second.{installation}"`))
	w.certloop("status", "web").Expect(0, "the daemon has another configuration")
	w.once(1, "reload it first")
	w.certloop("reload").Expect(0)
	w.once(0)
	w.live("second")

	// Only the daemon can find out that this configuration does not work.
	taken, _ := presenting(t)
	w.configure("[metrics]", fmt.Sprintf("listen = %q", taken), certificate("web", ownNames))
	w.certloop("reload").Expect(1, "address already in use")
	w.configure(certificate("web", ownNames, "no_such_key = 1"))
	w.certloop("reload").Expect(2, "no_such_key")
	w.configure(certificate("web", ownNames), certificate("second", `"second.{installation}"`))
	w.once(0)

	daemon.Signal(syscall.SIGSTOP)
	w.certloop("status").Expect(1, "the daemon does not answer")
}

func TestStatusHasColourOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	script, w := h.Need(t, "script"), newWorld(t, lab.PebbleOptions{})
	w.once(0)
	hasColour := func(p *h.Process) bool { return strings.Contains(p.Expect(0, "valid").Output(), "\x1b[32m") }
	onTerminal := func(environment string) *h.Process {
		return h.Start(t, script, "-qec", fmt.Sprintf("env TERM=xterm %s %s --config %s status", environment, binaries.Path(t, "certloop"), w.config), os.DevNull)
	}
	h.Equal(t, "in a pipe", hasColour(w.certloop("status")), false)
	h.Equal(t, "on a terminal", hasColour(onTerminal("NO_COLOR=")), true)
	h.Equal(t, "with NO_COLOR", hasColour(onTerminal("NO_COLOR=1")), false)
}

func TestDelete(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	outputs := `output = [{content = "key", path = "out/key.pem"}, {content = "leaf", path = "out/edited.pem"}, {content = "chain", path = "out/shared.pem"}]`
	w.configure(certificate("old", `"old.{installation}"`, outputs), certificate("web", ownNames))
	w.once(0)
	w.certloop("delete", "old").Expect(1, "still configured")
	w.certloop("delete", "../web").Expect(2)
	w.certloop("delete", "typo").Expect(1, "there is: old, web")

	h.Write(t, w.path("out", "edited.pem"), "somebody's own")
	w.configure(certificate("web", ownNames, `output = [{content = "chain", path = "out/shared.pem"}]`))
	w.certloop("run").AwaitOutput("running")
	w.certloop("delete", "old").Expect(0, "removed "+w.path("out", "key.pem"), "kept "+w.path("out", "edited.pem"), "another certificate writes it", "is not revoked")
	for path, want := range map[string]bool{"out/key.pem": false, "out/edited.pem": true, "out/shared.pem": true, "state/live/old": false, "state/certificates/old": false} {
		h.Equal(t, path+" is there", exists(w.path(path)), want)
	}
	w.once(0)
	w.live("web")
}

func TestWithoutRootItSaysSo(t *testing.T) {
	t.Parallel()
	h.NeedRoot(t)
	w := newWorld(t, lab.PebbleOptions{})
	w.once(0)
	program := h.Write(t, w.path("certloop"), h.Read(t, binaries.Path(t, "certloop")))
	h.Check(t, os.Chmod(program, 0o755))
	asNobody := func(args ...string) *exec.Cmd {
		return h.Unprivileged(t, h.PublicDir(t), program, append([]string{"--config", w.config}, args...)...)
	}
	for _, mode := range []os.FileMode{0o644, 0o600} {
		h.Check(t, os.Chmod(w.config, mode))
		for _, command := range []string{"status", "rehearse", "run --once", "renew web", "delete old"} {
			p := h.StartCmd(t, asNobody(strings.Fields(command)...))
			h.Equal(t, command+" fails", p.Wait() != 0, true)
			h.Contains(t, p.Output(), "root is needed")
		}
	}
}

func TestRenewalByHand(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames, "auto_renew = false"))
	w.once(1, "auto_renew is off", "certloop renew web")
	w.certloop("renew", "web").Expect(0)
	w.certloop("status").Expect(0)
	w.configure(certificate("web", ownNames, `undecided = ["certbot ran a hook"]`))
	w.certloop("status").Expect(1, "undecided: certbot ran a hook")
	w.expectIssued(1, 1)
}

func TestACertificateNamesItsCAs(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	second, section := w.secondCA()
	w.configure(section+"name = 'private'\nnamed_only = true", certificate("web", ownNames), certificate("vpn", `"vpn.{installation}"`, `ca = "private"`))
	w.once(0)
	w.expectIssued(1, 1)
	second.expectIssued(1, 1)
	w.ca.inject(newOrderPath, problem(403, "rejectedIdentifier"))
	w.certloop("renew", "web").Expect(1, "rejectedIdentifier")
	second.expectIssued(1, 1)
}
