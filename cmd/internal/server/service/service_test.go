package service

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/config"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const (
	top = "zone = \"Dev.Example.\"\ndatabase = \"server.db\"\n"
	api = "[api]\nlisten = \"127.0.0.1:8080\"\n"
	dns = "[dns]\nlisten = \":53\"\nnameservers = [\"NS1.dev.example.\"]\n"
	pin = "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff"

	receiver = `{ address = "127.0.0.2:7053", fingerprint = "` + pin + `" }`
)

func load(t *testing.T, content string, save func(string) []byte) (*Config, string, error) {
	t.Helper()
	dir, ca := t.TempDir(), testpki.NewRoot("ca")
	h.Write(t, filepath.Join(dir, "ca.pem"), save(string(ca.CertPEM())))
	h.Write(t, filepath.Join(dir, "a.key"), save(string(ca.KeyPEM())))
	c, err := Load(h.Write(t, filepath.Join(dir, "c.toml"), save(content)))
	return c, dir, err
}

func plain(s string) []byte { return []byte(s) }

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for name, save := range h.Spellings() {
		c, dir, err := load(t, top+api+dns+"caa = [\"ca.example\"]\n[authority]\nlisten = \"127.0.0.1:8091\"\nissuer = \"ca.pem\"\nkey = \"a.key\"\n"+
			"[kvpsend]\nkey = \"a.key\"\nreceivers = ["+strings.Replace(receiver, "aabb", "AA:BB:", 1)+"]\n", save)
		h.Check(t, err)
		o := c.Server
		h.Equal(t, name, fmt.Sprintln(o.Zone, o.Database, o.DNS.Listen, o.DNS.Zone.Nameservers, o.DNS.Zone.Records, o.Kvpsend.Receivers, o.Authority.Key != nil),
			fmt.Sprintln("dev.example", filepath.Join(dir, "server.db"), `[0.0.0.0:53 [::]:53] [ns1.dev.example] [@ CAA 0 issue "ca.example"] [{127.0.0.2:7053`, pin+"}] true"))
	}
}

func TestDefaultsAreClosedAndLimited(t *testing.T) {
	c, _, err := load(t, top+api+dns, plain)
	h.Check(t, err)
	a, d := c.Server.API, c.Server.DNS
	h.Equal(t, "the API", fmt.Sprintln(a.Listen, a.OpenRegistration, a.TrustedProxies, a.AddressLimit, a.InstallationLimit), "127.0.0.1:8080 false [] {200 false} {100 false}\n")
	h.Equal(t, "the name server", fmt.Sprintln(d.RateLimit, d.LimitLoopback, len(d.Zone.NamedRanges) > 0, c.Server.Metrics == ""), "500 false true true\n")

	c, _, err = load(t, top+api+"address_rate_limit = 5\n"+dns+"rate_limit = 0\nnamed_ranges = []\n", plain)
	h.Check(t, err)
	h.Equal(t, "as chosen", fmt.Sprintln(c.Server.API.AddressLimit, c.Server.DNS.RateLimit, c.Server.DNS.Zone.NamedRanges), "{5 true} 0 []\n")
}

func TestEachRoleAlone(t *testing.T) {
	for content, want := range map[string]string{
		top + api + "kvpsend = \"sock\"\n":                                                                             "true false",
		top + "[kvpsend]\nkey = \"a.key\"\nreceivers = [" + receiver + "]\n":                                           "true true",
		top + dns + "sync_listen = \"127.0.0.2:7053\"\nkey = \"a.key\"\nsenders = [\"" + pin + "\"]\n":                 "false false",
		"database = \"db\"\n[authority]\nlisten = \"127.0.0.1:8091\"\nissuer = \"ca.pem\"\nkey_command = [\"sign\"]\n": "true false",
	} {
		c, _, err := load(t, content, plain)
		h.Check(t, err)
		h.Equal(t, "needs the database, and sends: "+content, fmt.Sprint(c.Server.NeedsDatabase(), c.Server.Sends()), want)
	}
}

func TestMistakes(t *testing.T) {
	const authority = "database = \"db\"\n[authority]\nlisten = \"127.0.0.1:8091\"\nissuer = \"ca.pem\"\n"
	for _, test := range []struct{ content, want string }{
		{"", "at least one of the sections"},
		{"database = \"db\"\n" + api + dns, "zone"},
		{"zone = \"a.example\"\n" + api + dns, "database"},
		{"zone = \"a.example\"\ndatabase = \"mysql://u:SECRET@h/d\"\n" + api + dns, "postgres://"},
		{"zone = \"a.example\"\ndatabase = \"postgres://u:SECRET@h:port/d\"\n" + api + dns, "postgres://user"},
		{top + api, "would reach no name server"},
		{top + dns, "nothing sends to this name server"},
		{top + api + "kvpsend = \"sock\"\n" + dns, "nothing sends to this name server"},
		{top + api + "lisen = \":80\"\n" + dns, "c.toml:5:"},
		{top + api + "tls_key = \"a.key\"\n" + dns, "together"},
		{top + api + dns + "records = [\"a.other.example. A 192.0.2.1\"]\n", "outside the zone"},
		{top + api + dns + "records = [\"a A 192.0.2.1\", \"a CNAME b\"]\n", "CNAME and another record"},
		{top + api + strings.Replace(dns, ":53", "ns1:53", 1), "an IP address and a port"},
		{top + dns + "sync_listen = \"127.0.0.2:7053\"\nkey = \"a.key\"\n", "fingerprints of the senders"},
		{top + dns + "sync_listen = \"127.0.0.2:7053\"\nkey = \"a.key\"\nsenders = [\"abcd\"]\n", "64 hexadecimal digits"},
		{top + "[kvpsend]\nreceivers = [" + receiver + "]\n", "keygen"},
		{top + "[kvpsend]\nkey = \"a.key\"\nreceivers = [" + receiver + ", " + strings.Replace(receiver, ".2:", ".3:", 1) + "]\n", "a key of its own"},
		{top + "[kvpsend]\nlease = \"1h\"\n" + dns, "lease"},
		{authority, "key_command"},
		{authority + "key = \"a.key\"\nkey_command = [\"sign\"]\n", "not both"},
		{authority + "signer_key = \"a.key\"\n", "signer_certificate together"},
		{authority + "key = \"ca.pem\"\n", "no private key"},
		{authority + "key_command = [\"sign\"]\nkey_passphrase_file = \"a.key\"\n", "together with key"},
		{authority + "delegate = \"auto\"\n", "key_command"},
		{authority + "delegate = \"auto\"\nsigner_certificate = \"ca.pem\"\nsigner_key = \"a.key\"\n", "not both"},
		{authority + "key = \"a.key\"\nname = \"a/b\"\n", "letters, digits"},
		{authority + "key = \"a.key\"\n[[authority.ca]]\nname = \"b\"\nissuer = \"ca.pem\"\nkey = \"a.key\"\n", "each CA once"},
		{authority + "key = \"a.key\"\n[[authority.ca]]\nissuer = \"ca.pem\"\nkey = \"a.key\"\n", "authority.ca.name: missing"},
	} {
		_, _, err := load(t, test.content, plain)
		h.Fails(t, err, test.want)
		_, isConfig := errors.AsType[*config.Error](err)
		h.Equal(t, "a configuration error without the password: "+err.Error(), isConfig && !strings.Contains(err.Error(), "SECRET"), true)
	}
}
