package device

import (
	"slices"
	"strings"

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
		if onlyDNS01(d.Provider) && cert.Challenges != nil {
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
