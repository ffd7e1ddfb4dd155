package e2e

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/durable"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
)

func preset(name string, settings ...string) string {
	return fmt.Sprintf("[[certificate.deploy]]\npreset = %q\ndir = \"out\"\n%s", name, strings.Join(settings, "\n"))
}

func reloadOf(s *h.Server) string { return "reload = [" + config.Quote(s.Reload...) + "]" }

// firstFiles deploys before the server runs, and returns the lines that certloop prints for it.
func (w *world) firstFiles(name string, sections ...string) string {
	w.t.Helper()
	w.configure(append(sections, certificate("web", ownNames, preset(name, "reload = []")))...)
	w.once(0)
	return w.certloop("server-config").Expect(0).Stdout.String()
}

func bindLine(lines string) string { return from("ssl crt", lines) }

func presented(t *testing.T, s *h.Server) deploy.Presented {
	t.Helper()
	p, err := deploy.Endpoint{Address: s.Address, StartTLS: s.StartTLS}.Probe(t.Context(), x509.UnknownPublicKeyAlgorithm)
	h.Check(t, err)
	return p
}

func TestServersPresentTheRenewedCertificate(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		start   func(testing.TB, string) *h.Server
		program string
		staples bool
	}{
		"nginx":   {func(tb testing.TB, lines string) *h.Server { return h.Nginx(tb, "ssl", lines) }, "nginx", true},
		"haproxy": {func(tb testing.TB, lines string) *h.Server { return h.HAProxy(tb, bindLine(lines)) }, "haproxy", true},
		"apache":  {h.Apache, "apache2", false},
		"postfix": {h.Postfix, "postfix", false},
		"dovecot": {h.Dovecot, "dovecot", false},
		"exim":    {h.Exim, "exim4", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if h.Need(t, test.program); name == "exim" {
				h.NeedRoot(t)
			}
			w := newWorld(t, lab.PebbleOptions{OCSP: true})
			s := test.start(t, w.firstFiles(name))
			h.Equal(t, "at first", presented(t, s).Chain[0].Equal(w.live("web")), true)
			settings := []string{reloadOf(s), fmt.Sprintf("verify = %q", s.Address)}
			check := []string{"check", s.Address, "--issuer", w.RootFile}
			if s.StartTLS != "" {
				settings, check = append(settings, fmt.Sprintf("starttls = %q", s.StartTLS)), append(check, "--starttls", s.StartTLS)
			}
			w.configure(certificate("web", ownNames, preset(name, settings...)))
			w.certloop("renew", "web").Expect(0, "deployed")
			h.Until(t, "the new certificate", func() bool { return presented(t, s).Chain[0].Equal(w.live("web")) })
			// Pebble's issuer names no responder or CRL, so the chain as a whole cannot be called good.
			w.certloop(check...).Expect(4, "good ", map[bool]string{true: "staple: valid until", false: "staple: none"}[test.staples])

			w.ocsp.inject("/", answer(500, ""))
			w.certloop("renew", "web").Expect(0, "without a staple")
			h.Until(t, "the certificate without a staple", func() bool {
				p := presented(t, s)
				return p.Chain[0].Equal(w.live("web")) && p.Staple == nil
			})
		})
	}
}

func TestOpenVPNPresentsTheRenewedCertificate(t *testing.T) {
	t.Parallel()
	h.Need(t, "openvpn")
	w, clients := newWorld(t, lab.PebbleOptions{CommonName: true}), testpki.NewRoot("clients")
	s := h.OpenVPN(t, w.firstFiles("openvpn")+"ca "+h.Write(t, w.path("clients.pem"), clients.CertPEM()))
	client := clients.Issue("client")
	connected := s.OpenVPNClient(t, w.RootFile, h.Write(t, w.path("client.pem"), append(client.KeyPEM(), client.CertPEM()...)))
	connected.AwaitOutput("serial=" + pki.Serial(w.live("web"))).AwaitOutput("Initialization Sequence Completed")
	w.configure(certificate("web", ownNames, preset("openvpn", reloadOf(s))))
	w.certloop("renew", "web").Expect(0)
	connected.AwaitOutput("serial=" + pki.Serial(w.live("web")))
}

func TestStrongSwanLoadsTheCredentials(t *testing.T) {
	t.Parallel()
	swanctl, charon := h.Need(t, "swanctl"), h.Need(t, "/usr/lib/ipsec/charon")
	w := newWorld(t, lab.PebbleOptions{})
	env := []string{"env", "SWANCTL_DIR=" + w.path("out"), "STRONGSWAN_CONF=" + h.Write(t, w.path("strongswan.conf"), fmt.Sprintf(
		"charon {\n load = random nonce openssl pem pkcs1 pkcs8 x509 pubkey kernel-netlink socket-default vici\n plugins { vici { socket = unix://%s } }\n}\nswanctl { socket = unix://%[1]s\n}\n", w.path("vici")))}
	h.StartCmd(t, h.Isolated(t, "n", `mount -t tmpfs tmpfs /run; exec "$@"`, append(env, charon)...)).Await("its socket", func() error {
		_, err := os.Stat(w.path("vici"))
		return err
	})
	lines := w.firstFiles("strongswan")
	h.Write(t, w.path("out", "swanctl.conf"), "connections {\n vpn {\n local {\n"+lines+"\n}\n}\n}\n")
	w.configure(certificate("web", ownNames, preset("strongswan", "reload = ["+config.Quote(append(env, swanctl, "--load-all", "--noprompt")...)+"]")))
	w.certloop("renew", "web").Expect(0)
	listed := h.Start(t, "env", append(env[1:], swanctl, "--list-certs")...).Expect(0, "has private key", "Pebble Intermediate")
	h.Contains(t, strings.ReplaceAll(listed.Output(), ":", ""), pki.Serial(w.live("web")))
}

// hammer makes handshakes that verify chain and staple, until stop, which returns how many.
func (w *world) hammer(address string) (stop func() int32) {
	var count atomic.Int32
	config := &tls.Config{RootCAs: pki.Pool(w.Pebble().Roots...), ServerName: w.status().Installation}
	end := h.Background(w.t, func(ctx context.Context) {
		for wait.For(ctx, time.Millisecond) == nil {
			state, err := handshake(address, config)
			if err == nil {
				_, err = ocsp.ParseResponseForCert(state.OCSPResponse, state.PeerCertificates[0], w.Pebble().Issuer)
			}
			if count.Add(1); err != nil {
				w.t.Errorf("handshake %d: %v", count.Load(), err)
				return
			}
		}
	})
	return func() int32 {
		end()
		return count.Load()
	}
}

func TestNoHandshakeFailsAcrossFiftyRenewals(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"nginx", "haproxy", "embedded"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, address := newWorld(t, lab.PebbleOptions{OCSP: true, ReuseAuthz: true}), h.Address(t)
			switch name {
			case "nginx":
				s := h.Nginx(t, "ssl", w.firstFiles(name))
				address = s.Address
				w.configure(certificate("web", ownNames, preset(name, reloadOf(s), fmt.Sprintf("verify = %q", address))))
			case "haproxy":
				s := h.HAProxy(t, bindLine(w.firstFiles(name)))
				address = s.Address
				w.configure(certificate("web", ownNames, preset(name, fmt.Sprintf("socket = %q\nverify = %q", filepath.Join(s.Dir, "admin.sock"), address))))
			default:
				w.once(0)
			}
			a := w.embed(slog.DiscardHandler)
			defer a.Close()
			defer h.Background(t, a.Run)()
			if name == "embedded" {
				l := testpki.Must(tls.Listen("tcp", address, a.TLSConfig()))
				h.Background(t, func(ctx context.Context) {
					conns.Serve(ctx, l, 10, func(conn net.Conn, _ func()) { _, _ = conn.Read(make([]byte, 1)) })
				})
			}
			stop := w.hammer(address)
			for range 50 {
				h.Check(t, a.Renew(t.Context(), "web"))
			}
			h.Equal(t, "handshakes throughout", stop() >= 50, true)
			h.Until(t, "the last certificate", func() bool { return presented(t, &h.Server{Address: address}).Chain[0].Equal(w.live("web")) })
		})
	}
}

func TestNginxStartsWithoutItsStapleAndOnlyItIsReloaded(t *testing.T) {
	t.Parallel()
	nginx := h.Need(t, "nginx")
	w := newWorldWith(t, lab.Options{Pebble: lab.PebbleOptions{OCSP: true}, StapleLife: 5 * time.Second})
	s := h.Nginx(t, "ssl", w.firstFiles("nginx"))
	w.configure(certificate("web", ownNames, `reload = ["sh", "-c", "echo $CERTLOOP_CHANGED $RENEWED_DOMAINS >> reloads"]`, preset("nginx", reloadOf(s))))
	first := presented(t, s).Staple
	w.certloop("run")
	h.Until(t, "a fresh staple", func() bool { return len(presented(t, s).Staple) > 0 && !slices.Equal(presented(t, s).Staple, first) })
	w.ocsp.inject("/", answer(500, ""))
	h.Until(t, "no staple", func() bool { return presented(t, s).Staple == nil && !exists(w.path("out", "web.ocsp")) })
	h.Start(t, nginx, "-e", "stderr", "-t", "-c", filepath.Join(s.Dir, "nginx.conf")).Expect(0)
	h.Equal(t, "the other server's reloads", string(h.Read(t, w.path("reloads"))), "certificate "+strings.Join(w.live("web").DNSNames, " ")+"\n")
}

func TestVerifyFindsItsOwnOfTwoCertificates(t *testing.T) {
	t.Parallel()
	h.Need(t, "nginx")
	w := newWorld(t, lab.PebbleOptions{})
	rsa := func(settings ...string) string {
		return certificate("rsa", ownNames, `key_type = "rsa-2048"`, preset("nginx", settings...))
	}
	s := h.Nginx(t, "ssl", w.firstFiles("nginx", rsa("reload = []")))
	settings := []string{reloadOf(s), fmt.Sprintf("verify = %q", s.Address)}
	w.configure(rsa(settings...), certificate("web", ownNames, preset("nginx", settings...)))
	for _, name := range []string{"rsa", "web"} {
		w.certloop("renew", name).Expect(0)
	}
	w.configure(certificate("web", ownNames, preset("nginx", "reload = []", settings[1], `verify_timeout = "1s"`)))
	w.certloop("renew", "web").Expect(1, "presents serial", "certloop server-config")
	w.certloop("status").Expect(1, "pending", "presents serial")
}

func TestOutputs(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	owner, group := os.Geteuid(), os.Getegid()
	if owner == 0 {
		owner, group = 65534, 4242
	}
	settings := []string{`reload = ["sh", "-c", "echo >> reloads"]`}
	for _, content := range []string{"key", "leaf", "chain", "fullchain", "combined", "staple"} {
		settings = append(settings, fmt.Sprintf("[[certificate.output]]\ncontent = %q\npath = \"out/%[1]s\"", content))
	}
	w.configure(certificate("web", ownNames, append(settings, `[[certificate.output]]`, `content = "chain-members"`, `path = "out/ca-{n}.pem"`,
		`[[certificate.output]]`, `content = "pkcs12"`, `path = "out/p12"`, `password = "open sesame"`, fmt.Sprintf("owner = \"%d\"\ngroup = \"%d\"\nmode = \"0640\"", owner, group))...))
	surplus := h.Write(t, w.path("out", "ca-2.pem"), "from a longer chain")
	w.certloop("run", "--dry-run").Expect(0, "would order a certificate")
	h.Equal(t, "state after a dry run", exists(w.path("state")), false)
	w.once(0)
	live, out := snapshot(t, w.livePath("web", "")), snapshot(t, w.path("out"))
	for name, want := range map[string]string{
		"key": live["privkey.pem"], "leaf": live["cert.pem"], "chain": live["chain.pem"], "ca-1.pem": live["chain.pem"],
		"fullchain": live["fullchain.pem"], "combined": live["privkey.pem"] + live["fullchain.pem"], "staple": live["ocsp.der"],
	} {
		h.Equal(t, name, out[name], want)
	}
	h.Equal(t, "a surplus member", exists(surplus), false)
	access := func(name string) string {
		info := testpki.Must(os.Stat(w.path("out", name)))
		uid, gid := durable.OwnerOf(info, nil)
		return fmt.Sprint(info.Mode(), uid == owner && gid == group || name != "p12")
	}
	h.Equal(t, "access", access("key")+access("combined")+access("leaf")+access("p12"), "-rw------- true-rw------- true-rw-r--r-- true-rw-r----- true")

	w.ocsp.inject("/", answer(500, ""))
	w.once(0)
	h.Equal(t, "reloads", string(h.Read(t, w.path("reloads"))), "\n")
	h.Check(t, errors.Join(os.Remove(w.path("out", "leaf")), os.Chmod(w.path("out", "key"), 0o644)))
	w.certloop("run", "--dry-run").Expect(0, "would keep serial", "would write "+w.path("out", "key"), "would run sh")
	w.certloop("run").AwaitOutput("deployed")
	h.Write(t, w.path("out", "p12"), "altered")
	h.Until(t, "the restored file", func() bool { return string(h.Read(t, w.path("out", "p12"))) == out["p12"] })
	h.Equal(t, "restored", access("key")+string(h.Read(t, w.path("out", "leaf"))), "-rw------- true"+out["leaf"])
	w.expectIssued(1, 1)
	h.StartIn(t, w.path("out"), "openssl", "pkcs12", "-in", "p12", "-passin", "pass:open sesame", "-nodes").Expect(0, live["cert.pem"], live["privkey.pem"], live["chain.pem"])
}

func TestReloadHasATimeLimit(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames, `reload = ["sh", "-c", "sleep 600; :"]`, `reload_timeout = "1s"`))
	w.once(1, "killed after 1s")
}

func TestDANE(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.configure(certificate("ahead", `"a.{installation}"`, `key_policy = "ahead"`), certificate("reuse", `"r.{installation}"`, `key_policy = "reuse"`))
	w.certloop("tlsa").Expect(1, "has not been issued")
	w.once(0)
	record := func(name string) string {
		leaf := w.live(name)
		return fmt.Sprintf("_25._tcp.%s. IN TLSA 3 1 1 %x ; %s, ", leaf.DNSNames[0], sha256.Sum256(leaf.RawSubjectPublicKeyInfo), name)
	}
	for range 2 {
		before := w.certloop("tlsa").Expect(0, record("ahead")+"current", record("reuse")+"current").Output()
		h.Equal(t, "records", strings.Count(before, "\n"), 3)
		w.certloop("renew", "ahead").Expect(0)
		w.certloop("renew", "reuse").Expect(0)
		h.Contains(t, before, record("ahead")+"next", record("reuse")+"current")
	}
	w.expectIssued(6, 6)
	announced, reused := w.certloop("tlsa").Expect(0).Output(), w.live("reuse")
	w.revokeAtCA(reused)
	w.once(0)
	expectNewKey(t, reused, w.live("reuse"))
	w.certloop("revoke", "ahead", "--reason", "keyCompromise").Expect(0)
	h.Equal(t, "a key from before the compromise", strings.Contains(announced, record("ahead")), false)
}
