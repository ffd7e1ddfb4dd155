package fromacmedns

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/server/service"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const usual = `[general]
listen = "0.0.0.0:53"
protocol = "both"
domain = "Auth.example.org"
nsname = "auth.example.org"
nsadmin = 'dns\.team.example.org'
records = [
  "auth.example.org. A 198.51.100.1",
  "auth.example.org. NS auth.example.org.",
  "api.auth.example.org CNAME proxy.internal",
]
[database]
engine = "sqlite3"
connection = "accounts.db"
[api]
ip = "0.0.0.0"
port = "443"
tls = "none"
disable_registration = false
corsorigins = ["*"]
use_header = false
header_name = "X-Real-IP"
[logconfig]
loglevel = "warning"
logtype = "stdout"
logformat = "json"
`

func read[T string | []byte](t *testing.T, content T) *Config {
	t.Helper()
	c, err := ReadConfig(h.Write(t, filepath.Join(t.TempDir(), "config.cfg"), content))
	h.Check(t, err)
	return c
}

func TestUsualConfiguration(t *testing.T) {
	const want = `zone = "auth.example.org"
database = "server.db"
log_level = "warn"
log_format = "json"

[api]
listen = "0.0.0.0:443"
open_registration = true
cors_origins = ["*"]

[dns]
listen = ":53"
nameservers = ["auth.example.org"]
hostmaster = "dns.team@example.org"
records = [
  "auth.example.org. 3600 IN A 198.51.100.1",
  "api.auth.example.org. 3600 IN CNAME proxy.internal.",
]
`
	for name, spell := range h.Spellings() {
		got := read(t, spell(usual)).Translate("server.db")
		h.Equal(t, name, string(got.TOML), want)
		h.Equal(t, "notes", fmt.Sprint(got.Notes), "[]")
	}
}

func TestEachSettingIsCarriedOrNamed(t *testing.T) {
	const ns = `"auth.example.org. NS auth.example.org.",`
	for _, c := range []struct{ old, new, want string }{
		{`"none"`, `"letsencrypt"` + "\nnotification_email = 'a@example.org'", `domains = ["auth.example.org"]`},
		{`"none"`, `"cert"` + "\ntls_cert_privkey = '/no/key'\ntls_cert_fullchain = '/no/chain'", "there is no /no/key"},
		{"use_header = false", "use_header = true", `address_header = "X-Real-IP"`},
		{`"both"`, `"udp4"`, `listen = "0.0.0.0:53"`},
		{`"stdout"`, `"file"`, "logfile is left out"},
		{`ip = "0.0.0.0"`, "ip = '[::1]'\nhsts_enabled = true", "api.hsts_enabled is left out"},
		{ns, `"auth.example.org NS ns2.example.org",` + ns, `nameservers = ["auth.example.org", "ns2.example.org"]`},
		{ns, `"auth.example.org NS ns1.auth.example.org",`, "ns1.auth.example.org is inside the zone and has no address"},
		{ns, `"ns1.example.org. A 192.0.2.1",`, "outside the zone"},
		{ns, `"api.auth.example.org. A 192.0.2.1",`, "CNAME and another record"},
		{ns, `"nonsense",`, `"nonsense" is left out`},
	} {
		got := read(t, strings.Replace(usual, c.old, c.new, 1)).Translate("server.db")
		h.Contains(t, string(got.TOML)+strings.Join(got.Notes, "\n"), c.want)
		_, err := service.Parse("server.toml", got.TOML)
		h.Check(t, err)
	}
	closed := read(t, strings.Replace(usual, "registration = false", "registration = true", 1)).Translate("server.db")
	h.Equal(t, "open registration", strings.Contains(string(closed.TOML), "open_registration"), false)
}

func TestDifferences(t *testing.T) {
	theirs := testpki.Must(service.Parse("a.toml", read(t, usual).Translate("server.db").TOML)).Server
	h.Equal(t, "from itself", fmt.Sprint(Differences(theirs, theirs)), "[]")
	ours := testpki.Must(service.Parse("b.toml", []byte(`zone = "auth.example.org"
database = "db"
api = { listen = "0.0.0.0:443" }
dns = { listen = ":53", nameservers = "auth.example.org", records = "@ 60 A 198.51.100.1" }`))).Server
	h.Equal(t, "from a shorter one", strings.Join(Differences(theirs, ours), "\n"), `api.open_registration is off here, and was on in acme-dns
this configuration lacks "api.auth.example.org. 3600 IN CNAME proxy.internal." in dns.records`)
}

func TestFindsTheDatabase(t *testing.T) {
	c := read(t, strings.Replace(usual, "accounts.db", "file:accounts.db?cache=shared", 1))
	_, err := c.Database()
	h.Fails(t, err, "/var/lib/acme-dns/accounts.db", "name the database")
	beside := h.Write(t, filepath.Join(filepath.Dir(c.path), "accounts.db"), "")
	h.Equal(t, "location", testpki.Must(c.Database()).Location, beside)
}
