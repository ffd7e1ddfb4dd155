package fromacmedns

import (
	"cmp"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/dnschallenge/nameserver"
	"github.com/certloop/certloop/internal/dnsname"
)

// Translation is a certloop-server configuration that does what an acme-dns one did.
type Translation struct {
	TOML  []byte
	Notes []string // about the settings that were left out, or work otherwise here
}

type translator struct {
	*Config
	Translation
}

// Translate writes the configuration for a service that keeps its data in the SQLite file database.
func (c *Config) Translate(database string) Translation {
	t := &translator{Config: c}
	t.set("zone", c.Zone)
	t.set("database", database)
	t.logging()
	t.api()
	t.tls(filepath.Join(filepath.Dir(database), "api"))
	t.dns()
	for _, key := range c.unknownKeys {
		t.note("%s is left out: certloop has no such setting", key)
	}
	return t.Translation
}

func (t *translator) line(line string) { t.TOML = append(t.TOML, line+"\n"...) }

// set leaves out a key whose value is empty.
func (t *translator) set(key, value string) {
	if value != "" {
		t.line(key + " = " + config.Quote(value))
	}
}

func (t *translator) setList(key string, values ...string) {
	t.line(key + " = [" + config.Quote(values...) + "]")
}

func (t *translator) note(format string, args ...any) {
	t.Notes = append(t.Notes, fmt.Sprintf(format, args...))
}

func (t *translator) logging() {
	log := t.settings.LogConfig
	level := strings.Replace(strings.ToLower(log.LogLevel), "warning", "warn", 1)
	if t.settings.General.Debug {
		level = "debug"
	}
	if level == "error" {
		t.note(`loglevel "error" becomes "warn", the level at which certloop logs refused logins`)
		level = "warn"
	}
	t.set("log_level", level)
	if log.LogFormat == "json" {
		t.set("log_format", "json")
	}
	if log.LogType == "file" {
		t.note("logfile is left out: certloop logs to standard error, which systemd keeps in its journal")
	}
}

func (t *translator) api() {
	api := t.settings.API
	t.line("\n[api]")
	t.set("listen", net.JoinHostPort(strings.Trim(api.IP, "[]"), cmp.Or(api.Port, "443")))
	if !api.DisableRegistration {
		t.line("open_registration = true")
	}
	// To acme-dns, an empty list allows every origin.
	if len(api.CORSOrigins) > 0 {
		t.setList("cors_origins", api.CORSOrigins...)
	}
	if api.UseHeader {
		t.setList("trusted_proxies", "127.0.0.0/8", "::1")
		t.set("address_header", api.HeaderName)
		t.note("use_header: the header counts only from api.trusted_proxies, which must list your proxy if it is not on this machine")
	}
}

func (t *translator) tls(stateDir string) {
	api := t.settings.API
	directory := map[string]string{
		"letsencrypt":        "https://acme-v02.api.letsencrypt.org/directory",
		"letsencryptstaging": "https://acme-staging-v02.api.letsencrypt.org/directory",
	}[api.TLS]
	switch {
	case directory != "":
		t.line("\n[api.acme]")
		t.setList("domains", t.Zone)
		t.set("state_dir", stateDir)
		t.set("directory", directory)
		t.set("email", api.Email)
		t.line("accept_terms = true")
		t.note("tls: acme_cache_dir is not read; the API gets a new certificate at its first start, and accepts the CA's terms as acme-dns did")
	case api.TLS == "cert":
		t.set("tls_certificate", t.file("tls_cert_fullchain", api.ChainFile))
		t.set("tls_key", t.file("tls_cert_privkey", api.KeyFile))
		t.note("tls: the user that runs certloop-server must be able to read tls_cert_fullchain and tls_cert_privkey")
	case api.TLS != "none" && api.TLS != "":
		t.note("tls = %.40q is left out: to acme-dns too it meant plain HTTP", api.TLS)
	}
}

// file returns the absolute path that a key means, or its best guess.
func (t *translator) file(key, path string) string {
	found, err := t.find(path)
	if err == nil {
		return found
	}
	t.note("%s: %s", key, err)
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(usualWorkingDir, path)
}

func (t *translator) dns() {
	general := t.settings.General
	nameservers, records := t.records()
	t.line("\n[dns]")
	t.set("listen", t.dnsListen())
	t.setList("nameservers", nameservers...)
	t.set("hostmaster", t.hostmaster())
	t.line("records = [")
	for _, record := range records {
		t.line("  " + config.Quote(record) + ",")
	}
	t.line("]")
	if strings.HasPrefix(general.Protocol, "udp") || strings.HasPrefix(general.Protocol, "tcp") {
		t.note("protocol: certloop answers on both UDP and TCP")
	}
}

// dnsListen spells out the address families. To acme-dns, any wildcard address means both unless protocol names one.
func (t *translator) dnsListen() string {
	general := t.settings.General
	host, port, err := net.SplitHostPort(cmp.Or(general.Listen, ":53"))
	switch {
	case err != nil || host != "" && !net.ParseIP(host).IsUnspecified():
		return general.Listen
	case strings.HasSuffix(general.Protocol, "4"):
		return "0.0.0.0:" + port
	case strings.HasSuffix(general.Protocol, "6"):
		return "[::]:" + port
	}
	return ":" + port
}

// hostmaster turns nsadmin, whose first dot that is not escaped stands for the @, into an e-mail address.
func (t *translator) hostmaster() string {
	admin := strings.TrimSuffix(t.settings.General.NSAdmin, ".")
	if labels := dns.SplitDomainName(admin); len(labels) > 1 && !strings.Contains(admin, "@") {
		admin = strings.ReplaceAll(labels[0], `\.`, ".") + "@" + strings.Join(labels[1:], ".")
	}
	address, err := config.Email(admin)
	if err != nil && admin != "" {
		t.note("nsadmin is left out: %s", err)
	}
	return address
}

// records sorts acme-dns's records, in which every name is full, into the zone's name servers and the rest.
func (t *translator) records() (nameservers, records []string) {
	zone := nameserver.Zone{Name: t.Zone, Nameservers: []string{t.Zone}}
	for _, line := range t.settings.General.Records {
		// Only a parser made by hand refuses $INCLUDE.
		parser := dns.NewZoneParser(strings.NewReader(line+"\n"), ".", "")
		parser.SetDefaultTTL(3600)
		rr, ok := parser.Next()
		if !ok {
			t.note("the record %.200q is left out: acme-dns could not read it either", line)
			continue
		}
		if ns, ok := rr.(*dns.NS); ok && strings.EqualFold(ns.Hdr.Name, t.Zone+".") {
			nameservers = append(nameservers, bareName(ns.Ns))
			continue
		}
		record := strings.ReplaceAll(rr.String(), "\t", " ")
		zone.Records = append(slices.Clip(records), record)
		if err := zone.Check(); err != nil {
			t.note("left out: %s", err)
			continue
		}
		records = zone.Records
	}
	nameservers = t.primaryFirst(nameservers)
	for _, name := range nameservers {
		glue := nameserver.Zone{Name: t.Zone, Nameservers: []string{name}, Records: records}.Delegation()[1:]
		if dnsname.Within(name, t.Zone) && len(glue) == 0 {
			t.note("the name server %s is inside the zone and has no address: add one to dns.records", name)
		}
	}
	return nameservers, records
}

// primaryFirst puts nsname in front, since the SOA record names the first name server.
func (t *translator) primaryFirst(nameservers []string) []string {
	primary := cmp.Or(bareName(t.settings.General.NSName), t.Zone)
	others := slices.DeleteFunc(slices.Clone(nameservers), func(name string) bool { return name == primary })
	if len(others) > 0 && len(others) == len(nameservers) {
		t.note("nsname is left out: no NS record names it")
		return nameservers
	}
	return append([]string{primary}, others...)
}

func bareName(name string) string { return strings.TrimSuffix(strings.ToLower(name), ".") }
