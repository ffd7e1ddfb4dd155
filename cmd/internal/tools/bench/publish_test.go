package bench

import (
	"database/sql"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

func BenchmarkPublishing(b *testing.B) {
	const clients, tokens = 32, 3000
	database := newSQLite(b)
	f := newFleet(b, database, 5*tokens)
	api, _ := startService(b, database)
	rate := inTurns(5, func() float64 {
		return tokens / timed(func() { inParallel(b, clients, tokens, func(int) error { return f.publish(api) }) })
	})
	report(b, row{work: "publishing on SQLite, 32 clients", unit: perSecond, ours: rate[0], target: atLeast(1500)})
}

// addSilentInstallations adds rows whose ids and hashes are spread evenly, so that the real ones lie all over the indexes.
func addSilentInstallations(b *testing.B, database string, count int) {
	conn, err := sql.Open("sqlite", database+"?_pragma=cache_size(-500000)")
	h.Check(b, err)
	defer conn.Close()
	_, err = conn.ExecContext(b.Context(), `
		WITH RECURSIVE numbers (n, letters) AS (SELECT 0, '234567abcdefghijklmnopqrstuvwxyz' UNION ALL SELECT n + 1, letters FROM numbers WHERE n + 1 < $1)
		INSERT INTO installations (id, secret_hash, created)
		SELECT substr(letters, n * 32 / $1 + 1, 1) || substr(letters, n * 1024 / $1 % 32 + 1, 1) || printf('%010d', n),
			unhex(printf('%08x%056x', n * 4294967296 / $1, n)), 0 FROM numbers`, count)
	h.Check(b, err)
}

func BenchmarkInstallations(b *testing.B) {
	const active, rounds = 1000, 10
	// Each installation publishes once, so the server has none of them in its cache.
	among := func(total int) func() float64 {
		database := newSQLite(b)
		f := newFleet(b, database, active)
		if total > active {
			addSilentInstallations(b, database, total-active)
		}
		api, _ := startService(b, database)
		return func() float64 { return median(f.latencies(b, api, active/rounds)) }
	}
	took := inTurns(rounds, among(1_000_000), among(active))
	report(b, row{"one publish among a million installations", seconds, took[0], "among a thousand", took[1], atMost(1.5).ofPeer()})
}
