package e2e

import (
	"database/sql"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/crypto/bcrypt"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// TestTakingOverACMEDNS starts from nothing but acme-dns's own files.
func TestTakingOverACMEDNS(t *testing.T) {
	t.Parallel()
	for _, engine := range []string{"sqlite", "postgres"} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			s, dir := newService(t), t.TempDir()
			driver, location, connection := "sqlite", filepath.Join(dir, "accounts.db"), "accounts.db"
			if engine == "postgres" {
				driver, location = "pgx", h.StartPostgres(t).NewDatabase(t)
				u := testpki.Must(url.Parse(location))
				connection = fmt.Sprintf("host=%s port=%s user=%s dbname=%s sslmode=disable", u.Hostname(), u.Port(), u.User.Username(), u.Path[1:])
			}
			source := testpki.Must(sql.Open(driver, location))
			defer source.Close()
			password, first, second := strings.Repeat("p", 40), fmt.Sprintf("%043d", 1), fmt.Sprintf("%043d", 2)
			testpki.Must(source.Exec(fmt.Sprintf(`CREATE TABLE records (Username TEXT, Password TEXT, Subdomain TEXT, AllowFrom TEXT);
				CREATE TABLE txt (Subdomain TEXT, Value TEXT, LastUpdate INT);
				INSERT INTO records VALUES ('user', '%s', 'busy', '["::ffff:127.0.0.0/104"]'), ('other', '%[1]s', 'unused', '[]');
				INSERT INTO txt VALUES ('busy', '%s', 1), ('busy', '%s', 2), ('unused', '', 0), ('unused', '', 0)`,
				testpki.Must(bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)), first, second)))
			theirs := h.Write(t, filepath.Join(dir, "config.cfg"), fmt.Sprintf(`
general = { listen = %q, domain = %q, nsname = %[2]q, records = ["%[2]s. A 192.0.2.1", "%[2]s. NS %[2]s.", "api.%[2]s A 192.0.2.2"] }
database = { engine = %q, connection = %q }
api = { ip = "127.0.0.1", port = %q, tls = "none", corsorigins = ["*"] }
`, s.dns, lab.Zone, engine, connection, h.Port(strings.TrimPrefix(s.url, "http://"))))

			h.Write(t, s.Config, strings.Replace(string(h.Read(t, s.Config)), lab.Zone, "other.test", 1))
			s.Command("import", "acme-dns", theirs).Expect(2, "nothing was imported", "set zone")
			h.Check(t, os.Remove(s.Config))
			s.Command("import", "acme-dns", theirs, filepath.Join(dir, "missing.db")).Expect(1, "missing.db")
			h.Equal(t, "a configuration after a failure", exists(s.Config), false)
			s.Command("import", "acme-dns", theirs).Expect(0, "Wrote", "2 imported", "2 TXT values")
			s.Command("import", "acme-dns", theirs).Expect(0, "Kept", "0 imported, 2 already here")

			s.Start()
			status, _, err := h.HTTP(http.MethodPost, s.url+"/update/", fmt.Sprintf(`{"subdomain":"busy","txt":%q}`, second), "X-Api-User", "user", "X-Api-Key", password)
			h.Check(t, err)
			h.Equal(t, "an update", status, http.StatusOK)
			h.Equal(t, "tokens", fmt.Sprint(slices.Sorted(slices.Values(h.TXT(t, s.dns, "busy."+lab.Zone)))), fmt.Sprint([]string{first, second}))
			h.Contains(t, fmt.Sprint(testpki.Must(h.Ask(s.dns, "api."+lab.Zone, dns.TypeA)).Answer), "192.0.2.2")

			testpki.Must(source.Exec(`UPDATE records SET Username = 'stranger' WHERE Subdomain = 'unused'`))
			s.Command("import", "acme-dns", theirs).Expect(1, "0 imported, 1 already here, 1 skipped", "another installation has this name")
		})
	}
}
