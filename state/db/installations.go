package db

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"database/sql"
	"errors"
	"strings"
	"time"
)

// ErrSecretInUse means that another installation has that secret.
var ErrSecretInUse = errors.New("the secret is in use")

const (
	idLength = 12

	selectInstallations = `SELECT id, secret_hash, username, bcrypt, allow_from, code, created, disabled FROM installations`
	selectBySecret      = selectInstallations + ` WHERE secret_hash = $1`
	selectByLogin       = selectInstallations + ` WHERE id = $1 OR username = $1`
	insertInstallation  = `INSERT INTO installations (id, secret_hash, username, bcrypt, allow_from, code, created)
		VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING`
)

// Installation is a device or other client with a name of its own in the zone.
type Installation struct {
	ID        string // its label in the zone
	Username  string // acme-dns clients only
	Bcrypt    string // the password's hash, for one imported from acme-dns that has not logged in yet
	AllowFrom string // networks that may use it, separated by spaces; empty means all
	Code      string // the id of the enrolment code that it used
	Created   time.Time
	Disabled  bool

	secretHash string
}

// HasSecret reports, in constant time, whether secret is the installation's. It does not try Bcrypt.
func (i Installation) HasSecret(secret string) bool {
	return subtle.ConstantTimeCompare([]byte(i.secretHash), i.hashOf(secret)) == 1
}

// hashOf ties a password to its username, so that two imported accounts may have the same one.
func (i Installation) hashOf(secret string) []byte {
	if i.Username != "" {
		return hash(i.Username + "\x00" + secret)
	}
	return hash(secret)
}

func scanInstallation(rows *sql.Rows, i *Installation) error {
	var secretHash []byte
	var username sql.NullString
	var created int64
	err := rows.Scan(&i.ID, &secretHash, &username, &i.Bcrypt, &i.AllowFrom, &i.Code, &created, &i.Disabled)
	i.secretHash, i.Username, i.Created = string(secretHash), username.String, time.UnixMilli(created)
	return err
}

// Enrolment is a request for a new installation.
type Enrolment struct {
	Code        string
	WithoutCode bool // the operator has opened registration to all
	Secret      string

	ID, Username, AllowFrom string // optional; the code's name comes before ID, and without either the id is random
}

// Enrol creates an installation and spends one use of the code. The same secret again gives the same
// installation and spends nothing, even if the code has run out meanwhile: the device may have missed the reply.
func (s *Store) Enrol(ctx context.Context, e Enrolment) (Installation, error) {
	// Strangers are turned away before they queue for the writers' lock.
	if !e.WithoutCode {
		if _, err := findCode(ctx, s.read(), e.Code); err != nil {
			return Installation{}, err
		}
	}
	var i Installation
	err := s.write(ctx, func(ctx context.Context, b *batch) (err error) {
		if i, err = one(ctx, b.session, scanInstallation, selectBySecret, hash(e.Secret)); !errors.Is(err, ErrNotFound) {
			return err
		}
		i, err = b.enrol(ctx, e)
		return err
	})
	if err != nil {
		return Installation{}, err
	}
	return i, nil
}

func (b *batch) enrol(ctx context.Context, e Enrolment) (i Installation, err error) {
	var code codeDetails
	if !e.WithoutCode {
		code, err = b.spendCode(ctx, e.Code)
		if err != nil {
			return i, err
		}
	}
	i = Installation{Username: e.Username, AllowFrom: e.AllowFrom, Code: code.ID, Created: b.now}
	i.ID = cmp.Or(code.Name, e.ID, strings.ToLower(rand.Text()[:idLength]))
	i.secretHash = string(i.hashOf(e.Secret))
	b.markHistory()
	if code.Reclaim {
		return b.reclaim(ctx, i)
	}
	if code.Name != "" {
		// If an earlier release has deleted the name's last holder, its labels and report must not pass to this one.
		if err := b.noticeChanges(ctx, []string{i.ID}); err != nil {
			return i, err
		}
	}
	added, err := b.insert(ctx, i)
	if err != nil {
		return i, err
	}
	if !added {
		return i, errors.New("the installation's id is taken") // not a verdict: the code's use must be undone
	}
	return i, b.welcome(ctx, i)
}

func (b *batch) spendCode(ctx context.Context, code string) (codeDetails, error) {
	c, err := findCode(ctx, b.session, code)
	if err != nil {
		return codeDetails{}, err
	}
	if err := c.Check(b.now); err != nil {
		return codeDetails{}, verdict{err}
	}
	details, err := findCodeDetails(ctx, b.session, c.ID)
	if err != nil {
		return details, err
	}
	if err := b.checkPromise(ctx, details); err != nil {
		return details, err
	}
	details.ID = c.ID
	_, err = b.exec(ctx, `UPDATE codes SET used = used + 1 WHERE id = $1`, c.ID)
	return details, err
}

func (b *batch) insert(ctx context.Context, i Installation) (added bool, err error) {
	secretHash := sql.Null[[]byte]{V: []byte(i.secretHash), Valid: i.secretHash != ""}
	username := sql.NullString{String: i.Username, Valid: i.Username != ""}
	n, err := b.exec(ctx, insertInstallation, i.ID, secretHash, username, i.Bcrypt, i.AllowFrom, i.Code, i.Created.UnixMilli())
	return n > 0, err
}

// Import adds installations as they are, and returns how many were new. It changes none that exist.
func (s *Store) Import(ctx context.Context, installations []Installation) (int, error) {
	return inChunks(ctx, s, installations, func(ctx context.Context, b *batch, chunk []Installation) (n int, err error) {
		for _, i := range chunk {
			if added, err := b.insert(ctx, i); err != nil {
				return 0, err
			} else if added {
				n++
			}
		}
		return n, b.noticeChanges(ctx, column(chunk, func(i Installation) string { return i.ID }))
	})
}

// ByLogin returns the installation with this id or acme-dns username, disabled or not.
func (s *Store) ByLogin(ctx context.Context, login string) (Installation, error) {
	return one(ctx, s.read(), scanInstallation, selectByLogin, login)
}

// Installations lists up to limit installations in the order of their ids, starting after an id.
func (s *Store) Installations(ctx context.Context, after string, limit int) ([]Installation, error) {
	return all(ctx, s.read(), scanInstallation, selectInstallations+` WHERE id > $1 ORDER BY id LIMIT $2`, after, limit)
}

// SetSecret replaces the secret or imported password of i. It returns ErrNotFound if that has
// changed since i was read, so that a request made with an old secret cannot undo a rotation.
func (s *Store) SetSecret(ctx context.Context, i Installation, secret string) error {
	return s.write(ctx, func(ctx context.Context, b *batch) error {
		switch holder, err := one(ctx, b.session, scanInstallation, selectBySecret, i.hashOf(secret)); {
		case err == nil && holder.ID == i.ID:
			return nil
		case err == nil:
			return verdict{ErrSecretInUse}
		case !errors.Is(err, ErrNotFound):
			return err
		}
		b.markHistory()
		err := touched(b.exec(ctx, `UPDATE installations SET secret_hash = $2, bcrypt = ''
			WHERE id = $1 AND (secret_hash = $3 OR secret_hash IS NULL)`, i.ID, i.hashOf(secret), []byte(i.secretHash)))
		if err != nil || i.Bcrypt != "" {
			return err
		}
		return b.recordRotation(ctx, i.ID)
	})
}

// SetDisabled locks an installation out and deletes its records, or lets it back in.
func (s *Store) SetDisabled(ctx context.Context, id string, disabled bool) error {
	return s.fleet.SetDisabled(ctx, actorUnknown, id, disabled)
}

// DeleteInstallation deletes an installation and its records.
func (s *Store) DeleteInstallation(ctx context.Context, id string) error {
	return s.fleet.Delete(ctx, actorUnknown, id)
}

func (b *batch) deleteAllRecords(ctx context.Context, id string) error {
	_, err := b.deleteRecords(ctx, `DELETE FROM records WHERE installation = $1`+returning, id)
	return err
}
