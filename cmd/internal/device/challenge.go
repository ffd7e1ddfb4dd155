package device

import (
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/dnschallenge/publish"
)

// readChallenge leaves the publisher nil for the token service.
func (c *Config) readChallenge(t *config.Table, cert *agent.Certificate) {
	if t.Bool("dns_account") {
		cert.Challenges = []string{acme.DNSAccount01, acme.DNS01}
	}
	dns, http, alpn := t.Table("dns"), t.Table("http"), t.Table("tls_alpn")
	if dns != nil {
		d := c.readDNS(dns)
		if _, lego := d.Provider.(*publish.Lego); lego && cert.Challenges != nil {
			t.Fail("dns_account", "this provider can only publish dns-01")
		}
		cert.Publisher = d
	}
	if http == nil && alpn == nil {
		return
	}
	if cert.Challenges != nil || dns != nil || http != nil && alpn != nil {
		t.Fail("", "expected only one way to answer challenges: DNS, [certificate.http] or [certificate.tls_alpn]")
	}
	if slices.ContainsFunc(cert.Domains, func(d string) bool { return strings.HasPrefix(d, "*") }) {
		t.Fail("domains", "a wildcard can be proven only by DNS")
	}
	if alpn != nil {
		cert.Challenges, cert.Publisher = []string{acme.TLSALPN01}, c.listener(alpn, ":443", true)
	}
	if http == nil {
		return
	}
	roots := config.List(http, "webroot", http.Resolve)
	if cert.Challenges, cert.Publisher = []string{acme.HTTP01}, publish.Webroot(roots); !http.Has("webroot") {
		cert.Publisher = c.listener(http, ":80", false)
	}
}

func (c *Config) listener(t *config.Table, example string, alpn bool) *publish.Listener {
	address := t.Listen(example)
	if c.listeners[address] == nil {
		c.listeners[address] = &publish.Listener{Address: address, ALPN: alpn}
	}
	if c.listeners[address].ALPN != alpn {
		t.Fail("listen", "%s cannot answer both http-01 and tls-alpn-01", address)
	}
	return c.listeners[address]
}

func (c *Config) readDNS(t *config.Table) *publish.DNS {
	providers := append([]string{"rfc2136", "acme-dns", "command"}, publish.LegoProviders()...)
	t.Require("provider", "one of "+strings.Join(providers, ", "))
	name := config.Value(t, "provider", config.OneOf(providers...))
	d := &publish.DNS{Resolver: c.Resolver, WaitFor: config.List(t, "wait_for", config.DNSServer), Timeout: t.Duration("timeout", time.Second, 15*time.Minute)}
	url := func() string {
		t.Require("url", `url = "https://dns.example.net"`)
		return config.Value(t, "url", config.URL(true))
	}
	secret := func(key string) string {
		t.RequireSecret(key, key+" or "+key+"_file")
		return config.Secret(t, key, config.Text)
	}
	switch name {
	case "":
		t.IgnoreRest()
	case "rfc2136":
		t.Require("server", `server = "192.0.2.1:53"`)
		d.Provider = publish.RFC2136{Server: config.Value(t, "server", config.DNSServer), Zone: config.Value(t, "zone", config.Host), Key: t.TSIG()}
	case "acme-dns":
		t.Require("username", "the account's username")
		t.Require("fulldomain", "the account's fulldomain")
		d.Provider = publish.ACMEDNS{
			URL: url(), Roots: t.Roots("trust"), Username: config.Value(t, "username", config.Text), Password: secret("password"),
			FullDomain: config.Value(t, "fulldomain", config.Host),
		}
	case "command":
		program := t.Program("command")
		if d.Provider = (publish.Command{Command: program}); len(program.Args) == 0 {
			t.Fail("command", `expected a program, such as ["/usr/local/bin/update-dns"]`)
		}
	case "httpreq":
		d.Provider = &publish.Lego{
			Name: name, URL: url(), Roots: t.Roots("trust"), Raw: t.Bool("raw"),
			Username: config.Value(t, "username", config.Text), Secret: config.Secret(t, "password", config.Text),
		}
	case "pdns":
		d.Provider = &publish.Lego{Name: name, URL: url(), Roots: t.Roots("trust"), Secret: secret("token")}
	default:
		d.Provider = &publish.Lego{Name: name, URL: config.Value(t, "url", config.URL(true)), Secret: secret("token")}
	}
	return d
}
