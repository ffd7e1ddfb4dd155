package db

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	moveTimeout = 2 * time.Hour
	// The tables of a database that has moved keep their rows, under this prefix. So a process of any release
	// that still has the file open can neither accept a write that would be lost, nor answer from stale rows.
	movedPrefix = "moved_"

	// Every table but those that record migrations, which each database has of its own. They come in the order
	// of their creation, in which a foreign key points only backwards.
	selectTables = `SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT GLOB 'sqlite_*'
		AND name NOT IN ('goose_db_version', 'additions') ORDER BY rowid`

	// The copy has long pauses, while SQLite is being read.
	moveSettings = `SET LOCAL idle_in_transaction_session_timeout = '10min'; SET LOCAL lock_timeout = '30s'`
)

// ErrMoved means that an SQLite database has been moved to PostgreSQL, and is out of use.
var ErrMoved = errors.New("it has been moved to PostgreSQL")

// MovedTable is a table that Move has copied.
type MovedTable struct {
	Name string
	Rows int64
}

// Move copies every row of the SQLite file at path into an unused PostgreSQL database, compares the copy with
// the original, and takes the file out of use. A service may be running on the file: its writes wait, and then fail.
// After an error the file is still in use, and has all that it had.
func Move(ctx context.Context, path, postgresURL string) ([]MovedTable, error) {
	ctx, cancel := context.WithTimeout(ctx, moveTimeout)
	defer cancel()
	if IsPostgres(path) || !IsPostgres(postgresURL) {
		return nil, errors.New("expected an SQLite file and a postgres:// URL")
	}
	if _, err := os.Stat(path); err != nil {
		return nil, err // Open would create it
	}
	source, err := Open(ctx, path)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	target, err := Open(ctx, postgresURL)
	if err != nil {
		return nil, err
	}
	defer target.Close()
	initial, err := initialRows(ctx)
	if err != nil {
		return nil, err
	}
	return move(ctx, source, target, initial)
}

func move(ctx context.Context, source, target *Store, initial map[string]int64) ([]MovedTable, error) {
	// This takes SQLite's write lock. An interrupt must not roll it back between the two commits.
	sourceTx, err := source.writer.db.BeginTx(context.WithoutCancel(ctx), nil)
	if err != nil {
		return nil, err
	}
	defer sourceTx.Rollback()
	targetTx, err := target.beginWrite(ctx, target.writer, moveSettings)
	if err != nil {
		return nil, err
	}
	defer targetTx.Rollback()
	tables, err := queryStrings(ctx, sourceTx, selectTables)
	if err != nil {
		return nil, err
	}
	if err := clearTarget(ctx, targetTx, tables, initial); err != nil {
		return nil, err
	}
	var moved []MovedTable
	for _, table := range tables {
		rows, err := copyTable(ctx, sourceTx, targetTx, table)
		if err == nil {
			err = renameTable(ctx, sourceTx, table, movedPrefix+table)
		}
		if err != nil {
			return nil, fmt.Errorf("table %s: %w", table, err)
		}
		moved = append(moved, MovedTable{table, rows})
	}
	if err := targetTx.Commit(); err != nil {
		return nil, err
	}
	if err := sourceTx.Commit(); err != nil {
		return nil, fmt.Errorf("take the file out of use: %w; the copy will go stale, so do not use it", err)
	}
	return moved, nil
}

// initialRows returns how many rows each table has in a new database.
func initialRows(ctx context.Context) (map[string]int64, error) {
	dir, err := os.MkdirTemp("", "certloop-move")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	fresh, err := Open(ctx, filepath.Join(dir, "db"))
	if err != nil {
		return nil, err
	}
	defer fresh.Close()
	tx, err := fresh.writer.db.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	defer tx.Rollback()
	tables, err := queryStrings(ctx, tx, selectTables)
	if err != nil {
		return nil, err
	}
	initial := map[string]int64{}
	for _, table := range tables {
		if initial[table], err = countRows(ctx, tx, table); err != nil {
			return nil, err
		}
	}
	return initial, nil
}

// clearTarget locks the tables, and deletes the rows that a new database starts with. It refuses to delete more.
func clearTarget(ctx context.Context, tx *sql.Tx, tables []string, initial map[string]int64) error {
	for _, table := range slices.Backward(tables) {
		allowed, known := initial[table]
		if !known {
			return fmt.Errorf("the table %s is unknown to this certloop-server: use the newest release that has opened the file", table)
		}
		if _, err := tx.ExecContext(ctx, `LOCK TABLE `+quoteName(table)+` IN ACCESS EXCLUSIVE MODE`); err != nil {
			return err
		}
		rows, err := countRows(ctx, tx, table)
		if err != nil {
			return err
		}
		if rows > allowed {
			return fmt.Errorf("the PostgreSQL database has been used: its table %s has %d rows; create an empty database", table, rows)
		}
		if _, err := tx.ExecContext(ctx, `DELETE FROM `+quoteName(table)); err != nil {
			return err
		}
	}
	return nil
}

// UndoMove puts the SQLite file at path back in use, as it was when it moved.
func UndoMove(ctx context.Context, path string) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if _, err := os.Stat(path); err != nil {
		return err
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	file, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path}).String()+"?_pragma=busy_timeout(10000)&_txlock=immediate")
	if err != nil {
		return err
	}
	defer file.Close()
	if err := refuseMoved(ctx, file); !errors.Is(err, ErrMoved) {
		return cmp.Or(err, errors.New("it has not been moved"))
	}
	tx, err := file.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	tables, err := queryStrings(ctx, tx, selectTables)
	if err != nil {
		return err
	}
	for _, table := range tables {
		if original, moved := strings.CutPrefix(table, movedPrefix); moved {
			if err := renameTable(ctx, tx, table, original); err != nil {
				return err
			}
		}
	}
	return tx.Commit()
}

// refuseMoved returns ErrMoved if Move has taken an SQLite file out of use.
func refuseMoved(ctx context.Context, file *sql.DB) error {
	var moved bool
	err := file.QueryRowContext(ctx, `SELECT count(*) FROM sqlite_schema WHERE name = $1`, movedPrefix+"installations").Scan(&moved)
	if err == nil && moved {
		return fmt.Errorf("%w: name the new database in the configuration", ErrMoved)
	}
	return err
}

func renameTable(ctx context.Context, tx *sql.Tx, from, to string) error {
	_, err := tx.ExecContext(ctx, `ALTER TABLE `+quoteName(from)+` RENAME TO `+quoteName(to))
	return err
}

func countRows(ctx context.Context, tx *sql.Tx, table string) (rows int64, err error) {
	err = tx.QueryRowContext(ctx, `SELECT count(*) FROM `+quoteName(table)).Scan(&rows)
	return rows, err
}
