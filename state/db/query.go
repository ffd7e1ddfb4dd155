package db

import (
	"context"
	"database/sql"
)

// pool is a set of connections, with the statements of the hot paths prepared.
type pool struct {
	db       *sql.DB
	prepared map[string]*sql.Stmt
	postgres bool
}

func newPool(db *sql.DB, size int) *pool {
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	return &pool{db: db, prepared: map[string]*sql.Stmt{}}
}

func (p *pool) prepare(ctx context.Context, queries []string) (err error) {
	for _, q := range queries {
		if p.prepared[q], err = p.db.PrepareContext(ctx, q); err != nil {
			return err
		}
	}
	return nil
}

// session runs statements on a pool, inside tx if that is set.
// Its variadic arguments are database/sql's, which has no narrower type for them.
type session struct {
	*pool
	tx *sql.Tx
}

func (s *Store) read() session { return session{pool: s.reader} }

// consistently runs reads that all see the database at one moment.
func (s *Store) consistently(ctx context.Context, read func(session) error) error {
	opts := &sql.TxOptions{ReadOnly: true}
	if s.postgres != "" {
		opts.Isolation = sql.LevelRepeatableRead
	}
	tx, err := s.reader.db.BeginTx(ctx, opts)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if s.postgres != "" {
		// A table that is truncated and refilled looks empty to a transaction that began before. The locks keep that
		// from happening, since they come before the first query, which fixes the moment.
		const lock = `SET LOCAL idle_in_transaction_session_timeout = '30s'; SET LOCAL lock_timeout = 900;
			LOCK TABLE installations, records, changes, revocations, editions IN ACCESS SHARE MODE`
		if _, err := tx.ExecContext(ctx, s.settings+lock); err != nil {
			return err
		}
	}
	if err := checkComplete(ctx, session{s.reader, tx}); err != nil {
		return err
	}
	return read(session{s.reader, tx})
}

func (s session) statement(ctx context.Context, query string) *sql.Stmt {
	stmt := s.prepared[query]
	if stmt != nil && s.tx != nil {
		return s.tx.StmtContext(ctx, stmt)
	}
	return stmt
}

// unwatched is for a prepared statement in a transaction. These are SQLite's, touch few rows, and wait for no lock;
// the transaction has the deadline. The driver would watch ctx with a goroutine, which costs as much as the statement.
func unwatched(ctx context.Context) context.Context {
	if ctx.Err() != nil {
		return ctx
	}
	return context.WithoutCancel(ctx)
}

// exec returns the number of rows that the statement touched. It needs a transaction.
func (s session) exec(ctx context.Context, query string, args ...any) (int64, error) {
	var result sql.Result
	var err error
	if stmt := s.statement(ctx, query); stmt != nil {
		result, err = stmt.ExecContext(unwatched(ctx), args...)
	} else {
		result, err = s.tx.ExecContext(ctx, query, args...)
	}
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// scanner reads one row.
type scanner[T comparable] func(*sql.Rows, *T) error

// all returns every row of a query.
func all[T comparable](ctx context.Context, s session, scan scanner[T], query string, args ...any) (found []T, err error) {
	err = each(ctx, s, scan, func(row T) { found = append(found, row) }, query, args...)
	// Halfway through a restore, "none" would turn a device away, or call a revoked certificate good.
	if err == nil && len(found) == 0 && s.tx == nil {
		err = checkComplete(ctx, s)
	}
	if err != nil {
		return nil, err
	}
	return found, nil
}

// each calls visit with every row of a query.
func each[T comparable](ctx context.Context, s session, scan scanner[T], visit func(T), query string, args ...any) (err error) {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, queryTimeout)
		defer cancel()
	}
	var rows *sql.Rows
	switch stmt := s.statement(ctx, query); {
	case stmt != nil && s.tx != nil:
		rows, err = stmt.QueryContext(unwatched(ctx), args...)
	case stmt != nil:
		rows, err = stmt.QueryContext(ctx, args...)
	case s.tx != nil:
		rows, err = s.tx.QueryContext(ctx, query, args...)
	default:
		rows, err = s.db.QueryContext(ctx, query, args...)
	}
	if err != nil {
		return err
	}
	defer rows.Close()
	var row, zero T
	for rows.Next() {
		row = zero
		if err := scan(rows, &row); err != nil {
			return err
		}
		visit(row)
	}
	return rows.Err()
}

// one returns the first row of a query, or ErrNotFound.
func one[T comparable](ctx context.Context, s session, scan scanner[T], query string, args ...any) (row T, err error) {
	found, err := all(ctx, s, scan, query, args...)
	if err != nil {
		return row, err
	}
	if len(found) == 0 {
		return row, ErrNotFound
	}
	return found[0], nil
}

func scanInt(rows *sql.Rows, n *int64) error { return rows.Scan(n) }

func scanBool(rows *sql.Rows, b *bool) error { return rows.Scan(b) }

// verdict marks an operation's own "no", given before it changed anything. Other errors fail its whole batch.
type verdict struct{ error }

// touched turns a statement that matched no row into the verdict ErrNotFound.
func touched(n int64, err error) error {
	if err == nil && n == 0 {
		return verdict{ErrNotFound}
	}
	return err
}
