package db

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// An installation's share of the name servers' memory.
const (
	maxTokensPerName         = 256
	maxTokensPerInstallation = 1024
)

// ErrTooManyTokens means that tokens were refused, all of them, because they would go past a limit.
var ErrTooManyTokens = fmt.Errorf("an installation can have %d tokens, and %d at one name", maxTokensPerInstallation, maxTokensPerName)

// ErrDisabled means that the installation has been disabled or deleted.
var ErrDisabled = errors.New("the installation is disabled")

const (
	sweepBatch  = 2000
	keptChanges = 200_000 // a name server further behind gets a snapshot

	returning     = ` RETURNING type, name, value`
	selectEnabled = `SELECT 1 FROM installations WHERE id = $1 AND NOT disabled`
	renewToken    = `UPDATE records SET expires = $4 WHERE installation = $1 AND type = 'TXT' AND name = $2 AND value = $3`
	countTokens   = `SELECT name, count(*) FROM records WHERE installation = $1 AND type = 'TXT' GROUP BY name`
	insertRecord  = `INSERT INTO records (installation, type, name, value, expires) VALUES ($1, $2, $3, $4, $5)`
	deleteToken   = `DELETE FROM records WHERE installation = $1 AND type = 'TXT' AND value = $2` + returning
	deleteOldest  = `DELETE FROM records WHERE installation = $1 AND type = 'TXT' AND name = $2 AND value =
		(SELECT value FROM records WHERE installation = $1 AND type = 'TXT' AND name = $2 ORDER BY expires LIMIT 1)` + returning
)

// Token is a TXT value at a normalized name. The caller checks that the name is the installation's.
type Token struct{ Name, Value string }

// AddTokens stores all tokens or none. One that is there already gets the new expiry.
func (s *Store) AddTokens(ctx context.Context, installation string, tokens []Token, expires time.Time) error {
	return s.write(ctx, func(ctx context.Context, b *batch) error {
		return b.addTokens(ctx, installation, tokens, expires)
	})
}

// RollToken is AddTokens for clients that never delete: at a full name, the oldest token makes room.
func (s *Store) RollToken(ctx context.Context, installation string, token Token, expires time.Time) error {
	return s.write(ctx, func(ctx context.Context, b *batch) error {
		err := b.addTokens(ctx, installation, []Token{token}, expires)
		if v, ok := errors.AsType[verdict](err); !ok || !errors.Is(v.error, ErrTooManyTokens) {
			return err
		}
		if _, err := b.deleteRecords(ctx, deleteOldest, installation, token.Name); err != nil {
			return err
		}
		return b.addTokens(ctx, installation, []Token{token}, expires)
	})
}

func (b *batch) checkEnabled(ctx context.Context, installation string) error {
	_, err := one(ctx, b.session, scanInt, selectEnabled, installation)
	if errors.Is(err, ErrNotFound) {
		return verdict{ErrDisabled}
	}
	return err
}

func (b *batch) addTokens(ctx context.Context, installation string, tokens []Token, expires time.Time) error {
	if err := b.checkEnabled(ctx, installation); err != nil {
		return err
	}
	type tally struct {
		name  string
		count int
	}
	tallies, err := all(ctx, b.session, func(rows *sql.Rows, t *tally) error { return rows.Scan(&t.name, &t.count) }, countTokens, installation)
	if err != nil {
		return err
	}
	perName, total := map[string]int{}, 0
	for _, t := range tallies {
		perName[t.name], total = t.count, total+t.count
	}
	var added []Record
	for _, t := range tokens {
		r := Record{Name: t.Name, Type: "TXT", Value: t.Value}
		if slices.Contains(added, r) {
			continue
		}
		if perName[t.Name] > 0 {
			if n, err := b.exec(ctx, renewToken, installation, t.Name, t.Value, expires.UnixMilli()); err != nil {
				return err
			} else if n > 0 {
				continue
			}
		}
		added = append(added, r)
		if perName[t.Name]++; perName[t.Name] > maxTokensPerName || total+len(added) > maxTokensPerInstallation {
			return verdict{ErrTooManyTokens}
		}
	}
	return b.insertRecords(ctx, installation, added, sql.NullInt64{Int64: expires.UnixMilli(), Valid: true})
}

func (b *batch) insertRecords(ctx context.Context, installation string, records []Record, expires sql.NullInt64) error {
	for _, r := range records {
		if _, err := b.exec(ctx, insertRecord, installation, r.Type, r.Name, r.Value, expires); err != nil {
			return err
		}
	}
	return b.log(ctx, false, records...)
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
	return s.write(ctx, func(ctx context.Context, b *batch) error {
		if err := b.checkEnabled(ctx, installation); err != nil {
			return err
		}
		var records []Record
		for _, a := range addresses {
			r := Record{Name: name, Type: "AAAA", Value: a.Unmap().String()}
			if a.Unmap().Is4() {
				r.Type = "A"
			}
			if !slices.Contains(records, r) {
				records = append(records, r)
			}
		}
		if _, err := b.deleteRecords(ctx, `DELETE FROM records WHERE installation = $1 AND type <> 'TXT'`+returning, installation); err != nil {
			return err
		}
		return b.insertRecords(ctx, installation, records, sql.NullInt64{})
	})
}

// Sweep deletes the tokens that have expired by now, and returns how many. It also trims the history.
func (s *Store) Sweep(ctx context.Context, now time.Time) (int, error) {
	for total := 0; ; {
		var n int
		err := s.write(ctx, func(ctx context.Context, b *batch) (err error) {
			n, err = b.deleteRecords(ctx, `DELETE FROM records WHERE (installation, type, name, value) IN
				(SELECT installation, type, name, value FROM records WHERE expires <= $1 LIMIT $2)`+returning, now.UnixMilli(), sweepBatch)
			if err == nil {
				_, err = b.exec(ctx, `DELETE FROM changes WHERE revision < (SELECT max(revision) FROM changes) - $1`, keptChanges)
			}
			return err
		})
		if err != nil {
			return total, err
		}
		if total += n; n < sweepBatch {
			return total, nil
		}
	}
}
