package db

import (
	"context"
	"encoding/hex"
	"strings"
)

// secretLookup is one request's question to the table installations.
type secretLookup struct {
	hash  []byte
	found *Installation
}

// BySecret returns the installation with this secret, disabled or not.
func (s *Store) BySecret(ctx context.Context, secret string) (Installation, error) {
	l := &secretLookup{hash: hash(secret)}
	if err := s.lookups.do(ctx, l); err != nil {
		return Installation{}, err
	}
	if l.found == nil {
		return Installation{}, ErrNotFound
	}
	return *l.found, nil
}

// lookUpSecrets answers the requests that have come together with one query.
func (s *Store) lookUpSecrets(ctx context.Context, take func() []*secretLookup) error {
	lookups := take()
	found, err := s.bySecretHashes(ctx, column(lookups, func(l *secretLookup) []byte { return l.hash }))
	if err != nil {
		return err
	}
	byHash := make(map[string]*Installation, len(found))
	for i := range found {
		byHash[found[i].secretHash] = &found[i]
	}
	for _, l := range lookups {
		l.found = byHash[string(l.hash)]
	}
	return nil
}

// SQLite has no arrays, so it gets the hashes as a JSON list of hexadecimal strings.
const selectBySecrets = selectInstallations + ` WHERE secret_hash IN (SELECT unhex(value) FROM json_each($1))`

func (s *Store) bySecretHashes(ctx context.Context, hashes [][]byte) ([]Installation, error) {
	if s.postgres != "" {
		return all(ctx, s.read(), scanInstallation, selectInstallations+` WHERE secret_hash = ANY ($1)`, hashes)
	}
	list := `["` + strings.Join(column(hashes, hex.EncodeToString), `","`) + `"]`
	return all(ctx, s.read(), scanInstallation, selectBySecrets, list)
}
