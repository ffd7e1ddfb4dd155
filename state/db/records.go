package db

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"
)

// ErrDisabled means that the installation has been disabled or deleted.
var ErrDisabled = errors.New("the installation is disabled")

const (
	sweepBatch  = 2000
	keptChanges = 200_000 // a name server further behind gets a snapshot

	returning     = ` RETURNING type, name, value`
	selectEnabled = `SELECT 1 FROM installations WHERE id = $1 AND NOT disabled`
	deleteToken   = `DELETE FROM records WHERE installation = $1 AND type = 'TXT' AND value = $2` + returning
)

// checkEnabled refuses an installation that is disabled or unknown.
func (b *batch) checkEnabled(ctx context.Context, installation string) (refusal, err error) {
	_, err = one(ctx, b.session, scanInt, selectEnabled, installation)
	if errors.Is(err, ErrNotFound) {
		return ErrDisabled, nil
	}
	return nil, err
}

// DeleteToken deletes a value from all of an installation's names. It is no error if there is none.
func (s *Store) DeleteToken(ctx context.Context, installation, value string) error {
	return s.write(ctx, func(ctx context.Context, b *batch) error {
		_, err := b.deleteRecords(ctx, deleteToken, installation, value)
		return err
	})
}

// SetAddresses replaces the installation's A and AAAA records with these, at name.
func (s *Store) SetAddresses(ctx context.Context, installation, name string, addresses []netip.Addr) error {
	var rows []row
	for _, a := range addresses {
		r := row{Record: Record{Name: name, Type: "AAAA", Value: a.Unmap().String()}, installation: installation}
		if a.Unmap().Is4() {
			r.Type = "A"
		}
		if !slices.Contains(rows, r) {
			rows = append(rows, r)
		}
	}
	return s.write(ctx, func(ctx context.Context, b *batch) error {
		refusal, err := b.checkEnabled(ctx, installation)
		if err != nil {
			return err
		}
		if refusal != nil {
			return verdict{refusal}
		}
		if _, err := b.deleteRecords(ctx, `DELETE FROM records WHERE installation = $1 AND type <> 'TXT'`+returning, installation); err != nil {
			return err
		}
		return b.insertRows(ctx, rows)
	})
}

// Now returns the time by the database's clock, which decides when tokens and codes expire.
func (s *Store) Now(ctx context.Context) (time.Time, error) {
	if s.postgres == "" {
		return time.Now(), nil
	}
	now, err := one(ctx, s.read(), scanInt, `SELECT `+postgresNow)
	return time.UnixMilli(now), err
}

// Sweep deletes the tokens that have expired by now, and returns how many. It also trims the history.
// Where several machines share the database, now should come from Now.
func (s *Store) Sweep(ctx context.Context, now time.Time) (int, error) {
	for total := 0; ; {
		var n int
		err := s.write(ctx, func(ctx context.Context, b *batch) (err error) {
			n, err = b.sweep(ctx, now)
			return err
		})
		if err != nil {
			return total, err
		}
		total += n
		if n < sweepBatch {
			return total, nil
		}
	}
}

func (b *batch) sweep(ctx context.Context, now time.Time) (int, error) {
	n, err := b.deleteRecords(ctx, `DELETE FROM records WHERE (installation, type, name, value) IN
		(SELECT installation, type, name, value FROM records WHERE expires <= $1 LIMIT $2)`+returning, now.UnixMilli(), sweepBatch)
	if err != nil {
		return 0, err
	}
	if _, err := b.exec(ctx, `DELETE FROM changes WHERE revision < (SELECT max(revision) FROM changes) - $1`, keptChanges); err != nil {
		return 0, err
	}
	_, err = b.exec(ctx, `DELETE FROM installations WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM records WHERE installation = $1)`, orphansID)
	return n, err
}
