package db

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
	_ "modernc.org/sqlite" // the driver

	"github.com/certloop/certloop/internal/durable"
)

const sqliteReaders = 4

func (s *Store) openSQLite(ctx context.Context, path string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	if err := durable.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	// A command and the server may both be the first to open it.
	lock := flock.New(path+".lock", flock.SetPermissions(0o600))
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); err != nil {
		return fmt.Errorf("lock it: %w", err)
	}
	defer lock.Close()
	// SQLite would make the file readable by all; its journals take the mode of this one.
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		if err := createSQLite(path, lock.Path()); err != nil {
			return err
		}
	}
	s.path = path
	if s.file, err = os.Stat(path); err != nil {
		return err
	}
	dsn := (&url.URL{Scheme: "file", Path: path}).String() + "?_pragma=busy_timeout(10000)&_pragma=foreign_keys(1)"
	if s.writer, err = sqlitePool(dsn+"&_pragma=synchronous(FULL)&_pragma=cache_size(-16000)&_txlock=immediate", 1); err != nil {
		return err
	}
	if err := refuseMoved(ctx, s.writer.db); err != nil {
		return err
	}
	if err := s.migrate(ctx, migrations); err != nil {
		return err
	}
	if _, err := s.writer.db.ExecContext(ctx, `PRAGMA journal_mode = WAL`); err != nil {
		return err
	}
	s.reader, err = sqlitePool(dsn+"&_pragma=query_only(1)", sqliteReaders)
	if err != nil {
		return err
	}
	// The PostgreSQL driver keeps prepared statements by itself.
	hotReads := []string{selectHead, selectChanges, selectLeases, selectBySecrets, selectByLogin, selectRevocation, selectEdition}
	hotWrites := []string{selectLatest, insertChange, selectTally, renewToken, insertRecord, deleteToken, deleteOldest, insertInstallation, insertRevocation}
	return errors.Join(s.reader.prepare(ctx, hotReads), s.writer.prepare(ctx, hotWrites), s.prepareFleet(ctx))
}

// checkSameFile fails if the SQLite file is no longer the one that was opened. Open connections would go on
// with the old file, and never see what other processes write to the new one.
func (s *Store) checkSameFile() error {
	if s.file == nil {
		return nil
	}
	now, err := os.Stat(s.path)
	if errors.Is(err, os.ErrNotExist) || err == nil && !os.SameFile(s.file, now) {
		return fmt.Errorf("the database %s was removed or replaced while it was open: restart certloop-server", s.path)
	}
	return nil
}

// createSQLite makes an empty database. What root creates goes to the folder's owner, since an operator's
// command may come before the first start of a service that runs as that user.
func createSQLite(path, lock string) error {
	if os.Geteuid() != 0 {
		return durable.WriteFile(path, nil, 0o600)
	}
	uid, gid := durable.OwnerOf(os.Stat(filepath.Dir(path)))
	if err := os.Lchown(lock, uid, gid); err != nil {
		return err
	}
	return durable.WriteOwned(path, nil, 0o600, &durable.Owner{UID: uid, GID: gid})
}

func sqlitePool(dsn string, size int) (*pool, error) {
	db, err := sql.Open("sqlite", dsn)
	if err != nil {
		return nil, err
	}
	return newPool(db, size), nil
}
