package authority

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"math/big"
	"slices"
	"sync"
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
// by any process shows within a second.
func Cached(s Store) Store { return &cached{Store: s} }

type cached struct {
	Store
	editions memo[string, Edition]
	answers  memo[answerKey, *Revocation]
}

type answerKey struct {
	issuer, serial string
	edition        Edition
}

func (c *cached) Get(ctx context.Context, issuer string, serial *big.Int) (*Revocation, error) {
	edition, err := c.editions.get(ctx, issuer, editionLife, func(ctx context.Context) (Edition, error) {
		return c.Edition(ctx, issuer, time.Time{})
	})
	if err != nil {
		return nil, err
	}
	return c.answers.get(ctx, answerKey{issuer, string(serial.Bytes()), edition}, cacheLife, func(ctx context.Context) (*Revocation, error) {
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

// memo remembers results for a while. Concurrent misses make one call, and errors are not remembered.
type memo[K comparable, V any] struct {
	mu      sync.Mutex
	results map[K]*result[V]
}

type result[V any] struct {
	began time.Time
	done  chan struct{}
	value V
	err   error
}

// get counts a result's age from when its call began, so that a slow call cannot pass off old news as fresh.
func (m *memo[K, V]) get(ctx context.Context, key K, life time.Duration, call func(context.Context) (V, error)) (V, error) {
	m.mu.Lock()
	r := m.results[key]
	lead := r == nil || time.Since(r.began) >= life
	if lead {
		if m.results == nil || len(m.results) >= maxCached {
			m.results = map[K]*result[V]{}
		}
		r = &result[V]{began: time.Now(), done: make(chan struct{})}
		m.results[key] = r
	}
	m.mu.Unlock()
	if !lead {
		<-r.done // the call has a deadline
		return r.value, r.err
	}
	defer close(r.done)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	if r.value, r.err = call(ctx); r.err != nil {
		m.forget(key)
	}
	return r.value, r.err
}

func (m *memo[K, V]) forget(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.results, key)
}
