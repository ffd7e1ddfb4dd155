package db

import (
	"context"
	"database/sql"
	"errors"
	"time"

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
	selectLeases  = `SELECT receiver, duration, stamp, holds FROM leases`
)

func scanRecord(rows *sql.Rows, r *Record) error { return rows.Scan(&r.Type, &r.Name, &r.Value) }

func scanPosition(rows *sql.Rows, p *Position) error { return rows.Scan(&p.Revision, &p.Stamp) }

func head(ctx context.Context, s session) (Position, error) {
	return one(ctx, s, scanPosition, selectHead)
}

// Snapshot returns all records as of one position.
func (s *Store) Snapshot(ctx context.Context) (records []Record, at Position, err error) {
	err = s.consistently(ctx, func(s session) error {
		if at, err = head(ctx, s); err == nil {
			records, err = all(ctx, s, scanRecord, `SELECT type, name, value FROM records`)
		}
		return err
	})
	return records, at, err
}

// Changes returns up to limit changes that follow a position. If that is not in the history, known is false.
func (s *Store) Changes(ctx context.Context, after Position, limit int) (changes []Change, known bool, err error) {
	changes, err = all(ctx, s.read(), func(rows *sql.Rows, c *Change) error {
		return rows.Scan(&c.Revision, &c.Stamp, &c.Type, &c.Name, &c.Value, &c.Deleted)
	}, selectChanges, after.Revision, after.Revision+int64(limit))
	if err != nil || len(changes) == 0 || changes[0].Position != after {
		return nil, false, err
	}
	return changes[1:], true, nil
}

// NoteLease stores l in place of any with the same receiver and duration.
func (s *Store) NoteLease(ctx context.Context, l Lease) error {
	return s.writeAside(ctx, `INSERT INTO leases (receiver, duration, stamp, holds) VALUES ($1, $2, $3, $4)
		ON CONFLICT (receiver, duration) DO UPDATE SET stamp = excluded.stamp, holds = excluded.holds`,
		l.Receiver, l.Duration.Milliseconds(), l.Stamp, l.Holds)
}

// Leases returns the latest revision, and the leases as they are no earlier than that.
func (s *Store) Leases(ctx context.Context) (int64, []Lease, error) {
	at, err := head(ctx, s.read())
	if err != nil {
		return 0, nil, err
	}
	leases, err := all(ctx, s.read(), func(rows *sql.Rows, l *Lease) error {
		err := rows.Scan(&l.Receiver, &l.Duration, &l.Stamp, &l.Holds)
		l.Duration *= time.Millisecond
		return err
	}, selectLeases)
	return at.Revision, leases, err
}

// DropLease deletes l, unless its stamp has changed.
func (s *Store) DropLease(ctx context.Context, l Lease) error {
	return s.writeAside(ctx, `DELETE FROM leases WHERE receiver = $1 AND duration = $2 AND stamp = $3`,
		l.Receiver, l.Duration.Milliseconds(), l.Stamp)
}

// DropLeasesOf deletes the leases of a name server that has stopped for good, so that nobody waits for them.
func (s *Store) DropLeasesOf(ctx context.Context, receiver string) error {
	return s.writeAside(ctx, `DELETE FROM leases WHERE receiver = $1`, receiver)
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

// writeAside runs one statement that leaves the history alone. On PostgreSQL it does not wait for the
// writers' lock, so leases are renewed even while a stalled node holds that.
func (s *Store) writeAside(ctx context.Context, statement string, args ...any) error {
	if s.postgres != "" {
		ctx, cancel := context.WithTimeout(ctx, queryTimeout)
		defer cancel()
		_, err := s.reader.db.ExecContext(ctx, statement, args...)
		return err
	}
	return s.write(ctx, func(ctx context.Context, b *batch) error {
		_, err := b.exec(ctx, statement, args...)
		return err
	})
}
