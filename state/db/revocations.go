package db

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state/model"
)

type (
	// Revocation is one revoked certificate.
	Revocation = model.Revocation
	// Edition is a state of one issuer's revocations.
	Edition = model.Edition
)

const (
	maxSkew = time.Minute // between nodes' clocks

	selectRevocations = `SELECT serial, revoked_at, reason, invalid_at, comment FROM revocations WHERE issuer = $1`
	selectRevocation  = selectRevocations + ` AND serial = $2`
	selectEdition     = `SELECT number, since FROM editions WHERE issuer = $1`

	// A hold gives way to any other reason, and any reason to keyCompromise. The first time stands.
	// An invalidity date gives way to an earlier one.
	graver           = `revocations.reason <> excluded.reason AND (revocations.reason = 6 OR excluded.reason = 1)`
	insertRevocation = `INSERT INTO revocations (issuer, serial, revoked_at, reason, invalid_at, comment) VALUES ($1, $2, $3, $4, $5, $6)
		ON CONFLICT (issuer, serial) DO UPDATE SET comment = excluded.comment,
			reason = CASE WHEN ` + graver + ` THEN excluded.reason ELSE revocations.reason END,
			invalid_at = CASE WHEN revocations.invalid_at <> 0 AND excluded.invalid_at <> 0 AND revocations.invalid_at < excluded.invalid_at
				THEN revocations.invalid_at ELSE excluded.invalid_at END
		WHERE ` + graver + ` OR excluded.invalid_at <> 0 AND excluded.invalid_at < revocations.invalid_at`
)

// Revocations is the store of a signing responder: an authority.Store and an authority.Inventory.
type Revocations struct{ s *Store }

// Revocations returns the database's part that holds revocations.
func (s *Store) Revocations() Revocations { return Revocations{s} }

func scanRevocation(rows *sql.Rows, r *Revocation) error {
	var serial string
	var at, invalidAt int64
	err := rows.Scan(&serial, &at, &r.Reason, &invalidAt, &r.Comment)
	if err != nil {
		return err
	}
	r.At = time.UnixMilli(at).UTC()
	if invalidAt != 0 {
		r.InvalidAt = time.UnixMilli(invalidAt).UTC()
	}
	r.Serial, err = parseStoredSerial(serial)
	return err
}

func parseStoredSerial(s string) (*big.Int, error) {
	serial, ok := new(big.Int).SetString(s, 16)
	if !ok {
		return nil, fmt.Errorf("the stored serial %q is not hexadecimal", s)
	}
	return serial, nil
}

func scanEdition(rows *sql.Rows, e *Edition) error {
	var since int64
	err := rows.Scan(&e.Number, &since)
	e.Since = time.UnixMilli(since).UTC()
	return err
}

// Get returns nil for a certificate that is not revoked.
func (v Revocations) Get(ctx context.Context, issuer string, serial *big.Int) (*Revocation, error) {
	found, err := all(ctx, v.s.read(), scanRevocation, selectRevocation, issuer, serial.Text(16))
	if len(found) == 0 {
		return nil, err
	}
	return &found[0], err
}

// Add stores revocations, and returns how many changed anything.
func (v Revocations) Add(ctx context.Context, issuer string, revocations ...Revocation) (int, error) {
	return inChunks(ctx, v.s, revocations, func(ctx context.Context, b *batch, chunk []Revocation) (changed int, err error) {
		for _, r := range chunk {
			var invalidAt int64
			if !r.InvalidAt.IsZero() {
				invalidAt = r.InvalidAt.UnixMilli()
			}
			n, err := b.exec(ctx, insertRevocation, issuer, r.Serial.Text(16), r.At.UnixMilli(), r.Reason, invalidAt, r.Comment)
			if err != nil {
				return 0, err
			}
			changed += int(n)
		}
		if changed > 0 {
			err = b.advance(ctx, issuer)
		}
		return changed, err
	})
}

// Release ends a hold.
func (v Revocations) Release(ctx context.Context, issuer string, serial *big.Int) error {
	return v.s.write(ctx, func(ctx context.Context, b *batch) error {
		n, err := b.exec(ctx, `DELETE FROM revocations WHERE issuer = $1 AND serial = $2 AND reason = $3`, issuer, serial.Text(16), pki.Hold)
		if err != nil {
			return err
		}
		if n == 0 {
			return verdict{model.ErrNotOnHold}
		}
		return b.advance(ctx, issuer)
	})
}

// advance starts a new edition. Its number is at least the Unix time, which keeps it above those of a CA's
// earlier software, and rising after a restore from a backup.
func (b *batch) advance(ctx context.Context, issuer string) error {
	b.markHistory()
	last, err := one(ctx, b.session, scanEdition, selectEdition, issuer)
	if err != nil && !errors.Is(err, ErrNotFound) {
		return err
	}
	now := time.Now()
	_, err = b.exec(ctx, `INSERT INTO editions (issuer, number, since) VALUES ($1, $2, $3)
		ON CONFLICT (issuer) DO UPDATE SET number = excluded.number, since = excluded.since`, issuer, max(last.Number+1, now.Unix()), now.UnixMilli())
	return err
}

// Edition returns the current edition, after starting a new one if that began before notBefore.
func (v Revocations) Edition(ctx context.Context, issuer string, notBefore time.Time) (Edition, error) {
	if err := v.s.checkSameFile(); err != nil {
		return Edition{}, err
	}
	current := func(ctx context.Context, s session) (Edition, bool, error) {
		e, err := one(ctx, s, scanEdition, selectEdition, issuer)
		if errors.Is(err, ErrNotFound) {
			err = nil
		}
		// One that began under a clock that was ahead would make CRLs that are not valid yet.
		early := !notBefore.IsZero() && time.Until(e.Since) > maxSkew
		return e, err != nil || !e.Since.Before(notBefore) && !early, err
	}
	if e, done, err := current(ctx, v.s.read()); done {
		return e, err
	}
	err := v.s.write(ctx, func(ctx context.Context, b *batch) error {
		if _, done, err := current(ctx, b.session); done {
			return err
		}
		return b.advance(ctx, issuer)
	})
	if err != nil {
		return Edition{}, err
	}
	return one(ctx, v.s.read(), scanEdition, selectEdition, issuer)
}

// List returns an issuer's revocations, by serial, and the edition that they make up.
func (v Revocations) List(ctx context.Context, issuer string) (list []Revocation, e Edition, err error) {
	err = v.s.consistently(ctx, func(s session) error {
		if e, err = one(ctx, s, scanEdition, selectEdition, issuer); err != nil && !errors.Is(err, ErrNotFound) {
			return err
		}
		list, err = all(ctx, s, scanRevocation, selectRevocations, issuer)
		return err
	})
	slices.SortFunc(list, func(a, b Revocation) int { return a.Serial.Cmp(b.Serial) })
	return list, e, err
}
