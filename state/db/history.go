package db

import (
	"context"
	"database/sql"
	"errors"

	"github.com/certloop/certloop/state/model"
)

type (
	// Record is one DNS record of an installation.
	Record = model.Record
	// Position is a point in the database's history.
	Position = model.Position
	// Change adds or deletes a record.
	Change = model.Change
	// Lease is a sender's note that it lets a name server answer.
	Lease = model.Lease
)

const (
	selectHead    = `SELECT revision, stamp FROM changes ORDER BY revision DESC LIMIT 1`
	selectChanges = `SELECT revision, stamp, type, name, value, deleted FROM changes WHERE revision >= $1 AND revision <= $2 ORDER BY revision`
)

func scanRecord(rows *sql.Rows, r *Record) error { return rows.Scan(&r.Type, &r.Name, &r.Value) }

func scanPosition(rows *sql.Rows, p *Position) error { return rows.Scan(&p.Revision, &p.Stamp) }

func head(ctx context.Context, s session) (Position, error) {
	at, err := one(ctx, s, scanPosition, selectHead)
	if errors.Is(err, ErrNotFound) {
		return at, errIncomplete
	}
	return at, err
}

// Head returns the latest position of the history.
func (s *Store) Head(ctx context.Context) (Position, error) { return head(ctx, s.read()) }

// Snapshot returns all records as of one position.
func (s *Store) Snapshot(ctx context.Context) (records []Record, at Position, err error) {
	at, err = s.eachRecord(ctx, func(r Record) { records = append(records, r) })
	return records, at, err
}

// Digest sums up all records as of one position.
func (s *Store) Digest(ctx context.Context) (sum model.Digest, at Position, err error) {
	at, err = s.eachRecord(ctx, func(r Record) { sum += r.Digest() })
	return sum, at, err
}

func (s *Store) eachRecord(ctx context.Context, visit func(Record)) (at Position, err error) {
	err = s.consistently(ctx, func(s session) error {
		at, err = head(ctx, s)
		if err != nil {
			return err
		}
		return each(ctx, s, scanRecord, visit, `SELECT type, name, value FROM records`)
	})
	return at, err
}

// Changes returns up to limit changes that follow a position. If that is not in the history, known is false.
func (s *Store) Changes(ctx context.Context, after Position, limit int) (changes []Change, known bool, err error) {
	changes, err = all(ctx, s.read(), scanChange, selectChanges, after.Revision, after.Revision+int64(limit))
	if err != nil || len(changes) == 0 || changes[0].Position != after {
		return nil, false, err
	}
	return changes[1:], true, nil
}

// Cursor returns the position up to which other people's DNS has been updated, or the zero position.
func (s *Store) Cursor(ctx context.Context, mirror string) (Position, error) {
	at, err := one(ctx, s.read(), scanPosition, `SELECT revision, stamp FROM cursors WHERE mirror = $1`, mirror)
	if errors.Is(err, ErrNotFound) {
		return Position{}, nil
	}
	return at, err
}

// SetCursor stores that position.
func (s *Store) SetCursor(ctx context.Context, mirror string, at Position) error {
	return s.writeAside(ctx, `INSERT INTO cursors (mirror, revision, stamp) VALUES ($1, $2, $3)
		ON CONFLICT (mirror) DO UPDATE SET revision = excluded.revision, stamp = excluded.stamp`, mirror, at.Revision, at.Stamp)
}

// aside runs a transaction that leaves the history alone. On PostgreSQL it does not wait for the
// writers' lock, so leases are renewed even while a stalled node holds that.
func (s *Store) aside(ctx context.Context, do func(context.Context, session) error) error {
	if s.postgres == "" {
		return s.write(ctx, func(ctx context.Context, b *batch) error { return do(ctx, b.session) })
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	tx, err := s.beginWrite(ctx, s.reader, "")
	if err != nil {
		return err
	}
	defer tx.Rollback()
	// A row that is written into a table before pg_restore fills it could make the restore fail.
	if err := checkComplete(ctx, session{s.reader, tx}); err != nil {
		return err
	}
	if err := do(ctx, session{s.reader, tx}); err != nil {
		return err
	}
	return tx.Commit()
}

// writeAside is aside for one statement.
func (s *Store) writeAside(ctx context.Context, statement string, args ...any) error {
	return s.aside(ctx, func(ctx context.Context, s session) error {
		_, err := s.exec(ctx, statement, args...)
		return err
	})
}
