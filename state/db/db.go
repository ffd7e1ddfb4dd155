// Package db is the server's SQL store, on SQLite or PostgreSQL. A write that returns nil is durable.
// After an error it may or may not have happened, and every write is safe to repeat.
// Secrets and enrolment codes are stored only as SHA-256.
package db

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"
)

const (
	openTimeout  = time.Minute
	closeTimeout = 2 * time.Second
	queryTimeout = 30 * time.Second
)

// ErrNotFound means that no row has the given id or credential.
var ErrNotFound = errors.New("not found")

// Store is an open database. It is safe for concurrent use.
type Store struct {
	reader, writer *pool
	postgres       string // the connection URL; empty for SQLite

	// For SQLite only.
	path string
	file fs.FileInfo // that was opened

	// For PostgreSQL only.
	connector    *connector
	settings     string // statements for the start of a transaction
	stopWatchdog func()

	writes  *group[operation]
	lookups *group[secretLookup]
	fleet   *Fleet
}

// IsPostgres reports whether location is a PostgreSQL URL rather than the path of an SQLite file.
func IsPostgres(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// Open creates or migrates the database at location. One from a newer version is refused untouched.
func Open(ctx context.Context, location string) (*Store, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	s := new(Store)
	s.writes = newGroup(s.commit)
	s.lookups = newGroup(s.lookUpSecrets)
	s.fleet = newFleet(s)
	open, name := s.openSQLite, location
	if IsPostgres(location) {
		open, name = s.openPostgres, "on PostgreSQL" // the URL may hold a password
	}
	if err := open(ctx, location); err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("open the database %s: %w", name, err)
	}
	return s, nil
}

// Close closes the connections.
func (s *Store) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_ = s.fleet.storePublishes(ctx) // a crash would lose these notes too
	if s.stopWatchdog != nil {
		s.stopWatchdog()
	}
	var errs []error
	for _, p := range []*pool{s.reader, s.writer} {
		if p != nil {
			errs = append(errs, p.db.Close())
		}
	}
	return errors.Join(errs...)
}

// Ping fails unless the database answers.
func (s *Store) Ping(ctx context.Context) error {
	_, err := s.Head(ctx)
	return err
}
