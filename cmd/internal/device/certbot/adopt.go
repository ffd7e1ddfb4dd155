package certbot

import (
	"cmp"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"

	"github.com/go-jose/go-jose/v4"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// account is one of certbot's accounts.
type account struct {
	key crypto.Signer
	url string
}

// findAccount returns nil if the account is gone. Without an id, certbot takes the CA's only account.
func findAccount(certbotDir, directory, id string) (*account, error) {
	server, err := url.Parse(directory)
	if err != nil {
		return nil, err
	}
	dir := filepath.Join(certbotDir, "accounts", server.Host, server.Path)
	if all, _ := os.ReadDir(dir); id == "" && len(all) == 1 {
		id = all[0].Name()
	}
	key, err := pki.Load(filepath.Join(dir, id, "private_key.json"), parseAccountKey)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	// Without its URL, the next run recovers the account by its key.
	uri, _ := pki.Load(filepath.Join(dir, id, "regr.json"), parseAccountURL)
	if u, err := url.Parse(uri); err != nil || u.Host != server.Host {
		uri = "" // it is from a version of the CA's API that is gone
	}
	return &account{key: key, url: uri}, nil
}

func parseAccountKey(data []byte) (crypto.Signer, error) {
	var jwk jose.JSONWebKey
	err := json.Unmarshal(data, &jwk)
	if key, ok := jwk.Key.(crypto.Signer); ok && err == nil {
		return key, nil
	}
	return nil, errors.New("it holds no private key")
}

func parseAccountURL(data []byte) (string, error) {
	var registration struct{ URI string }
	err := json.Unmarshal(data, &registration)
	return registration.URI, err
}

// adoptAccount stores the lineage's account, unless the state has one for that CA.
func (l Lineage) adoptAccount(dir *state.Dir) error {
	stored := dir.Account(l.Directory)
	key, err := stored.Key()
	if err != nil || key != nil || l.account == nil {
		return err
	}
	if err := stored.SaveKey(l.account.key); err != nil || l.account.url == "" {
		return err
	}
	return stored.Save(&state.Registration{Directory: l.Directory, URL: l.account.url})
}

// hasOtherAccount reports whether renewals will go through another account than certbot's did.
func (l Lineage) hasOtherAccount(dir *state.Dir) (bool, error) {
	registration, key, err := dir.Account(l.Directory).Load()
	if err != nil || registration == nil || l.account == nil {
		return false, err
	}
	return registration.URL != l.account.url && !pki.SameKey(key.Public(), l.account.key.Public()), nil
}

// adopt makes the lineage's certificate live, unless the state has its own. It says what it has done.
func (l Lineage) adopt(dir *state.Dir) (did string, err error) {
	files, err := dir.Certificate(l.Name)
	if err != nil {
		return "", err
	}
	live, err := files.Live()
	switch {
	case err != nil:
		return "", err
	case live != nil:
		return "already here", nil
	case l.unusable != nil:
		return fmt.Sprintf("configured, and the next run orders it anew (%s)", l.unusable), nil
	}
	g, err := files.Stage(l.key, l.chain, state.Origin{
		Directory:  l.Directory,
		Order:      "imported from certbot",
		Ordered:    l.leaf.NotBefore,
		Profile:    cmp.Or(l.options["required_profile"].value, l.options["preferred_profile"].value),
		MustStaple: pki.MustStaple(l.leaf),
	})
	if err != nil {
		return "", err
	}
	return "adopted", files.Switch(g)
}
