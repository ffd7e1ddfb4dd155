// Package service reads the configuration of the certloop-server binary. docs/configuration.md lists the keys.
package service

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/certloop/certloop/dnschallenge/nameserver"
	"github.com/certloop/certloop/internal/config"
	"github.com/certloop/certloop/internal/server"
	"github.com/certloop/certloop/state/db"
)

const defaultDNSRate = 500

// Config is a server's configuration.
type Config struct {
	Server server.Options
	Log    config.Log
}

// Load reads and checks the file at path. It writes nothing.
func Load(path string) (*Config, error) {
	c := new(Config)
	if err := config.Read(path, c.read); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Config) read(t *config.Table) {
	o := &c.Server
	t.Require("zone", `zone = "dev.example.net"`)
	o.Zone, c.Log = config.Value(t, "zone", config.Host), t.Log()
	o.Database = config.Secret(t, "database", func(s string) (string, error) {
		if db.IsPostgres(s) {
			return s, db.CheckPostgres(s)
		}
		if strings.Contains(s, "://") {
			return "", errors.New("expected the path of an SQLite file, or a postgres:// URL")
		}
		return t.Resolve(s)
	})
	if !t.Has("database_file") {
		t.Require("database", `database = "server.db"`)
	}
	t.Require("api", "a section [api]")
	if section := t.Table("api"); section != nil {
		o.API = readAPI(section)
	}
	t.Require("dns", "a section [dns]")
	if section := t.Table("dns"); section != nil {
		o.DNS = readDNS(section, o.Zone)
	}
}

func readAPI(t *config.Table) *server.API {
	t.Require("listen", `listen = "127.0.0.1:8080"`)
	a := &server.API{Listen: config.Value(t, "listen", config.HostPort)}
	a.TokenLifetime = t.Duration("token_lifetime", time.Second, 24*time.Hour)
	return a
}

func readDNS(t *config.Table, zone string) *server.DNS {
	d := new(server.DNS)
	for _, addresses := range config.NonEmptyList(t, "listen", `listen = "192.0.2.1:53"`, dnsListen) {
		d.Listen = append(d.Listen, addresses...)
	}
	d.Zone = nameserver.Zone{
		Name:             zone,
		Nameservers:      config.NonEmptyList(t, "nameservers", `nameservers = ["ns1.example.net"]`, config.Host),
		Hostmaster:       config.Value(t, "hostmaster", config.Email),
		DefaultAddresses: config.List(t, "default_addresses", config.IP),
		NamedRanges:      config.List(t, "named_ranges", config.Network),
		Records: config.List(t, "records", func(s string) (string, error) {
			if err := nameserver.CheckRecord(zone, s); err != nil && zone != "" {
				return "", fmt.Errorf("%q: %w", s, err)
			}
			return s, nil
		}),
	}
	for _, ca := range config.List(t, "caa", config.Host) {
		d.Zone.Records = append(d.Zone.Records, fmt.Sprintf("@ CAA 0 issue %q", ca))
	}
	if !t.Has("named_ranges") {
		d.Zone.NamedRanges = nameserver.PrivateRanges()
	}
	d.RateLimit, d.LimitLoopback = t.Int("rate_limit", defaultDNSRate, 0, 1e9), t.Has("rate_limit")
	if !t.Failed() {
		if err := d.Zone.Check(); err != nil {
			t.Fail("records", "%s", err)
		}
	}
	return d
}

func dnsListen(s string) ([]netip.AddrPort, error) {
	spellings := []string{strings.TrimSpace(s)}
	if port, ok := strings.CutPrefix(spellings[0], ":"); ok {
		spellings = []string{"0.0.0.0:" + port, "[::]:" + port}
	}
	var addresses []netip.AddrPort
	for _, spelling := range spellings {
		a, err := netip.ParseAddrPort(strings.Replace(spelling, "localhost:", "127.0.0.1:", 1))
		if err != nil {
			return nil, fmt.Errorf(`%q: expected an IP address and a port, such as "192.0.2.1:53" or "[2001:db8::1]:53"`, s)
		}
		addresses = append(addresses, a)
	}
	return addresses, nil
}
