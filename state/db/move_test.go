package db

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func connectRaw(t *testing.T, driver, location string) *sql.DB {
	t.Helper()
	raw := testpki.Must(sql.Open(driver, location))
	t.Cleanup(func() { _ = raw.Close() })
	return raw
}

// filledSQLite returns a database made of all the fixtures.
func filledSQLite(t *testing.T) (string, *sql.DB) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "server.db")
	script := string(h.Read(t, "testdata/format1.sqlite.sql")) + `CREATE TABLE additions (number BIGINT PRIMARY KEY, name TEXT NOT NULL);`
	for _, addition := range testpki.Must(readSeries(migrations, "additions")) {
		script += additionFixture(t, addition, "sqlite") + fmt.Sprintf("INSERT INTO additions VALUES (%d, '%s');", addition.number, addition.name)
	}
	raw := connectRaw(t, "sqlite", path)
	testpki.Must(raw.ExecContext(t.Context(), script))
	return path, raw
}

func stringsOf(t *testing.T, raw *sql.DB, query string) []string {
	t.Helper()
	tx := testpki.Must(raw.BeginTx(t.Context(), nil))
	defer tx.Rollback()
	found, err := queryStrings(t.Context(), tx, query)
	h.Check(t, err)
	slices.Sort(found)
	return found
}

func TestMove(t *testing.T) {
	t.Parallel()
	server := h.StartPostgres(t)
	t.Run("every column", func(t *testing.T) { movesEveryColumn(t, server.NewDatabase(t)) })
	t.Run("under writes", func(t *testing.T) { movesUnderWrites(t, server.NewDatabase(t)) })
	t.Run("refusals", func(t *testing.T) { refusesToMove(t, server) })
}

// Each database writes out its own values, so this does not rest on the comparison that Move makes.
func movesEveryColumn(t *testing.T, url string) {
	path, source := filledSQLite(t)
	testpki.Must(source.ExecContext(t.Context(), `INSERT INTO installations (id, secret_hash, created) VALUES ('é ''"\', x'', -1);
		WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2500) INSERT INTO cursors SELECT 'm' || i, i, -i FROM n`))
	// A row with a value in every column, whatever the fixtures have.
	for _, insert := range stringsOf(t, source, `SELECT 'INSERT OR IGNORE INTO ' || t.name || ' VALUES (' || group_concat(CASE
			WHEN c.type = 'TEXT' THEN quote('text' || c.cid)
			WHEN c.type = 'BOOLEAN' THEN 'TRUE'
			WHEN c.type IN ('BLOB', 'BYTEA') THEN quote(x'00ff')
			ELSE -1 - c.cid END ORDER BY c.cid) || ')'
		FROM (`+selectTables+`) t, pragma_table_info(t.name) c GROUP BY t.name`) {
		testpki.Must(source.ExecContext(t.Context(), insert))
	}
	testpki.Must(Move(t.Context(), path, url))

	target := connectRaw(t, "pgx", url)
	const ours = ` FROM information_schema.columns WHERE table_schema = 'public' AND table_name NOT IN ('goose_db_version', 'additions')`
	for _, described := range stringsOf(t, target, `SELECT table_name || ' ' || column_name || ' ' || data_type`+ours) {
		fields := strings.Fields(described)
		table, column := fields[0], quoteName(fields[1])
		there, here := "CAST("+column+" AS TEXT)", "CAST("+column+" AS TEXT)"
		switch fields[2] {
		case "boolean":
			there = column + "::int::text"
		case "bytea":
			there, here = "encode("+column+", 'hex')", "lower(hex("+column+"))"
		}
		want := stringsOf(t, source, "SELECT "+here+" FROM "+movedPrefix+table+" WHERE "+column+" IS NOT NULL")
		got := stringsOf(t, target, "SELECT "+there+" FROM "+table+" WHERE "+column+" IS NOT NULL")
		h.Equal(t, described, fmt.Sprintf("%q", got), fmt.Sprintf("%q", want))
		h.Equal(t, "there is a value in "+described, len(want) > 0, true)
	}
	sequences := stringsOf(t, target, `SELECT table_name || '.' || column_name`+ours+` AND (is_identity = 'YES' OR column_default LIKE 'nextval%')`)
	h.Equal(t, "columns with a sequence, which Move would have to advance", fmt.Sprint(sequences), "[]")

	_, err := Open(t.Context(), path)
	is(t, err, ErrMoved)
	h.Check(t, UndoMove(t.Context(), path))
	h.Fails(t, UndoMove(t.Context(), path), "has not been moved")
	f := fixture{t: t, location: path}
	f.Store = f.reopen()
	h.Contains(t, f.values(), "192.0.2.1", "token")
	h.Check(t, f.DeleteInstallation(t.Context(), "device"))
}

func movesUnderWrites(t *testing.T, url string) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "server.db")
	running := fixture{t: t, location: path}.reopen()
	var acknowledged atomic.Int64
	var writer sync.WaitGroup
	writer.Go(func() {
		for {
			if _, err := running.Enrol(ctx, Enrolment{WithoutCode: true, Secret: fmt.Sprint(acknowledged.Load())}); err != nil {
				return
			}
			acknowledged.Add(1)
			time.Sleep(time.Millisecond)
		}
	})
	h.Until(t, "some writes", func() bool { return acknowledged.Load() > 3 })
	testpki.Must(Move(ctx, path, url))
	writer.Wait()

	moved := fixture{t: t, location: url}.reopen()
	for n := range acknowledged.Load() {
		testpki.Must(moved.BySecret(ctx, fmt.Sprint(n)))
	}
	_, err := running.Revocations().Get(ctx, "issuer", big.NewInt(1))
	h.Equal(t, "a process left on the file calls a certificate good", err == nil, false)
	_, err = running.BySecret(ctx, "0")
	h.Equal(t, "a process left on the file knows, or denies, a secret", err == nil || errors.Is(err, ErrNotFound), false)
}

func refusesToMove(t *testing.T, server *h.Postgres) {
	ctx, url := t.Context(), server.NewDatabase(t)
	for cause, change := range map[string]string{
		"the table later is unknown":   `CREATE TABLE later (n BIGINT)`,
		"PostgreSQL has no column new": `ALTER TABLE editions ADD COLUMN new TEXT`,
		"table revocations":            `UPDATE revocations SET comment = CAST(x'ff00' AS TEXT)`,
	} {
		path, source := filledSQLite(t)
		testpki.Must(source.ExecContext(ctx, change))
		_, err := Move(ctx, path, url)
		h.Fails(t, err, cause)
		f := fixture{t: t, location: path}
		f.Store = f.reopen()
		h.Equal(t, "records after a failure", f.values(), "[192.0.2.1 token]")
	}
	first, _ := filledSQLite(t)
	testpki.Must(Move(ctx, first, url)) // so the failures have left nothing behind
	second, _ := filledSQLite(t)
	_, err := Move(ctx, second, url)
	h.Fails(t, err, "has been used")
	_, err = Move(ctx, second+".missing", url)
	is(t, err, fs.ErrNotExist)
}
