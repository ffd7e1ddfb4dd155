package device

import (
	"slices"
	"strings"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/dnschallenge/publish"
	"github.com/certloop/certloop/internal/dnsname"
)

// readChallenges reads the certificate's own way to prove its domains, and the ways for single domains.
func (c *Config) readChallenges(t *config.Table, cert *agent.Certificate) {
	rest := slices.Clone(cert.Domains)
	for _, section := range t.Tables("challenge") {
		domains := config.NonEmptyList(section, "domains", `domains = ["www.example.org"]`, Domain)
		for _, domain := range domains {
			if !slices.Contains(rest, domain) {
				section.Fail("domains", "%q: expected one of the certificate's domains that has no other [[certificate.challenge]]", domain)
			}
			rest = slices.DeleteFunc(rest, func(d string) bool { return d == domain })
		}
		cert.Methods = append(cert.Methods, c.readMethod(section, domains))
	}
	own := c.readMethod(t, rest)
	cert.Challenges, cert.Publisher = own.Challenges, own.Publisher
	if len(rest) == 0 && len(cert.Methods) > 0 && (own.Publisher != nil || own.Challenges != nil) {
		t.Fail("", "every domain has a [[certificate.challenge]], so the certificate's own challenge settings would not be used")
	}
}

// readMethod reads one way to prove domains. It leaves the publisher nil for the token service.
func (c *Config) readMethod(t *config.Table, domains []string) acme.Method {
	m := acme.Method{Domains: domains}
	if t.Bool("dns_account") {
		m.Challenges = []string{acme.DNSAccount01, acme.DNS01}
	}
	dns, http, alpn := t.Table("dns"), t.Table("http"), t.Table("tls_alpn")
	if hooks := c.readManualHooks(dns, "provider"); hooks != nil {
		if m.Challenges != nil {
			t.Fail("dns_account", "auth_hook can only publish dns-01")
		}
		m.Publisher = hooks
	} else if dns != nil {
		d := c.readDNS(dns)
		if onlyDNS01(d.Provider) && m.Challenges != nil {
			t.Fail("dns_account", "this provider can only publish dns-01")
		}
		m.Publisher = d
	}
	if http != nil || alpn != nil {
		if m.Challenges != nil || dns != nil || http != nil && alpn != nil {
			t.Fail("", "expected only one way to answer challenges: DNS, [certificate.http] or [certificate.tls_alpn]; for several, use [[certificate.challenge]]")
		}
	}
	if alpn != nil {
		m.Challenges, m.Publisher = []string{acme.TLSALPN01}, c.listener(alpn, ":443", true)
	}
	if http != nil {
		m.Challenges, m.Publisher = []string{acme.HTTP01}, c.readHTTP(http)
	}
	checkProvable(t, m)
	return m
}

func (c *Config) readHTTP(t *config.Table) acme.Publisher {
	if hooks := c.readManualHooks(t, "webroot", "listen"); hooks != nil {
		return hooks
	}
	roots := config.List(t, "webroot", t.Resolve)
	switch {
	case !t.Has("webroot"):
		return c.listener(t, ":80", false)
	case len(roots) == 0 && !t.Failed():
		t.Fail("webroot", "expected at least one folder")
	}
	return publish.Webroot(roots)
}

// checkProvable refuses a domain that the method's type of challenge cannot prove.
func checkProvable(t *config.Table, m acme.Method) {
	byDNS := m.Challenges == nil || slices.Contains(m.Challenges, acme.DNS01)
	for _, domain := range m.Domains {
		if !byDNS && strings.HasPrefix(domain, "*") {
			t.Fail("domains", "%q: a wildcard can be proven only by DNS", domain)
		}
		if byDNS && dnsname.IsAddress(domain) {
			t.Fail("domains", "%q: an IP address can be proven only by [certificate.http] or [certificate.tls_alpn]", domain)
		}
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
