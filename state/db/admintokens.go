package db

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"regexp"
	"time"
)

const (
	// The prefix lets a person, or a scanner for leaked secrets, tell an admin token from an enrolment code.
	adminTokenPrefix = "cladmin_"

	maxAdminSessions = 100 // of one token; past that the oldest ends
	lastUsedStep     = time.Minute

	selectAdminTokens = `SELECT name, read_only, created, last_used FROM admin_tokens`
)

var adminTokenName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@-]{0,63}$`)

// AdminToken describes a credential for the admin API and page. The token itself is not stored.
type AdminToken struct {
	Name     string
	ReadOnly bool
	Created  time.Time
	LastUsed time.Time // to the minute; zero if never
}

func scanAdminToken(rows *sql.Rows, t *AdminToken) error {
	var created, lastUsed int64
	err := rows.Scan(&t.Name, &t.ReadOnly, &created, &lastUsed)
	t.Created = time.UnixMilli(created)
	if lastUsed != 0 {
		t.LastUsed = time.UnixMilli(lastUsed)
	}
	return err
}

// NewAdminToken draws and stores a token under a name that no other has.
func (s *Store) NewAdminToken(ctx context.Context, name string, readOnly bool) (string, error) {
	if !adminTokenName.MatchString(name) {
		return "", fmt.Errorf("%q: expected a name of up to 64 letters, digits and . _ @ -, which starts with a letter or digit", name)
	}
	token := adminTokenPrefix + rand.Text()
	err := s.write(ctx, func(ctx context.Context, b *batch) error {
		added, err := b.exec(ctx, `INSERT INTO admin_tokens (name, hash, read_only, created, last_used) VALUES ($1, $2, $3, $4, 0)
			ON CONFLICT DO NOTHING`, name, hash(token), readOnly, b.now.UnixMilli())
		if err == nil && added == 0 {
			return verdict{fmt.Errorf("there is an admin token named %q already: revoke it first, or choose another name", name)}
		}
		return err
	})
	if err != nil {
		return "", err
	}
	return token, nil
}

// AdminTokens lists the tokens by name.
func (s *Store) AdminTokens(ctx context.Context) ([]AdminToken, error) {
	return all(ctx, s.read(), scanAdminToken, selectAdminTokens+` ORDER BY name`)
}

// RevokeAdminToken deletes the token of that name, which also ends its sessions.
func (s *Store) RevokeAdminToken(ctx context.Context, name string) error {
	return s.write(ctx, func(ctx context.Context, b *batch) error {
		if err := touched(b.exec(ctx, `DELETE FROM admin_tokens WHERE name = $1`, name)); err != nil {
			return err
		}
		b.markHistory() // so that a restore which brings the token back is noticed as a rewind
		return nil
	})
}

// ByAdminToken describes a token, or returns ErrNotFound. It notes that the token was used.
func (s *Store) ByAdminToken(ctx context.Context, token string) (AdminToken, error) {
	t, err := one(ctx, s.read(), scanAdminToken, selectAdminTokens+` WHERE hash = $1`, hash(token))
	if err == nil {
		s.noteAdminUse(ctx, t)
	}
	return t, err
}

// noteAdminUse does not fail: an operator must still be able to look when the database takes no writes.
func (s *Store) noteAdminUse(ctx context.Context, t AdminToken) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if now, err := s.Now(ctx); err == nil && now.Sub(t.LastUsed) >= lastUsedStep {
		_ = s.writeAside(ctx, `UPDATE admin_tokens SET last_used = $1 WHERE name = $2`, now.UnixMilli(), t.Name)
	}
}

// NewAdminSession draws and stores a secret that stands for a token, on every node, for as long as life.
func (s *Store) NewAdminSession(ctx context.Context, token string, life time.Duration) (string, error) {
	secret := rand.Text()
	err := s.write(ctx, func(ctx context.Context, b *batch) error {
		_, err := b.exec(ctx, `DELETE FROM admin_sessions WHERE expires <= $1 OR token_hash = $2 AND hash NOT IN
			(SELECT hash FROM admin_sessions WHERE token_hash = $2 ORDER BY expires DESC LIMIT $3)`,
			b.now.UnixMilli(), hash(token), maxAdminSessions-1)
		if err != nil {
			return err
		}
		_, err = b.exec(ctx, `INSERT INTO admin_sessions (hash, token_hash, expires) VALUES ($1, $2, $3)`,
			hash(secret), hash(token), b.now.Add(life).UnixMilli())
		return err
	})
	if err != nil {
		return "", err
	}
	return secret, nil
}

// ByAdminSession describes the token that a session stands for. It returns ErrNotFound once either has ended.
func (s *Store) ByAdminSession(ctx context.Context, secret string) (AdminToken, error) {
	now, err := s.Now(ctx)
	if err != nil {
		return AdminToken{}, err
	}
	t, err := one(ctx, s.read(), scanAdminToken, selectAdminTokens+
		` WHERE hash = (SELECT token_hash FROM admin_sessions s WHERE s.hash = $1 AND s.expires > $2)`, hash(secret), now.UnixMilli())
	if err == nil {
		s.noteAdminUse(ctx, t)
	}
	return t, err
}

// EndAdminSession ends a session, if there is one with that secret.
func (s *Store) EndAdminSession(ctx context.Context, secret string) error {
	return s.writeAside(ctx, `DELETE FROM admin_sessions WHERE hash = $1`, hash(secret))
}
