package db

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/certloop/certloop/internal/wait"
)

const (
	postgresReaders = 8

	// Writers take turns on this lock, so revisions commit in their order, which a sequence would not give.
	lockHistory = `SELECT pg_advisory_xact_lock(7162255391730134896)`
	notify      = `NOTIFY certloop`
	listen      = `LISTEN certloop`
)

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
		config.ConnectTimeout = 5 * time.Second
	}
	// A node that is paused or cut off while it holds the writers' lock must not hold up the others.
	if _, set := config.RuntimeParams["idle_in_transaction_session_timeout"]; !set {
		config.RuntimeParams["idle_in_transaction_session_timeout"] = "3000"
	}
	return config, nil
}

func (s *Store) openPostgres(ctx context.Context, location string) error {
	config, err := postgresConfig(location)
	if err != nil {
		return err
	}
	s.postgres = location
	s.reader, s.writer = newPool(stdlib.OpenDB(*config), postgresReaders), newPool(stdlib.OpenDB(*config), 2)
	return s.migrate(ctx, migrations)
}

// Watch calls changed when any process has changed a record, until ctx ends. It is a hint: notifications
// can be lost, and SQLite has none, so the caller must also poll.
func (s *Store) Watch(ctx context.Context, changed func()) {
	for s.postgres != "" {
		s.listen(ctx, changed)
		if wait.For(ctx, time.Second) != nil {
			return
		}
	}
}

func (s *Store) listen(ctx context.Context, changed func()) {
	config, err := postgresConfig(s.postgres)
	if err != nil {
		return
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return
	}
	defer conn.Close(ctx)
	for ctx.Err() == nil {
		// Saying it again now and then also finds out whether the connection has died in silence.
		timed, cancel := context.WithTimeout(ctx, queryTimeout)
		_, err := conn.Exec(timed, listen)
		for err == nil {
			changed()
			_, err = conn.WaitForNotification(timed)
		}
		cancel()
		if conn.IsClosed() || !errors.Is(err, context.DeadlineExceeded) {
			return
		}
	}
}
