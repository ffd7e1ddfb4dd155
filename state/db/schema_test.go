package db

import (
	"database/sql"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	h "github.com/certloop/certloop/internal/harness"
)

// inBothDialects runs test with a maker of empty databases, which gives each one's location and a plain connection.
func inBothDialects(t *testing.T, test func(t *testing.T, dialect string, create func() (string, *sql.DB))) {
	t.Helper()
	connect := func(t *testing.T, driver, location string) (string, *sql.DB) {
		raw, err := sql.Open(driver, location)
		h.Check(t, err)
		t.Cleanup(func() { _ = raw.Close() })
		return location, raw
	}
	t.Run("sqlite", func(t *testing.T) {
		test(t, "sqlite", func() (string, *sql.DB) { return connect(t, "sqlite", filepath.Join(t.TempDir(), "server.db")) })
	})
	t.Run("postgres", func(t *testing.T) {
		server := h.StartPostgres(t)
		test(t, "postgres", func() (string, *sql.DB) { return connect(t, "pgx", server.NewDatabase(t)) })
	})
}

// withAdditions returns the real migrations, and after them an addition for each script.
func withAdditions(t *testing.T, scripts ...string) fstest.MapFS {
	t.Helper()
	files := fstest.MapFS{}
	paths, err := fs.Glob(migrations, "migrations/*/*")
	h.Check(t, err)
	for _, path := range paths {
		files[path] = &fstest.MapFile{Data: h.Read(t, path)}
	}
	known, err := readSeries(migrations, "additions")
	h.Check(t, err)
	for i, script := range scripts {
		files[fmt.Sprintf("migrations/additions/%03d_test.sql", len(known)+1+i)] = &fstest.MapFile{Data: []byte(script)}
	}
	return files
}

func TestAdditionsLockNobodyOut(t *testing.T) {
	t.Parallel()
	inBothDialects(t, func(t *testing.T, _ string, create func() (string, *sql.DB)) {
		location, raw := create()
		f := fixture{t: t, location: location}
		f.Store = f.reopen()
		const extra = `CREATE TABLE extra (n BIGINT); INSERT INTO extra VALUES (7)`

		h.Fails(t, f.migrate(t.Context(), withAdditions(t, extra, `NOT SQL`)), "_test.sql")
		for range 2 {
			h.Check(t, f.migrate(t.Context(), withAdditions(t, extra)))
		}
		var sum, format int
		h.Check(t, raw.QueryRowContext(t.Context(), `SELECT sum(n) FROM extra`).Scan(&sum))
		h.Equal(t, "the addition is applied once", sum, 7)
		h.Check(t, raw.QueryRowContext(t.Context(), `SELECT max(version_id) FROM goose_db_version`).Scan(&format))
		h.Equal(t, "the format that every release looks at", format, 1)
		f.reopen() // as a release that does not know the addition

		h.Check(t, f.writeAside(t.Context(), `DELETE FROM additions`))
		f.reopen() // as after an older backup has been restored in place

		h.Check(t, f.writeAside(t.Context(), `UPDATE additions SET name = 'other.sql'`))
		h.Fails(t, f.migrate(t.Context(), withAdditions(t, extra)), "has the addition other.sql")
	})
}

func TestClashingNumbers(t *testing.T) {
	for _, second := range []string{"001_b.sql", "003_b.sql", "b.sql"} {
		_, err := readSeries(fstest.MapFS{"migrations/additions/001_a.sql": {}, "migrations/additions/" + second: {}}, "additions")
		h.Fails(t, err, second, "should have the number 002")
	}
}

// Each addition has a fixture, which never changes. A database made from the fixtures up to any one of them must open,
// keep its rows, and end with the same columns as a new database.
func TestAdditionFixtures(t *testing.T) {
	t.Parallel()
	additions, err := readSeries(migrations, "additions")
	h.Check(t, err)
	inBothDialects(t, func(t *testing.T, dialect string, create func() (string, *sql.DB)) {
		location, fresh := create()
		fixture{t: t, location: location}.reopen()
		script := string(h.Read(t, "testdata/format1."+dialect+".sql")) + `CREATE TABLE additions (number BIGINT PRIMARY KEY, name TEXT NOT NULL);`
		for _, addition := range additions {
			script += additionFixture(t, addition, dialect)
			script += fmt.Sprintf("INSERT INTO additions VALUES (%d, '%s');", addition.number, addition.name)
			location, raw := create()
			_, err := raw.ExecContext(t.Context(), script)
			h.Check(t, err)
			f := fixture{t: t, location: location}
			f.Store = f.reopen()
			h.Equal(t, "records after "+addition.name, f.values(), "[192.0.2.1 token]")
			h.Equal(t, "columns after "+addition.name, columnsOf(t, raw, dialect), columnsOf(t, fresh, dialect))
		}
	})
}

func additionFixture(t *testing.T, addition migration, dialect string) string {
	t.Helper()
	stem := "testdata/additions/" + strings.TrimSuffix(addition.name, ".sql")
	script, err := os.ReadFile(stem + "." + dialect + ".sql")
	if err != nil {
		return string(h.Read(t, stem+".sql"))
	}
	return string(script)
}

func columnsOf(t *testing.T, raw *sql.DB, dialect string) string {
	t.Helper()
	query := `SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table'`
	if dialect == "postgres" {
		query = `SELECT table_name || '.' || column_name FROM information_schema.columns WHERE table_schema = 'public'`
	}
	columns, err := all(t.Context(), session{pool: &pool{db: raw}}, func(rows *sql.Rows, s *string) error { return rows.Scan(s) }, query)
	h.Check(t, err)
	slices.Sort(columns)
	return strings.Join(columns, " ")
}
