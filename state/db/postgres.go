package db

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/certloop/certloop/internal/wait"
)

const (
	postgresReaders = 4
	// In session mode PgBouncer has 20 sessions by default, which two APIs, two senders and a command must share.
	pooledReaders = 3

	// Writers take turns on this lock, so revisions commit in their order, which a sequence would not give.
	// A writer gives way to a restore before PostgreSQL would see a deadlock, and perhaps end the restore.
	lockHistory = `SELECT pg_advisory_xact_lock(7162255391730134896); SET LOCAL lock_timeout = 900`
	notify      = `NOTIFY certloop`
	listen      = `LISTEN certloop`

	// Writers look rows up by key. A plan that was made while a table was small must still use the index in a burst.
	planByIndex = `SET LOCAL enable_seqscan = off; SET LOCAL jit = off; SET LOCAL plan_cache_mode = force_generic_plan; `

	// pg_restore creates a table's primary key only after it has loaded the rows.
	isComplete = `(SELECT count(*) = 8 + num_nonnulls(` + addedTables + `) FROM pg_index
		WHERE indisprimary AND indrelid IN (` + firstTables + `, ` + addedTables + `))`
	// This is the same test for a database that need not have any table yet.
	isBeingRestored = `(SELECT count(*) < num_nonnulls(` + allTables + `) FROM pg_index WHERE indisprimary AND indrelid IN (` + allTables + `))`

	allTables   = firstTables + `, ` + addedTables + `, to_regclass('goose_db_version'), to_regclass('additions')`
	firstTables = `to_regclass('changes'), to_regclass('records'), to_regclass('installations'), to_regclass('codes'),
		to_regclass('leases'), to_regclass('cursors'), to_regclass('revocations'), to_regclass('editions')`
	// A backup by the first release has none of these.
	addedTables = `to_regclass('issued'), to_regclass('service'), to_regclass('instance_leases'), to_regclass('rewinds'), to_regclass('problems'),
		to_regclass('fleet'), to_regclass('fleet_tags'), to_regclass('fleet_counts'), to_regclass('fleet_history'),
		to_regclass('fleet_codes'), to_regclass('fleet_spending'), to_regclass('admin_tokens'), to_regclass('admin_sessions')`

	postgresNow = `CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)`

	idleTimeoutSetting = "idle_in_transaction_session_timeout"
)

// PostgreSQL's error codes.
const (
	codeUnsupported       = "0A000"
	codeNotAllowed        = "42501"
	codeUndefinedFunction = "42883"
	codeUndefinedTable    = "42P01"
)

var errIncomplete = errors.New("a table lacks its primary key: a restore is under way, or has failed")

// CheckPostgres fails unless location is a usable PostgreSQL URL. Its error does not quote it.
func CheckPostgres(location string) error {
	_, err := postgresConfig(location)
	return err
}

func postgresConfig(location string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(location)
	if err != nil {
		return nil, errors.New("expected a URL such as postgres://user:password@host/database")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = silenceLimit
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	return config, nil
}

func (s *Store) openPostgres(ctx context.Context, location string) error {
	config, err := postgresConfig(location)
	if err != nil {
		return err
	}
	s.postgres = location
	s.settings = transactionSettings(config.RuntimeParams[idleTimeoutSetting])
	delete(config.RuntimeParams, idleTimeoutSetting) // PgBouncer would refuse the connection
	s.connector = newConnector(config)
	s.reader = s.connector.newPool(postgresReaders)
	s.writer = s.connector.newPool(1)
	if err := s.reader.db.PingContext(ctx); err != nil {
		return err
	}
	if s.connector.pooled.Load() {
		s.reader.db.SetMaxOpenConns(pooledReaders)
		s.reader.db.SetConnMaxIdleTime(pingInterval)
		s.writer.db.SetConnMaxIdleTime(pingInterval)
	}
	s.stopWatchdog = wait.Spawn(s.connector.watchdog)
	return s.migrate(ctx, migrations)
}

// transactionSettings returns the statements that make a transaction independent of an administrator's defaults.
// They last only for the transaction, because a pooler may hand its session to somebody else.
func transactionSettings(idleTimeout string) string {
	// A node that is paused or cut off while it holds the writers' lock must not hold up the others.
	if idleTimeout == "" {
		idleTimeout = "3s"
	}
	return `SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0; ` +
		fmt.Sprintf(`SET LOCAL %s = '%s'; `, idleTimeoutSetting, strings.ReplaceAll(idleTimeout, `'`, `''`))
}

// beginWrite starts a transaction whose commit is durable. On PostgreSQL it then runs first, in the same round trip.
func (s *Store) beginWrite(ctx context.Context, p *pool, first string) (*sql.Tx, error) {
	if s.postgres == "" {
		return p.db.BeginTx(ctx, nil)
	}
	// At this level a statement sees what was committed while its transaction waited for a lock.
	tx, err := p.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	if err != nil {
		return nil, err
	}
	const commitDurably = `SELECT set_config('synchronous_commit', 'on', TRUE) WHERE current_setting('synchronous_commit') = 'off'; `
	_, err = tx.ExecContext(ctx, `SET TRANSACTION READ WRITE; `+s.settings+commitDurably+first)
	if err != nil {
		_ = tx.Rollback()
		return nil, err
	}
	return tx, nil
}

// checkComplete fails while pg_restore is at work: a table is then empty although the database has rows for it.
func checkComplete(ctx context.Context, s session) error {
	if !s.postgres {
		return nil
	}
	complete, err := one(ctx, s, scanBool, `SELECT `+isComplete)
	if err == nil && !complete {
		return errIncomplete
	}
	return err
}

// checkNoRestore keeps a migration from making tables and rows that a restore is about to make, and so failing that.
func checkNoRestore(ctx context.Context, s session) error {
	if !s.postgres {
		return nil
	}
	restoring, err := one(ctx, s, scanBool, `SELECT `+isBeingRestored)
	if err == nil && restoring {
		return errIncomplete
	}
	return err
}

func hasCode(err error, codes ...string) bool {
	e, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.Contains(codes, e.Code)
}

// Watch calls changed when any process has changed a record, until ctx ends. It is a hint, so the caller must also poll:
// notifications can be lost, there are none on SQLite or through a pooler, and Publish sends none.
func (s *Store) Watch(ctx context.Context, changed func()) {
	for s.postgres != "" {
		// A pooler would leave LISTEN on in a session that it gives to others.
		if !s.connector.pooled.Load() {
			s.listen(ctx, changed)
		}
		if wait.For(ctx, time.Second) != nil {
			return
		}
	}
}

// listen returns when its connection ends. If that dies in silence, the watchdog ends it.
func (s *Store) listen(ctx context.Context, changed func()) {
	conn, err := s.connector.connect(ctx)
	if err != nil {
		return
	}
	defer hangUp(conn)
	_, err = conn.Exec(ctx, listen)
	for err == nil {
		changed()
		_, err = conn.WaitForNotification(ctx)
	}
}
