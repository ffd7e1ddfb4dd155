package db

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
)

const rowsPerInsert = 1000

// cell holds a value, or NULL, in the same Go type whichever database it was read from.
type cell interface {
	sql.Scanner
	driver.Valuer
}

// tableShape describes a table that both databases have.
type tableShape struct {
	name    string   // quoted
	columns []string // quoted
	cells   []cell   // one for each column
}

// checksum identifies a set of rows, in whatever order they are read.
type checksum struct {
	rows int64
	sum  uint64
}

// copyTable copies all rows and columns of an SQLite table into the empty PostgreSQL table of that name,
// and reads them back. It returns the number of rows.
func copyTable(ctx context.Context, source, target *sql.Tx, name string) (int64, error) {
	t, err := describeTable(ctx, source, target, name)
	if err != nil {
		return 0, err
	}
	var pending []driver.Value
	original, err := t.readRows(ctx, source, func(row []driver.Value) error {
		pending = append(pending, row...)
		if len(pending) < rowsPerInsert*len(row) {
			return nil
		}
		err := t.insert(ctx, target, pending)
		pending = pending[:0]
		return err
	})
	if err != nil {
		return 0, err
	}
	if err := t.insert(ctx, target, pending); err != nil {
		return 0, err
	}
	copied, err := t.readRows(ctx, target, func([]driver.Value) error { return nil })
	if err != nil {
		return 0, err
	}
	if copied != original {
		return 0, errors.New("PostgreSQL gives back other rows than it was given")
	}
	return original.rows, nil
}

// describeTable takes the columns from SQLite, and their types from PostgreSQL, which holds to them.
func describeTable(ctx context.Context, source, target *sql.Tx, name string) (tableShape, error) {
	columns, err := queryStrings(ctx, source, `SELECT name FROM pragma_table_info($1) ORDER BY cid`, name)
	if err != nil {
		return tableShape{}, err
	}
	t := tableShape{name: quoteName(name)}
	for _, column := range columns {
		kinds, err := queryStrings(ctx, target, `SELECT atttypid::regtype::text FROM pg_attribute
			WHERE attrelid = to_regclass($1) AND attname = $2 AND NOT attisdropped`, t.name, column)
		if err != nil {
			return tableShape{}, err
		}
		if len(kinds) == 0 {
			return tableShape{}, fmt.Errorf("PostgreSQL has no column %s", column)
		}
		c, err := newCell(kinds[0])
		if err != nil {
			return tableShape{}, fmt.Errorf("column %s: %w", column, err)
		}
		t.columns = append(t.columns, quoteName(column))
		t.cells = append(t.cells, c)
	}
	return t, nil
}

func newCell(postgresType string) (cell, error) {
	switch postgresType {
	case "text":
		return new(sql.Null[string]), nil
	case "bigint", "integer":
		return new(sql.Null[int64]), nil
	case "boolean":
		return new(sql.Null[bool]), nil
	case "bytea":
		return new(sql.Null[[]byte]), nil
	}
	return nil, fmt.Errorf("values of the type %s cannot be moved", postgresType)
}

// readRows calls visit for each row. The slice is reused.
func (t tableShape) readRows(ctx context.Context, tx *sql.Tx, visit func([]driver.Value) error) (checksum, error) {
	rows, err := tx.QueryContext(ctx, `SELECT `+strings.Join(t.columns, ", ")+` FROM `+t.name)
	if err != nil {
		return checksum{}, err
	}
	defer rows.Close()
	var all checksum
	row, into := make([]driver.Value, len(t.cells)), asArguments(t.cells)
	for rows.Next() {
		if err := rows.Scan(into...); err != nil {
			return checksum{}, err
		}
		for i, c := range t.cells {
			if row[i], err = c.Value(); err != nil {
				return checksum{}, err
			}
			// SQLite's driver reads an empty BLOB as a nil slice, which PostgreSQL's would write as NULL.
			if blob, ok := row[i].([]byte); ok && blob == nil {
				row[i] = []byte{}
			}
		}
		digest := sha256.Sum256(fmt.Appendf(nil, "%#v", row))
		all.rows++
		all.sum += binary.BigEndian.Uint64(digest[:])
		if err := visit(row); err != nil {
			return checksum{}, err
		}
	}
	return all, rows.Err()
}

// insert stores rows whose values come one after another.
func (t tableShape) insert(ctx context.Context, tx *sql.Tx, values []driver.Value) error {
	if len(values) == 0 {
		return nil
	}
	var statement strings.Builder
	fmt.Fprintf(&statement, "INSERT INTO %s (%s) VALUES ($1", t.name, strings.Join(t.columns, ", "))
	for i := 1; i < len(values); i++ {
		separator := ", "
		if i%len(t.columns) == 0 {
			separator = "), ("
		}
		fmt.Fprintf(&statement, "%s$%d", separator, i+1)
	}
	_, err := tx.ExecContext(ctx, statement.String()+")", asArguments(values)...)
	return err
}

// queryStrings returns the one column of a query's rows.
func queryStrings(ctx context.Context, tx *sql.Tx, query string, args ...string) ([]string, error) {
	rows, err := tx.QueryContext(ctx, query, asArguments(args)...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var found []string
	for rows.Next() {
		var s string
		if err := rows.Scan(&s); err != nil {
			return nil, err
		}
		found = append(found, s)
	}
	return found, rows.Err()
}

// asArguments converts a slice for database/sql, which has no narrower type for its variadic arguments.
func asArguments[T any](values []T) []any {
	args := make([]any, len(values))
	for i, v := range values {
		args[i] = v
	}
	return args
}

// quoteName writes an identifier for either dialect.
func quoteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }
