package state

import (
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/durable"
)

// Account is the folder of the ACME account at one CA.
type Account struct {
	dir  *Dir
	root string
}

// Registration is what the CA said about the account.
type Registration struct {
	Directory string `json:"directory"`
	URL       string `json:"url"`
	Orders    string `json:"orders,omitempty"` // the order list, where the CA has one
	Email     string `json:"email,omitempty"`
}

func (r *Registration) complete() bool { return r.URL != "" }

// Account returns the account folder for the CA with this directory URL.
func (d *Dir) Account(directory string) *Account {
	var host string
	if u, err := url.Parse(directory); err == nil {
		host = strings.Map(func(r rune) rune {
			if isNameChar(r) {
				return r
			}
			return '_'
		}, u.Hostname())
	}
	sum := sha256.Sum256([]byte(directory))
	return &Account{d, d.path("accounts", fmt.Sprintf("%.100s-%x", host, sum[:6]))}
}

func (a *Account) keyFile() string          { return filepath.Join(a.root, "key.pem") }
func (a *Account) registrationFile() string { return filepath.Join(a.root, "account.json") }

func (a *Account) keyHint() string {
	return restoreHint + ", or move the folder " + a.root + " away to get a new account"
}

// Load returns the registration with its key, or nil if the account is not registered.
func (a *Account) Load() (*Registration, crypto.Signer, error) {
	var r Registration
	if found, err := readJSON(a.registrationFile(), &r, "move it away, and certloop will recover the account by its key"); !found {
		return nil, nil, err
	}
	key, err := a.Key()
	if err != nil {
		return nil, nil, err
	}
	if key == nil {
		return nil, nil, &DamagedError{a.keyFile(), "it is missing", a.keyHint()}
	}
	return &r, key, nil
}

// Save replaces the registration.
func (a *Account) Save(r *Registration) error { return a.dir.writeJSON(a.registrationFile(), r) }

// Key returns the account key, or nil.
func (a *Account) Key() (crypto.Signer, error) { return readKey(a.keyFile(), a.keyHint()) }

// SaveKey stores the key of an account that has none.
func (a *Account) SaveKey(key crypto.Signer) error { return a.dir.writeKey(a.keyFile(), key) }

// Forget drops the registration and keeps the key.
func (a *Account) Forget() error { return a.dir.remove(a.registrationFile()) }

func (a *Account) nextKeyFile() string { return filepath.Join(a.root, "next-key.pem") }

// NextKey returns the key that is to take the account key's place, or nil. The CA may know it already.
func (a *Account) NextKey() (crypto.Signer, error) { return readKey(a.nextKeyFile(), a.keyHint()) }

// SaveNextKey stores that key.
func (a *Account) SaveNextKey(key crypto.Signer) error { return a.dir.writeKey(a.nextKeyFile(), key) }

// Promote makes the next key the account key, and sets any old one aside under a dated name.
// It drops the registration, which the new key recovers.
func (a *Account) Promote(now time.Time) error {
	if err := a.Forget(); err != nil {
		return err
	}
	retired := filepath.Join(a.root, "retired-"+now.UTC().Format("20060102T150405.000000000Z")+".pem")
	return a.dir.change(func() error {
		if err := durable.Rename(a.keyFile(), retired); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return durable.Rename(a.nextKeyFile(), a.keyFile())
	})
}
