package device

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/dnschallenge/publish"
)

// builtInProviders are those that certloop writes to by itself.
func builtInProviders() []string {
	return []string{"rfc2136", "acme-dns", "command", "cloudflare", "digitalocean", "hetzner", "httpreq", "pdns"}
}

func expectedProvider() string {
	return "one of " + strings.Join(builtInProviders(), ", ") + ", or of those that certloop-dns list shows"
}

func providerName(s string) (string, error) {
	name := strings.ToLower(strings.TrimSpace(s))
	if !slices.Contains(builtInProviders(), name) && !slices.Contains(publish.LegoProviders(), name) {
		return "", fmt.Errorf("%q: expected %s", s, expectedProvider())
	}
	return name, nil
}

// NeedsHelper reports whether a provider exists only in certloop-dns.
func NeedsHelper(provider string) bool {
	return slices.Contains(publish.LegoProviders(), provider) && !slices.Contains(builtInProviders(), provider)
}

// readDNS reads a section [certificate.dns].
func (c *Config) readDNS(t *config.Table) *publish.DNS {
	t.Require("provider", expectedProvider())
	name := config.Value(t, "provider", providerName)
	return &publish.DNS{
		Resolver:  c.Resolver.Address,
		Port:      c.Resolver.Port,
		WaitFor:   config.List(t, "wait_for", config.DNSServer),
		Timeout:   t.Duration("timeout", time.Second, 15*time.Minute),
		Settle:    config.Value(t, "settle", settlingTime),
		SettleDir: filepath.Join(c.Agent.StateDir, "cache", "settle"),
		Provider:  readProvider(t, name),
	}
}

// SetLogger gives the agent its logger, and the DNS publishers too.
func (c *Config) SetLogger(log *slog.Logger) {
	c.Agent.Logger = log
	for _, cert := range c.Agent.Certificates {
		for _, method := range cert.AllMethods() {
			if dns, ok := method.Publisher.(*publish.DNS); ok {
				dns.Logger = log.With("certificate", cert.Name)
			}
		}
	}
}

// settlingTime also accepts "0s", which publish.DNS writes as a negative time.
func settlingTime(s string) (time.Duration, error) {
	if d, err := time.ParseDuration(strings.TrimSpace(s)); err == nil && d == 0 {
		return -1, nil
	}
	d, err := config.ParseDuration(s)
	if err != nil || d > 10*time.Minute {
		return 0, fmt.Errorf(`%q: expected a duration from "0s" to "10m"`, s)
	}
	return d, nil
}

// onlyDNS01 reports whether a provider works out the record's name by itself, and so cannot answer dns-account-01.
func onlyDNS01(provider publish.Provider) bool {
	switch p := provider.(type) {
	case *publish.Lego:
		return true
	case publish.HTTPReq:
		return p.Raw
	}
	return false
}

// readProvider takes lego's provider in place of a built-in one of the same name if lego's variables are given.
func readProvider(t *config.Table, name string) publish.Provider {
	hasVariables := t.Has("env") || t.Has("env_file")
	if NeedsHelper(name) || hasVariables && slices.Contains(publish.LegoProviders(), name) {
		return readLegoProvider(t, name)
	}
	return readBuiltInProvider(t, name)
}

func readBuiltInProvider(t *config.Table, name string) publish.Provider {
	optionalURL := func() string { return config.Value(t, "url", config.URL(true)) }
	url := func() string {
		t.Require("url", `url = "https://dns.example.net"`)
		return optionalURL()
	}
	secret := func(key string) string {
		t.RequireSecret(key, key+" or "+key+"_file")
		return config.Secret(t, key, config.Text)
	}
	switch name {
	case "rfc2136":
		t.Require("server", `server = "192.0.2.1:53"`)
		return publish.RFC2136{
			Server: config.Value(t, "server", config.DNSServer),
			Zone:   config.Value(t, "zone", config.Host),
			Key:    publish.TSIG(t.TSIG()),
		}
	case "acme-dns":
		t.Require("username", "the account's username")
		t.Require("fulldomain", "the account's fulldomain")
		return publish.ACMEDNS{
			URL:        url(),
			Roots:      t.Roots("trust"),
			Username:   config.Value(t, "username", config.Text),
			Password:   secret("password"),
			FullDomain: config.Value(t, "fulldomain", config.Host),
		}
	case "command":
		program := t.Program("command")
		if len(program.Args) == 0 {
			t.Fail("command", `expected a program, such as ["/usr/local/bin/update-dns"]`)
		}
		return publish.Command{Program: program}
	case "httpreq":
		return publish.HTTPReq{
			URL:      url(),
			Roots:    t.Roots("trust"),
			Raw:      t.Bool("raw"),
			Username: config.Value(t, "username", config.Text),
			Password: config.Secret(t, "password", config.Text),
		}
	case "pdns":
		return publish.PowerDNS{URL: url(), Roots: t.Roots("trust"), Key: secret("token")}
	case "cloudflare":
		return &publish.Cloudflare{URL: optionalURL(), Token: secret("token")}
	case "digitalocean":
		return &publish.DigitalOcean{URL: optionalURL(), Token: secret("token")}
	case "hetzner":
		return publish.Hetzner{URL: optionalURL(), Token: secret("token")}
	}
	t.IgnoreRest()
	return nil
}
