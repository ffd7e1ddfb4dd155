package db

import (
	"context"
	"database/sql"
	"time"
)

// The row without a receiver has the latest revision. One statement reads at one moment, so no lease is older than that.
const selectLeases = `SELECT '', '', 0, 0, (SELECT max(revision) FROM changes)
	UNION ALL SELECT receiver, '', duration, stamp, holds FROM leases
	UNION ALL SELECT receiver, instance, duration, stamp, holds FROM instance_leases`

// NoteLease stores l in place of any with the same receiver, instance and duration.
// A lease with an instance is also stored without it, for senders that know of no instances.
func (s *Store) NoteLease(ctx context.Context, l Lease) error {
	return s.aside(ctx, func(ctx context.Context, s session) error {
		_, err := s.exec(ctx, `INSERT INTO leases (receiver, duration, stamp, holds) VALUES ($1, $2, $3, $4)
			ON CONFLICT (receiver, duration) DO UPDATE SET stamp = excluded.stamp, holds = excluded.holds`,
			l.Receiver, l.Duration.Milliseconds(), l.Stamp, l.Holds)
		if err != nil || l.Instance == "" {
			return err
		}
		_, err = s.exec(ctx, `INSERT INTO instance_leases (receiver, instance, duration, stamp, holds) VALUES ($1, $2, $3, $4, $5)
			ON CONFLICT (receiver, instance, duration) DO UPDATE SET stamp = excluded.stamp, holds = excluded.holds`,
			l.Receiver, l.Instance, l.Duration.Milliseconds(), l.Stamp, l.Holds)
		return err
	})
}

// Leases returns the latest revision, and the leases as they are no earlier than that.
func (s *Store) Leases(ctx context.Context) (revision int64, leases []Lease, err error) {
	rows, err := all(ctx, s.read(), func(rows *sql.Rows, l *Lease) error {
		var holds sql.NullInt64
		err := rows.Scan(&l.Receiver, &l.Instance, &l.Duration, &l.Stamp, &holds)
		l.Duration *= time.Millisecond
		l.Holds = holds.Int64
		return err
	}, selectLeases)
	if err != nil {
		return 0, nil, err
	}
	for _, l := range rows {
		if l.Receiver == "" && l.Duration == 0 {
			revision = l.Holds
		} else {
			leases = append(leases, l)
		}
	}
	if revision == 0 {
		return 0, nil, errIncomplete
	}
	return revision, leases, nil
}

// DropLease deletes l, unless its stamp has changed.
func (s *Store) DropLease(ctx context.Context, l Lease) error {
	if l.Instance != "" {
		return s.writeAside(ctx, `DELETE FROM instance_leases WHERE receiver = $1 AND instance = $2 AND duration = $3 AND stamp = $4`,
			l.Receiver, l.Instance, l.Duration.Milliseconds(), l.Stamp)
	}
	return s.writeAside(ctx, `DELETE FROM leases WHERE receiver = $1 AND duration = $2 AND stamp = $3`,
		l.Receiver, l.Duration.Milliseconds(), l.Stamp)
}

// DropLeasesOf deletes the leases of a name server that has stopped for good, so that nobody waits for them.
func (s *Store) DropLeasesOf(ctx context.Context, receiver string) error {
	return s.aside(ctx, func(ctx context.Context, s session) error {
		if _, err := s.exec(ctx, `DELETE FROM leases WHERE receiver = $1`, receiver); err != nil {
			return err
		}
		_, err := s.exec(ctx, `DELETE FROM instance_leases WHERE receiver = $1`, receiver)
		return err
	})
}
