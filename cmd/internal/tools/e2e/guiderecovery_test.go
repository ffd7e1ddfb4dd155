package e2e

import (
	"fmt"
	"strings"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

// operatorsBadDay follows the operator's guide through what goes wrong with its 2 x 2, whose database is at url.
// The device "second" has enrolled after the backup.
func operatorsBadDay(r *reader, postgres *h.Postgres, url string) {
	t := r.t
	awaitDoctor := func(machine string, status int, part string) {
		t.Helper()
		h.Eventually(t, "doctor to say "+part, func() error {
			p := r.shell(machine, r.swap("certloop-server doctor"))
			if p.Wait() != status || !strings.Contains(p.Output(), part) {
				return fmt.Errorf("it says:\n%s", p.Output())
			}
			return nil
		})
	}
	const allWell = "ok    probe token at ns2"

	r.through("pg_restore")
	awaitDoctor("api1", 1, "FAIL  history of the database")
	h.Until(t, "both name servers to follow the rewind", func() bool {
		return strings.Contains(r.log("ns1"), "the database was rewound") && strings.Contains(r.log("ns2"), "the database was rewound")
	})
	r.through("acknowledge-rewind", "rewound")
	awaitDoctor("api1", 0, allWell)

	standby := postgres.StartReplica()
	h.SQL(t, url, "ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()")
	promoted := strings.Replace(url, postgres.Address, standby.Address, 1)
	h.SQL(t, promoted, "ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()") // as a later copy would have it
	r.swaps["postgres://certloop:PASSWORD@db.example.net,standby.example.net/certloop?sslmode=verify-full"] = strings.Replace(url, postgres.Address, postgres.Address+","+standby.Address, 1)
	r.swaps["postgres://postgres@standby.example.net/postgres"] = promoted
	r.through("standby.example.net/certloop")
	awaitDoctor("api1", 0, "commits wait for a standby")
	postgres.Shutdown()
	r.through("pg_promote")
	awaitDoctor("api1", 0, allWell)
	awaitDoctor("api2", 0, allWell)

	r.through("systemctl enable")
	h.Contains(t, r.log("new"), "read the saved records")
	awaitDoctor("api1", 0, allWell)

	t.Log("a device gets past an API address that has lost its database")
	h.SQL(t, promoted, "CREATE DATABASE new")
	other := fmt.Sprintf("postgres://certloop@%s/new?sslmode=disable", standby.Address)
	r.shell("api1", fmt.Sprintf("echo '%s' > /etc/certloop/database.url; systemctl stop certloop-server; systemctl start certloop-server", other)).Expect(0)
	awaitDoctor("api1", 1, "it refuses this database")
	for n := range 3 {
		code := strings.TrimSpace(r.shell("api2", "certloop-server enroll-code").Expect(0).Stdout.String())
		r.shell(fmt.Sprint("device", n), fmt.Sprintf("certloop init --ca %s --accept-terms --token-service https://tokens.%s --enroll-code %s; certloop run --once",
			r.DirectoryURL, lab.Zone, code)).Expect(0, "installed")
	}

	r.swaps["postgres://certloop:PASSWORD@db.example.net/new?sslmode=verify-full"] = other
	r.through("adopt-database", "127.0.100.1:7053 serves this database now", "127.0.100.2:7053 serves this database now")
	awaitDoctor("api2", 0, allWell)
}

// log returns what a machine's certloop-server has logged since its start.
func (r *reader) log(machine string) string {
	return string(h.Read(r.t, r.file(machine, "/run/machine/certloop-server.log")))
}
