package db

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"time"
)

// Why an enrolment code was refused.
var (
	ErrCodeUnknown   = errors.New("the enrolment code is unknown")
	ErrCodeUsedUp    = errors.New("the enrolment code is used up")
	ErrCodeExpired   = errors.New("the enrolment code has expired")
	ErrCodeCancelled = errors.New("the enrolment code has been cancelled")
)

const selectCodes = `SELECT id, uses, used, created, expires, cancelled FROM codes`

// Code describes an enrolment code. The code itself is not stored.
type Code struct {
	ID               string // the start of the code's SHA-256
	Uses, Used       int64
	Created, Expires time.Time
	Cancelled        bool
}

// Check says why the code cannot be used now, or returns nil.
func (c Code) Check(now time.Time) error {
	switch {
	case c.Cancelled:
		return ErrCodeCancelled
	case !now.Before(c.Expires):
		return ErrCodeExpired
	case c.Used >= c.Uses:
		return ErrCodeUsedUp
	}
	return nil
}

func scanCode(rows *sql.Rows, c *Code) error {
	var created, expires int64
	err := rows.Scan(&c.ID, &c.Uses, &c.Used, &created, &expires, &c.Cancelled)
	c.Created, c.Expires = time.UnixMilli(created), time.UnixMilli(expires)
	return err
}

func hash(secret string) []byte {
	sum := sha256.Sum256([]byte(secret))
	return sum[:]
}

func codeID(code string) string { return fmt.Sprintf("%x", hash(code)[:6]) }

// NewCode draws and stores an enrolment code, and returns it with its id.
func (s *Store) NewCode(ctx context.Context, uses int64, expires time.Time) (code, id string, err error) {
	code = rand.Text()
	id = codeID(code)
	return code, id, s.writeAside(ctx, `INSERT INTO codes (id, hash, uses, created, expires) VALUES ($1, $2, $3, $4, $5)`,
		id, hash(code), uses, time.Now().UnixMilli(), expires.UnixMilli())
}

// Codes lists the enrolment codes, oldest first.
func (s *Store) Codes(ctx context.Context) ([]Code, error) {
	return all(ctx, s.read(), scanCode, selectCodes+` ORDER BY created, id`)
}

// CancelCode ends a code, given by its id or as itself, and returns its id. Installations that used it keep working.
func (s *Store) CancelCode(ctx context.Context, idOrCode string) (string, error) {
	return s.fleet.CancelCode(ctx, actorUnknown, idOrCode)
}

func findCode(ctx context.Context, s session, code string) (Code, error) {
	c, err := one(ctx, s, scanCode, selectCodes+` WHERE hash IN ($1, $2)`, hash(code), namedHash(code))
	if errors.Is(err, ErrNotFound) {
		return c, ErrCodeUnknown
	}
	return c, err
}
