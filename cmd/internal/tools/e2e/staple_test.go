package e2e

import (
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/web"
)

// privateCA is a CA whose responder is OpenSSL's, and a device that only staples.
type privateCA struct {
	*world
	issuer           *testpki.Identity
	upstream, listen string
}

func newPrivateCA(t *testing.T) *privateCA {
	t.Helper()
	w := &world{Lab: &lab.Lab{Dir: h.PublicDir(t)}, t: t}
	w.config = w.path("certloop.toml")
	c := &privateCA{w, testpki.NewRoot("Private CA"), h.Address(t), h.Address(t)}
	h.Write(t, w.path("issuers", "ca.pem"), c.issuer.CertPEM())
	h.Write(t, w.path("ca.key"), c.issuer.KeyPEM())
	h.Write(t, w.path("index.txt"), "")
	return c
}

func (c *privateCA) issue(path string, edits ...testpki.Edit) *x509.Certificate {
	leaf := c.issuer.Issue("localhost", append([]testpki.Edit{testpki.WithOCSP("http://" + c.upstream)}, edits...)...)
	h.Write(c.t, c.path(path), slices.Concat(leaf.CertPEM(), c.issuer.CertPEM(), leaf.KeyPEM()))
	h.Write(c.t, c.path("index.txt"), fmt.Appendf(h.Read(c.t, c.path("index.txt")), "V\t400101000000Z\t\t%X\tunknown\t/CN=%[1]X\n", leaf.Cert.SerialNumber.Bytes()))
	return leaf.Cert
}

// startOpenSSL puts a proxy in front that adds a max-age, which OpenSSL cannot, so that refreshes come soon.
func (c *privateCA) startOpenSSL() *h.Process {
	port := h.Address(c.t)
	p := h.StartIn(c.t, c.Dir, "openssl", "ocsp", "-port", h.Port(port), "-index", "index.txt", "-CA", "issuers/ca.pem", "-rsigner", "issuers/ca.pem", "-rkey", "ca.key",
		"-nmin", "60", "-ignore_err").AwaitOutput("waiting for OCSP")
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: port})
	proxy.ErrorLog, proxy.Transport = log.New(io.Discard, "", 0), &http.Transport{DisableKeepAlives: true}
	proxy.ModifyResponse = func(r *http.Response) error {
		r.Header.Set("Cache-Control", "max-age=1")
		return nil
	}
	l := testpki.Must(net.Listen("tcp", c.upstream))
	h.Background(c.t, func(ctx context.Context) { _ = web.Serve(ctx, l, nil, proxy, slog.New(slog.DiscardHandler)) })
	return p
}

func (c *privateCA) staple(settings ...string) {
	h.Write(c.t, c.config, fmt.Sprintf("state_dir = \"state\"\n[staple]\nlisten = %q\nwatch = [\"certs\"]\n%s\n", c.listen, strings.Join(settings, "\n")))
}

func (c *privateCA) ask(args ...string) *h.Process {
	return h.StartIn(c.t, c.Dir, "openssl", slices.Concat([]string{"ocsp", "-CAfile", "issuers/ca.pem", "-url", "http://" + c.listen}, args)...)
}

// stapledAt returns the time of the valid staple that openssl s_client sees, or nothing.
func (c *privateCA) stapledAt(s *h.Server) string {
	p := h.StartIn(c.t, c.Dir, "openssl", "s_client", "-connect", s.Address, "-status", "-CAfile", "issuers/ca.pem")
	p.Wait()
	if m := regexp.MustCompile(`(?s)Cert Status: good\s+This Update: ([^\n]+).*Verify return code: 0`).FindStringSubmatch(p.Output()); m != nil {
		return m[1]
	}
	return ""
}

func TestServersStapleThroughRefreshAndOutage(t *testing.T) {
	t.Parallel()
	h.Need(t, "openssl")
	c := newPrivateCA(t)
	c.issue("certs/www.pem")
	upstream, pem := c.startOpenSSL(), c.path("certs", "www.pem")
	settings := []string{`min_max_age = "3s"`, `[[staple.certificate]]`, `path = "certs/www.pem"`, `output = "certs/www.pem.ocsp"`}
	c.staple(settings...)
	c.once(0)
	keys := fmt.Sprintf("ssl_certificate %s; ssl_certificate_key %[1]s; ssl_stapling on;", pem)
	byFile, haproxy := h.Nginx(t, "ssl", keys+"ssl_stapling_file "+c.path("state", "staples", "www.ocsp")+";"), h.HAProxy(t, "ssl crt "+pem)
	c.staple(append([]string{"reload = [" + config.Quote("sh", "-ec", strings.Join(byFile.Reload, " ")+"; "+haproxy.Reload[2]) + "]"}, settings...)...)
	daemon := c.certloop("run").AwaitPort(c.listen)
	byURL := h.Nginx(t, "ssl", keys+"ssl_stapling_responder http://"+c.listen+"/;")
	apache := h.Apache(t, fmt.Sprintf("SSLEngine on\nSSLCertificateFile %s\nSSLUseStapling on\nSSLStaplingForceURL http://%s/\nSSLStaplingStandardCacheTimeout 1", pem, c.listen))
	seen := map[*h.Server]string{byFile: "", haproxy: "", byURL: "", apache: ""}
	awaitOther := func(when string) {
		t.Helper()
		for s, last := range seen {
			h.Until(t, fmt.Sprint("a staple ", when, " from ", s.Cmd), func() bool {
				if seen[s] = c.stapledAt(s); s == byURL && seen[s] == last && last != "" {
					h.Start(t, s.Reload[0], s.Reload[1:]...).Expect(0) // it would ask again only in an hour
					h.Until(t, "nginx to ask", func() bool { seen[s] = c.stapledAt(s); return seen[s] != "" })
				}
				return seen[s] != "" && seen[s] != last
			})
		}
	}
	awaitOther("at first")
	awaitOther("after a refresh")
	for _, hash := range []string{"-sha1", "-sha256", "-sha384", "-sha512"} {
		c.ask("-issuer", "issuers/ca.pem", hash, "-cert", pem).Expect(0, "Response verify OK", ": good")
	}

	upstream.Kill()
	daemon.AwaitOutput("could not refresh").Stop()
	h.Check(t, os.RemoveAll(c.path("state", "staples")))
	c.certloop("run").AwaitPort(c.listen)
	for s := range seen {
		seen[s] = ""
	}
	awaitOther("during an outage, after a restart")
	c.ask("-issuer", "issuers/ca.pem", "-sha512", "-cert", pem).Expect(0, ": good")
}

func TestStaplingDaemon(t *testing.T) {
	t.Parallel()
	h.Need(t, "openssl")
	c, metrics := newPrivateCA(t), h.Address(t)
	for n := range 20 {
		c.issue(fmt.Sprintf("certs/%d.pem", n))
	}
	passedOn := c.issue("elsewhere.pem")
	c.startOpenSSL()
	c.staple(`issuers = "issuers"`, fmt.Sprintf(`upstreams = ["http://%s"]`, c.upstream), "nonce = true", `reload = ["sh", "-c", "ls $CERTLOOP_STAPLES | wc -l >> bursts"]`,
		"[metrics]", fmt.Sprintf("listen = %q", metrics))
	c.certloop("status").Expect(1, "waiting")
	daemon := c.certloop("run").AwaitPort(c.listen)
	h.Until(t, "the command", func() bool { data, _ := os.ReadFile(c.path("bursts")); return strings.HasSuffix(string(data), "20\n") })
	c.ask("-issuer", "issuers/ca.pem", "-cert", "elsewhere.pem").Expect(0, ": good")
	c.ask("-issuer", "issuers/ca.pem", "-serial", "7").Expect(1, "unauthorized")
	s := c.status()
	h.Equal(t, "status", fmt.Sprint(s.OK, len(s.Staples)), "true 22")
	c.certloop("status").Expect(0, "REFRESH", "Private CA/"+pki.Serial(passedOn), "upstream", "refused")
	h.Contains(t, h.Get(t, "http://"+metrics+"/metrics"), `certloop_staple_entries{source="watch",state="good"} 20`, `certloop_staple_expiry_timestamp_seconds{name="7",source="watch"}`, "certloop_ok 1")
	h.Equal(t, "few runs for twenty changes", strings.Count(string(h.Read(t, c.path("bursts"))), "\n") <= 3, true)
	daemon.Stop()
	c.certloop("status").Expect(0, "good")

	t.Run("read-only disk", func(t *testing.T) {
		c.issue("certs/new.pem", testpki.WithOCSP("http://"+h.Address(t)))
		h.StartCmd(t, h.Isolated(t, "", `mount --bind -o ro "$1" "$1"; shift; exec "$@"`, c.Dir, binaries.Path(t, "certloop"), "run", "--config", c.config)).AwaitPort(c.listen)
		c.ask("-issuer", "issuers/ca.pem", "-sha384", "-cert", "certs/3.pem").Expect(0, ": good")
	})
}

func TestOCSPThroughAnHTTPProxy(t *testing.T) {
	t.Parallel()
	c := newPrivateCA(t)
	c.issue("certs/www.pem", testpki.WithOCSP("http://ocsp.invalid"))
	proxy := httptest.NewServer(testpki.Responder(func(_ http.Header, req *ocsp.Request) []byte {
		return c.issuer.Respond(c.issuer.Cert, ocsp.Response{SerialNumber: req.SerialNumber})
	}))
	defer proxy.Close()
	c.staple()
	h.Start(t, "env", "HTTP_PROXY="+proxy.URL, "NO_PROXY=", "no_proxy=", binaries.Path(t, "certloop"), "run", "--once", "--config", c.config).Expect(0)
	h.Equal(t, "a staple", exists(c.path("state", "staples", "www.ocsp")), true)
}
