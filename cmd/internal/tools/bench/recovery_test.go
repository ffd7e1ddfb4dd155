package bench

import (
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/kvpsend"
)

func BenchmarkRecovery(b *testing.B) {
	startFromDisk(b)
	moveDatabaseAddress(b)
}

// savedRecords returns the path of a name server's file.
func savedRecords(server *h.Node) string {
	return strings.TrimSuffix(server.Config, ".toml") + "-dns/records"
}

// awaitValue waits until the name server at address answers with a value.
func awaitValue(server *h.Node, address, name string, kind uint16, value string) {
	server.Await("the records", func() error {
		reply, err := h.Ask(address, name, kind)
		if err == nil && !slices.Contains(h.Values(reply), value) {
			err = fmt.Errorf("the answer is %s", reply)
		}
		return err
	})
}

// startFromDisk times a name server from its start to its first answer with an address, while no sender is up.
func startFromDisk(b *testing.B) {
	const addresses = 1_000_000
	database := newSQLite(b)
	owner := newFleet(b, database, 1).installations[0]
	conn, err := sql.Open("sqlite", database+"?_pragma=cache_size(-500000)")
	h.Check(b, err)
	_, err = conn.ExecContext(b.Context(), `WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < $3)
		INSERT INTO records (installation, type, name, value)
		SELECT $1, 'A', printf('%012d.%s', n, $2), printf('10.%d.%d.%d', n >> 16, n >> 8 & 255, n & 255) FROM numbers`, owner.id, lab.Zone, addresses)
	h.Check(b, err)
	h.Check(b, conn.Close())

	dir, address, link := filepath.Dir(database), h.Address(b), h.Address(b)
	node := func(name, config string) *h.Node {
		return h.NewNode(b, binaries.Path(b, "certloop-server"), filepath.Join(dir, name+".toml"), fmt.Sprintf("zone = %q\n%s", lab.Zone, config))
	}
	keygen := func(name string) string { return node("keygen", "").Line("keygen", filepath.Join(dir, name+".key")) }
	server := node("ns", fmt.Sprintf(`dns = { listen = %q, nameservers = "ns.test", sync_listen = %q, key = "ns.key", senders = %q }`,
		address, link, keygen("sender")))
	sender := node("sender", fmt.Sprintf(`database = %q
		kvpsend = { key = "sender.key", listen = "sender.sock", receivers = [{ address = %q, fingerprint = %q }] }`, database, link, keygen("ns")))
	awaitAddress := func() {
		awaitValue(server, address, fmt.Sprintf("%012d.%s", addresses, lab.Zone), dns.TypeA, "10.15.66.64")
	}
	server.Start()
	sender.Start()
	awaitAddress()
	sender.Stop()
	h.Until(b, "the name server's file", func() bool {
		_, err := os.Stat(savedRecords(server))
		return err == nil
	})

	took := inTurns(5, func() float64 {
		server.Kill()
		return timed(func() {
			server.Start()
			awaitAddress()
		})
	})
	report(b,
		row{work: "name server with a million addresses: start from its disk", unit: seconds, ours: took[0], target: under(3)},
		row{work: "name server with a million addresses: peak memory", unit: mebibytes, ours: memoryOf(b, server.Process, peakResident)})
	server.Kill()
}

// moveDatabaseAddress times how long publishing stalls when every open connection to the database falls silent.
func moveDatabaseAddress(b *testing.B) {
	postgres := h.StartPostgres(b)
	direct, relay := postgres.NewDatabase(b), h.StartRelay(b, postgres.Address)
	c := h.StartClusterOn(b, binaries.Path(b, "certloop-server"), lab.Zone, kvpsend.DefaultLease.String(), postgres,
		strings.Replace(direct, postgres.Address, relay.Address, 1))
	f := newFleet(b, direct, 100)
	var stalls []float64
	for range 3 {
		c.AwaitHealthy(b)
		inParallel(b, 16, 200, func(n int) error { return f.publish(c.URLs[n%2]) })
		relay.Move(postgres.Address)
		stalls = append(stalls, timed(func() {
			for _, api := range c.URLs {
				h.Eventually(b, "a publish", func() error { return f.publish(api) })
			}
		}))
	}
	report(b, row{work: "the database's address moves: longest stall of publishing", unit: seconds, ours: slices.Max(stalls), target: under(10)})
}
