package compat

import (
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// keptFiles returns the files that an upgrade must leave as they are, by path.
func (d *device) keptFiles() map[string]string {
	files := map[string]string{}
	for _, name := range []string{"state/format", "state/installation.json", "state/accounts", "state/live/web/", "state/certificates/web/next-key.pem", "out", "reloads"} {
		h.Check(d.t, filepath.WalkDir(d.Dir+"/"+name, func(path string, e fs.DirEntry, err error) error {
			// Each run fetches a fresh staple.
			if err == nil && e.Type().IsRegular() && e.Name() != "ocsp.der" {
				files[path] = string(h.Read(d.t, path))
			}
			return err
		}))
	}
	return files
}

func TestAnUpgradeKeepsTheStateDirectory(t *testing.T) {
	t.Parallel()
	d := newDevice(t, service{})
	d.certloop(released, "run", "--once").Expect(0)
	d.expectReplaced(released, "renew", "web")
	output := func(v version, args ...string) string { return d.certloop(v, args...).Expect(0).Stdout.String() }
	expectSameFields(t, output(released, "status", "--json"), output(current, "status", "--json"), "time", "next_refresh")
	h.Equal(t, "the TLSA records", output(current, "tlsa"), output(released, "tlsa"))
	check := func(v version) string {
		// Pebble's issuer names no responder, so the chain as a whole is unknown.
		return d.certloop(v, "check", "--json", "--issuer", d.RootFile, d.path("state/live/web/fullchain.pem")).Expect(4).Stdout.String()
	}
	expectSameFields(t, check(released), check(current), "until", "why")

	before := d.keptFiles()
	d.certloop(current, "run", "--once").Expect(0)
	after := d.keptFiles()
	for path, content := range before {
		h.Equal(t, path+" is as it was", after[path] == content, true)
	}
	h.Equal(t, "orders", d.orders.Load(), 2)

	t.Log("the renewal uses the account, the installation and the key that the release made")
	nextKey := testpki.Must(pki.Load(d.path("state/certificates/web/next-key.pem"), pki.ReadKey))
	d.expectReplaced(current, "renew", "web")
	h.Equal(t, "the key that was announced", pki.SameKey(nextKey.Public(), d.deployed().PublicKey), true)
	h.Contains(t, string(h.Read(t, d.path("reloads"))), fmt.Sprintf("web certificate %s %s\n", pki.Serial(d.deployed()), d.path("state/live/web")))

	t.Log("the format is still 1, so the release can take over again")
	d.certloop(released, "run", "--once").Expect(0)
	d.expectReplaced(released, "renew", "web")
	h.Equal(t, "orders", d.orders.Load(), 4)
	h.Equal(t, "accounts", d.accounts.Load(), 1)

	scrape := func(v version) string {
		defer d.certloop(v, "run").AwaitOutput("msg=running").Stop()
		return h.Get(t, "http://"+d.metrics+"/metrics")
	}
	expectSameMetrics(t, scrape(released), scrape(current))
}

// privateCA is a server that is both a token service and a private CA's responder.
type privateCA struct {
	t                            *testing.T
	dir, config                  string
	api, dns, responder, metrics string
	issuer                       *testpki.Identity
}

func newPrivateCA(t *testing.T, database string) *privateCA {
	c := &privateCA{t: t, dir: t.TempDir(), issuer: testpki.NewRoot("ca"), api: h.Address(t), dns: h.Address(t), responder: h.Address(t), metrics: h.Address(t)}
	h.Write(t, c.path("ca.pem"), c.issuer.CertPEM())
	h.Write(t, c.path("ca.key"), c.issuer.KeyPEM())
	c.config = fmt.Sprintf(`zone = %q
		database = %q
		metrics = { listen = %q }
		api = { listen = %q, open_registration = true }
		dns = { listen = %q, nameservers = "ns.test" }
		authority = { listen = %q, issuer = "ca.pem", key = "ca.key" }`, lab.Zone, database, c.metrics, c.api, c.dns, c.responder)
	return c
}

func (c *privateCA) path(name string) string { return filepath.Join(c.dir, name) }

func (c *privateCA) node(v version) *h.Node {
	return h.NewNode(c.t, v.program(c.t, "certloop-server"), c.path("server.toml"), c.config)
}

// issue writes a certificate to NAME.pem, and returns its serial.
func (c *privateCA) issue(name string) string {
	leaf := c.issuer.Issue(name, testpki.WithOCSP("http://"+c.responder), testpki.WithCRL("http://"+c.responder+"/crl"))
	h.Write(c.t, c.path(name+".pem"), leaf.CertPEM())
	return pki.Serial(leaf.Cert)
}

func (c *privateCA) crl() *x509.RevocationList {
	return testpki.Must(x509.ParseRevocationList([]byte(h.Get(c.t, "http://"+c.responder+"/crl"))))
}

func TestAnUpgradeKeepsTheDatabase(t *testing.T) {
	t.Parallel()
	for name, database := range map[string]func(*testing.T) string{
		"SQLite":     func(*testing.T) string { return "server.db" },
		"PostgreSQL": func(t *testing.T) string { return h.StartPostgres(t).NewDatabase(t) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			releaseDir(t)
			c := newPrivateCA(t, database(t))
			old, upgraded := c.node(released).Start(), c.node(current)
			spare := old.Line("enroll-code")
			d := newDevice(t, service{"http://" + c.api, c.dns, old.Line("enroll-code")})
			d.certloop(released, "run", "--once").Expect(0)
			account := registerACMEDNS(t, c.api)
			account.update(strings.Repeat("a", 43))
			old.Command("authority", "revoke", c.issue("lost"), "--reason", "keyCompromise").Expect(0)
			c.issue("kept")
			h.Until(t, "the revocation in the CRL", func() bool { return len(c.crl().RevokedCertificateEntries) == 1 })
			number, metrics := c.crl().Number, h.Get(t, "http://"+c.metrics+"/metrics")
			old.Stop()

			for _, list := range []string{"codes", "installations", "authority"} {
				was := old.Command(list, "list", "--json").Expect(0).Stdout.String()
				expectSameFields(t, was, upgraded.Command(list, "list", "--json").Expect(0).Stdout.String())
			}
			upgraded.Start()
			awaitAnswer(t, c.dns, account.FullDomain, dns.TypeTXT, strings.Repeat("a", 43))
			account.update(strings.Repeat("b", 43))
			d.expectReplaced(released, "renew", "web")
			newDevice(t, service{"http://" + c.api, c.dns, spare}).certloop(released, "run", "--once").Expect(0)
			h.Equal(t, "revocations in the CRL", len(c.crl().RevokedCertificateEntries), 1)
			h.Equal(t, "the CRL's number has gone back", c.crl().Number.Cmp(number) < 0, false)
			for _, v := range []version{released, current} {
				h.Start(t, v.program(t, "certloop"), "check", "--issuer", c.path("ca.pem"), c.path("lost.pem")).Expect(3, "keyCompromise")
				h.Start(t, v.program(t, "certloop"), "check", "--issuer", c.path("ca.pem"), c.path("kept.pem")).Expect(0)
			}
			expectSameMetrics(t, metrics, h.Get(t, "http://"+c.metrics+"/metrics"))
			upgraded.Stop()

			t.Log("servers are upgraded one at a time, so the release must still work with the database")
			old.Start()
			d.expectReplaced(current, "renew", "web")
			h.Equal(t, "revocations in the CRL", len(c.crl().RevokedCertificateEntries), 1)
		})
	}
}

// acmeDNSAccount is a client of the routes that acme-dns has too.
type acmeDNSAccount struct {
	Username, Password, Subdomain, FullDomain string

	t   *testing.T
	api string
}

func registerACMEDNS(t *testing.T, api string) *acmeDNSAccount {
	a := &acmeDNSAccount{t: t, api: "http://" + api}
	_, reply, err := h.HTTP(http.MethodPost, a.api+"/register", "")
	h.Check(t, err)
	h.Check(t, json.Unmarshal([]byte(reply), a))
	return a
}

func (a *acmeDNSAccount) update(token string) {
	body := fmt.Sprintf(`{"subdomain":%q,"txt":%q}`, a.Subdomain, token)
	status, reply, err := h.HTTP(http.MethodPost, a.api+"/update", body, "X-Api-User", a.Username, "X-Api-Key", a.Password)
	h.Check(a.t, err)
	h.Equal(a.t, "the status of "+reply, status, http.StatusOK)
}

// With the CA down, all that the new daemon knows comes from the release's caches.
func TestAnUpgradeKeepsTheCaches(t *testing.T) {
	t.Parallel()
	c := newPrivateCA(t, "server.db")
	server := c.node(released)
	c.issue("watched/kept")
	server.Command("authority", "revoke", c.issue("watched/lost")).Expect(0)
	server.Start()
	h.Write(t, c.path("issuers/ca.pem"), c.issuer.CertPEM())
	config := h.Write(t, c.path("certloop.toml"), fmt.Sprintf(`state_dir = "state"
		staple = { watch = "watched", issuers = "issuers" }
		[[crl.bundle]]
		path = "crls.pem"
		ca = "ca.pem"
		urls = "http://%s/crl"`, c.responder))
	certloop := func(v version, args ...string) *h.Process {
		return h.Start(t, v.program(t, "certloop"), append([]string{"--config", config}, args...)...)
	}
	certloop(released, "run", "--once").Expect(1, "revoked")
	server.Stop()
	was := certloop(released, "status", "--json").Expect(1, `"good"`, `"revoked"`).Stdout.String()
	expectSameFields(t, was, certloop(current, "status", "--json").Expect(1).Stdout.String(), "time", "next_refresh")

	written := map[string]string{}
	for _, name := range []string{"state/staples/kept.ocsp", "crls.pem"} {
		written[c.path(name)] = string(h.Read(t, c.path(name)))
		h.Check(t, os.Remove(c.path(name)))
	}
	certloop(current, "run")
	for path, content := range written {
		h.Until(t, path+" to be restored", func() bool {
			restored, _ := os.ReadFile(path)
			return string(restored) == content
		})
	}
}

func TestRoutes(t *testing.T) {
	t.Parallel()
	releaseDir(t)
	read := func(v version) map[string]string {
		return fields(t, string(h.Read(t, filepath.Join(v.source(t), "docs", "openapi.json"))))
	}
	is := read(current)
	for path, before := range read(released) {
		// Prose may change, and lists may grow and so be in another order.
		if regexp.MustCompile(`^#0\.info\.|\.(description|summary|example|\d+)(\.|$)`).MatchString(path) {
			continue
		}
		if _, exists := is[path]; !exists {
			t.Errorf("docs/openapi.json no longer has %s, which was %s", path, before)
		}
	}
}
