package db

import (
	"context"
	"database/sql"
	"math/big"
	"time"

	"github.com/certloop/certloop/state/model"
)

const (
	selectAllIssued = `SELECT serial, name, subject, expires, held_by_index FROM issued WHERE issuer = $1`
	insertIssued    = `INSERT INTO issued (issuer, serial, name, subject, expires, held_by_index) VALUES ($1, $2, $3, $4, $5, $6)
		ON CONFLICT (issuer, serial) DO UPDATE SET
			name = excluded.name, subject = excluded.subject, expires = excluded.expires, held_by_index = excluded.held_by_index`
)

func scanIssued(rows *sql.Rows, c *model.Issued) error {
	var serial string
	var expires int64
	err := rows.Scan(&serial, &c.Name, &c.Subject, &expires, &c.HeldByIndex)
	if err != nil {
		return err
	}
	c.Expires = time.UnixMilli(expires).UTC()
	c.Serial, err = parseStoredSerial(serial)
	return err
}

// GetIssued returns nil for a serial that the issuer is not known to have used.
func (v Revocations) GetIssued(ctx context.Context, issuer string, serial *big.Int) (*model.Issued, error) {
	found, err := all(ctx, v.s.read(), scanIssued, selectAllIssued+` AND serial = $2`, issuer, serial.Text(16))
	if len(found) == 0 {
		return nil, err
	}
	return &found[0], err
}

// ListIssued returns the certificates that an issuer is known to have issued, in no order.
func (v Revocations) ListIssued(ctx context.Context, issuer string) ([]model.Issued, error) {
	return all(ctx, v.s.read(), scanIssued, selectAllIssued, issuer)
}

// AddIssued stores certificates, in place of any with the same serials, and starts a new edition.
func (v Revocations) AddIssued(ctx context.Context, issuer string, certs ...model.Issued) error {
	_, err := inChunks(ctx, v.s, certs, func(ctx context.Context, b *batch, chunk []model.Issued) (int, error) {
		for _, c := range chunk {
			_, err := b.exec(ctx, insertIssued, issuer, c.Serial.Text(16), c.Name, c.Subject, c.Expires.UnixMilli(), c.HeldByIndex)
			if err != nil {
				return 0, err
			}
		}
		return len(chunk), b.advance(ctx, issuer)
	})
	return err
}
