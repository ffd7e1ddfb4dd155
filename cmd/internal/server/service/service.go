// Package service reads the configuration of the certloop-server binary. docs/configuration.md lists the keys.
package service

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/dnschallenge/nameserver"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/kvpsend"
	"github.com/certloop/certloop/restapi"
	"github.com/certloop/certloop/state/db"
)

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
	if dns := c.Server.DNS; dns != nil && !dns.StateDirIsSet {
		dns.StateDir = defaultDNSStateDir(path)
	}
	return c, nil
}

// defaultDNSStateDir is named after the configuration file, since several name servers may have theirs in one folder.
func defaultDNSStateDir(configPath string) string {
	configPath, _ = filepath.Abs(configPath) // it has just been read
	dir, name := filepath.Split(configPath)
	if strings.HasPrefix(dir, "/etc/") {
		fromSystemd, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":")
		dir = cmp.Or(fromSystemd, "/var/lib/certloop-server")
	}
	return filepath.Join(dir, strings.TrimSuffix(name, ".toml")+"-dns")
}

// Parse is Load for content that is not at path yet.
func Parse(path string, data []byte) (*Config, error) {
	c := new(Config)
	return c, config.Parse(path, data, c.read)
}

func (c *Config) read(t *config.Table) {
	o := &c.Server
	if t.Has("api") || t.Has("kvpsend") || t.Has("dns") {
		t.Require("zone", `zone = "dev.example.net"`)
	}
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
	if section := t.Table("api"); section != nil {
		o.API = readAPI(section)
		readFleet(section, o.API, o.Zone)
	}
	if section := t.Table("kvpsend"); section != nil {
		o.Kvpsend = readKvpsend(section, o.Zone)
	}
	if section := t.Table("dns"); section != nil {
		o.DNS = readDNS(section, o.Zone)
	}
	if section := t.Table("authority"); section != nil {
		o.Authority = readAuthority(section)
		o.Authority.ConnectionLimit = connectionLimit(section, web.DefaultAddressConnections)
	}
	if section := t.Table("admin"); section != nil {
		o.Admin = readAdmin(section, o.API)
	}
	o.Metrics = t.Metrics()
	checkRoles(t, o)
}

// checkRoles refuses a set of roles in which a token could not get from one to the next.
func checkRoles(t *config.Table, o *server.Options) {
	switch {
	case o.Admin != nil && o.API == nil:
		t.Fail("admin", "expected an [api] beside it, which has the budget and the reserved names")
	case o.NeedsDatabase():
		t.RequireSecret("database", `database = "server.db"`)
	case o.DNS == nil:
		t.Fail("", "expected at least one of the sections [api], [kvpsend], [dns] and [authority]")
	}
	if o.DNS != nil && o.DNS.SyncListen == "" && !o.Sends() {
		t.Fail("dns", "nothing sends to this name server: expected sync_listen, key and senders, or an [api] beside it")
	}
	if o.Sends() && o.DNS == nil && (o.Kvpsend == nil || len(o.Kvpsend.Receivers)+len(o.Kvpsend.Mirrors) == 0) {
		t.Fail("", "tokens would reach no name server: expected a [dns] section, receivers in [kvpsend], or the socket of a kvpsend in [api]")
	}
}

func readAPI(t *config.Table) *server.API {
	a := &server.API{Listen: t.Listen("127.0.0.1:8080"), Kvpsend: t.Path("kvpsend")}
	a.OpenRegistration = t.Bool("open_registration")
	a.TokenLifetime = t.Duration("token_lifetime", time.Second, 24*time.Hour)
	readClients(t, a)
	a.AddressLimit = rateLimit(t, "address_rate_limit", 200)
	a.InstallationLimit = rateLimit(t, "installation_rate_limit", 100)
	a.CertificateFile, a.KeyFile = readKeyPair(t)
	if section := t.Table("acme"); section != nil {
		if t.Has("tls_certificate") {
			t.Fail("acme", "expected either tls_certificate or [api.acme], not both")
		}
		section.Require("state_dir", `state_dir = "api-certificate"`)
		a.ACME = &server.ACME{
			Domains:  config.NonEmptyList(section, "domains", `domains = ["tokens.example.net"]`, config.Host),
			StateDir: section.Path("state_dir"), CA: device.ReadCA(section),
		}
	}
	return a
}

// rateLimit spares loopback by default, but a limit that the operator has chosen holds for all.
func rateLimit(t *config.Table, key string, fallback int) restapi.RateLimit {
	return restapi.RateLimit{PerSecond: t.Int(key, fallback, 0, 1e8), Loopback: t.Has(key)}
}

func readKvpsend(t *config.Table, zone string) *server.Kvpsend {
	k := &server.Kvpsend{Listen: t.Path("listen"), Key: readLinkKey(t), Lease: t.Duration("lease", 500*time.Millisecond, 20*time.Second)}
	for _, section := range t.Tables("receivers") {
		t.Require("key", "the file that certloop-server keygen wrote")
		section.Require("address", `address = "192.0.2.1:7053"`)
		section.Require("fingerprint", "what certloop-server keygen printed on the name server")
		r := server.Receiver{Address: config.Value(section, "address", config.HostPort), Fingerprint: config.Value(section, "fingerprint", fingerprint)}
		// An acknowledgement by one would count for both.
		if r.Fingerprint != "" && slices.ContainsFunc(k.Receivers, func(other server.Receiver) bool {
			return other.Fingerprint == r.Fingerprint || other.Address == r.Address
		}) {
			section.Fail("fingerprint", "expected each name server once, with a key of its own")
		}
		k.Receivers = append(k.Receivers, r)
	}
	for _, section := range t.Tables("rfc2136") {
		section.Require("server", `server = "192.0.2.1:53"`)
		m := server.Mirror{
			Server: config.Value(section, "server", config.DNSServer), Zone: cmp.Or(config.Value(section, "zone", config.Host), zone),
			Key: section.TSIG(), WaitFor: config.List(section, "wait_for", config.DNSServer),
		}
		if zone != "" && !dnsname.Within(zone, m.Zone) {
			section.Fail("zone", "expected %s or a zone above it", zone)
		}
		k.Mirrors = append(k.Mirrors, m)
	}
	return k
}

func readLinkKey(t *config.Table) *kvpsend.Key {
	return config.File(t, "key", func(data []byte) (*kvpsend.Key, error) {
		key, err := pki.ReadKey(data)
		if err != nil {
			return nil, err
		}
		return kvpsend.NewKey(key)
	})
}

func fingerprint(s string) (string, error) {
	raw, err := hex.DecodeString(strings.ReplaceAll(strings.TrimSpace(s), ":", ""))
	if err != nil || len(raw) != sha256.Size {
		return "", fmt.Errorf("%q: expected the 64 hexadecimal digits that certloop-server keygen printed", s)
	}
	return hex.EncodeToString(raw), nil
}

func readDNS(t *config.Table, zone string) *server.DNS {
	d := new(server.DNS)
	for _, addresses := range config.NonEmptyList(t, "listen", `listen = "192.0.2.1:53"`, dnsListen) {
		d.Listen = append(d.Listen, addresses...)
	}
	d.Zone = nameserver.Zone{
		Name:             zone,
		Nameservers:      config.List(t, "nameservers", config.Host),
		Hostmaster:       config.Value(t, "hostmaster", config.Email),
		DefaultAddresses: config.List(t, "default_addresses", config.IP),
		NamedRanges:      config.List(t, "named_ranges", config.Network),
	}
	readRecords(t, &d.Zone)
	for _, ca := range config.List(t, "caa", config.Host) {
		d.Zone.Records = append(d.Zone.Records, fmt.Sprintf("@ CAA 0 issue %q", ca))
	}
	if !t.Has("named_ranges") {
		d.Zone.NamedRanges = nameserver.PrivateRanges()
	}
	connections := connectionLimit(t, defaultDNSConnections)
	d.ConnectionLimit, d.LimitLoopbackConnections = connections.Connections, connections.Loopback
	limit := rateLimit(t, "rate_limit", 500)
	d.RateLimit, d.LimitLoopback = limit.PerSecond, limit.Loopback
	d.StateDir, d.StateDirIsSet = t.Path("state_dir"), t.Has("state_dir")
	d.SyncListen, d.Key = config.Value(t, "sync_listen", config.HostPort), readLinkKey(t)
	if t.Has("sync_listen") || t.Has("senders") {
		t.Require("sync_listen", `sync_listen = "192.0.2.1:7053"`)
		t.Require("key", "the file that certloop-server keygen wrote")
	}
	if d.Senders = config.List(t, "senders", fingerprint); t.Has("sync_listen") && len(d.Senders) == 0 && !t.Failed() {
		t.Fail("senders", "expected the fingerprints of the senders' keys")
	}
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
