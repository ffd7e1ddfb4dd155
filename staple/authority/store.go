package authority

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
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
	// Edition is a state of one issuer's revocations. Its number rises with every change.
	Edition = model.Edition
)

// ErrNotOnHold is what Store.Release returns if there is no hold.
var ErrNotOnHold = model.ErrNotOnHold

// Store holds revocations by issuer, as IssuerID names it. A write that returns nil is durable,
// and is seen by every read that starts later, in any process.
type Store interface {
	// Get returns nil for a certificate that is not revoked.
	Get(ctx context.Context, issuer string, serial *big.Int) (*Revocation, error)
	// Add returns how many revocations changed anything. It never turns one for good into a hold.
	Add(ctx context.Context, issuer string, revocations ...Revocation) (int, error)
	// Release ends a hold.
	Release(ctx context.Context, issuer string, serial *big.Int) error
	// List returns all revocations, and the edition that they make up.
	List(ctx context.Context, issuer string) ([]Revocation, Edition, error)
	// Edition returns the current edition, after starting a new one if that began before notBefore.
	Edition(ctx context.Context, issuer string, notBefore time.Time) (Edition, error)
}

// IssuerID names a CA by its name and key, which a renewed or cross-signed certificate of it shares.
func IssuerID(issuer *x509.Certificate) string {
	return fmt.Sprintf("%x", sha256.Sum256(slices.Concat(issuer.RawSubject, pki.PublicKeyBits(issuer.RawSubjectPublicKeyInfo))))
}

const (
	cacheLife    = 10 * time.Minute
	editionLife  = 250 * time.Millisecond
	maxCached    = 100_000
	storeTimeout = 5 * time.Second
)

// Cached puts a cache in front of a Store's Get. Both answers, revoked and not, are kept for ten minutes,
// but only while the edition stands. That is looked up four times a second at most, so a change
// by any process shows within a second. If s is an Inventory, so is the result, and its GetIssued is cached too.
func Cached(s Store) Store {
	c := &cached{Store: s}
	if inventory, ok := s.(Inventory); ok {
		return &cachedInventory{cached: c, inventory: inventory}
	}
	return c
}

type cached struct {
	Store
	editions memo[string, Edition]
	answers  memo[answerKey, *Revocation]
}

type answerKey struct {
	issuer, serial string
	sign           int
	edition        Edition
}

// key returns where the cache has the current answer about a serial.
func (c *cached) key(ctx context.Context, issuer string, serial *big.Int) (answerKey, error) {
	edition, err := c.editions.get(ctx, issuer, editionLife, func(ctx context.Context) (Edition, error) {
		return c.Edition(ctx, issuer, time.Time{})
	})
	return answerKey{issuer, string(serial.Bytes()), serial.Sign(), edition}, err
}

func (c *cached) Get(ctx context.Context, issuer string, serial *big.Int) (*Revocation, error) {
	key, err := c.key(ctx, issuer, serial)
	if err != nil {
		return nil, err
	}
	return c.answers.get(ctx, key, cacheLife, func(ctx context.Context) (*Revocation, error) {
		return c.Store.Get(ctx, issuer, serial)
	})
}

func (c *cached) Add(ctx context.Context, issuer string, revocations ...Revocation) (int, error) {
	defer c.editions.forget(issuer)
	return c.Store.Add(ctx, issuer, revocations...)
}

func (c *cached) Release(ctx context.Context, issuer string, serial *big.Int) error {
	defer c.editions.forget(issuer)
	return c.Store.Release(ctx, issuer, serial)
}

type cachedInventory struct {
	*cached
	inventory Inventory
	issued    memo[answerKey, *Issued]
}

func (c *cachedInventory) GetIssued(ctx context.Context, issuer string, serial *big.Int) (*Issued, error) {
	key, err := c.key(ctx, issuer, serial)
	if err != nil {
		return nil, err
	}
	return c.issued.get(ctx, key, cacheLife, func(ctx context.Context) (*Issued, error) {
		return c.inventory.GetIssued(ctx, issuer, serial)
	})
}

func (c *cachedInventory) ListIssued(ctx context.Context, issuer string) ([]Issued, error) {
	return c.inventory.ListIssued(ctx, issuer)
}

func (c *cachedInventory) AddIssued(ctx context.Context, issuer string, certs ...Issued) error {
	defer c.editions.forget(issuer)
	return c.inventory.AddIssued(ctx, issuer, certs...)
}
