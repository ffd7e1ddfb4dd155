package device

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/dnsname"
)

// readDANE reads a section [certificate.dane], which may be absent.
func (c *Config) readDANE(t *config.Table, domains []string) *dane.Options {
	if t == nil {
		return nil
	}
	o := &dane.Options{
		Hosts:    config.List(t, "hosts", daneHost),
		Resolver: c.Resolver.Address,
		DNSPort:  c.Resolver.Port,
		WaitFor:  config.List(t, "wait_for", config.DNSServer),
	}
	for _, port := range t.Ints("ports", 1, 65535) {
		o.Ports = append(o.Ports, uint16(port))
	}
	if !t.Has("hosts") && !slices.ContainsFunc(domains, isHost) || t.Has("hosts") && len(o.Hosts) == 0 && !t.Failed() {
		t.Fail("hosts", `expected the names that clients connect to, such as hosts = ["mail.example.org"]`)
	}
	if o.Writer = readDANEWriter(t); o.Writer != nil {
		o.TTL = t.Duration("ttl", time.Second, 7*24*time.Hour)
		o.RetireAfter = t.Duration("retire_after", time.Second, 365*24*time.Hour)
	}
	return o
}

func isHost(domain string) bool {
	return !strings.HasPrefix(domain, "*") && !dnsname.IsAddress(domain) && !strings.Contains(domain, agent.InstallationName)
}

func daneHost(s string) (string, error) {
	host, err := Domain(s)
	if err == nil && !isHost(host) {
		err = fmt.Errorf("%q: expected a name that can have TLSA records: no wildcard, IP address or %s", s, agent.InstallationName)
	}
	return host, err
}

// readDANEWriter returns nil if a person publishes the records.
func readDANEWriter(t *config.Table) dane.Writer {
	switch config.Value(t, "provider", config.OneOf("rfc2136", "command")) {
	case "rfc2136":
		t.Require("server", `server = "192.0.2.1:53"`)
		key := t.TSIG()
		return dane.RFC2136{
			Server:       config.Value(t, "server", config.DNSServer),
			Zone:         config.Value(t, "zone", config.Host),
			KeyName:      key.Name,
			KeyAlgorithm: key.Algorithm,
			KeySecret:    key.Secret,
		}
	case "command":
		program := t.Program("command")
		if len(program.Args) == 0 {
			t.Fail("command", `expected a program, such as ["/usr/local/bin/update-tlsa"]`)
		}
		return dane.Command{Program: program}
	}
	if t.Has("provider") {
		t.IgnoreRest()
	}
	return nil
}
