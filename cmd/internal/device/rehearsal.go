package device

import (
	"strconv"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/cmd/internal/config"
)

// readRehearsal reads [rehearsal], which may be absent. The resolver has been read already.
func (c *Config) readRehearsal(t *config.Table) {
	r := &c.Agent.Rehearsals
	r.Unattended = true
	r.Probes = acme.ProbeOptions{Resolver: c.Resolver.Address, DNSPort: c.Resolver.Port}
	if t == nil {
		return
	}
	r.Unattended = t.Bool("enabled") || !t.Has("enabled")
	r.Interval = t.Duration("interval", time.Second, 60*24*time.Hour)
	r.FailingAfter = t.Duration("failing_after", time.Nanosecond, 30*24*time.Hour)
	r.Probes.HTTPPort = strconv.Itoa(t.Int("http_port", 80, 1, 65535))
	r.Probes.TLSPort = strconv.Itoa(t.Int("tls_port", 443, 1, 65535))
}
