// Package staple keeps a verified, current OCSP response for each of a set of certificates,
// in memory and in a file that a TLS server can staple.
package staple

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/ocspmsg"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

// Options configure a Cache. The zero value works.
type Options struct {
	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil means the system's clock
}

// Cache holds the entries. It is safe for concurrent use.
type Cache struct {
	log  *slog.Logger
	now  func() time.Time
	web  *web.Client
	wake chan struct{}

	mu      sync.Mutex
	entries map[*Entry]struct{}
}

// New returns an empty Cache. Nothing is refreshed in the background until Run.
func New(o Options) *Cache {
	c := &Cache{log: o.Logger, now: o.Now, web: newClient(), wake: make(chan struct{}, 1), entries: map[*Entry]struct{}{}}
	if c.log == nil {
		c.log = slog.New(slog.DiscardHandler)
	}
	if c.now == nil {
		c.now = wait.Now
	}
	return c
}

// Close drops idle connections.
func (c *Cache) Close() { c.web.Close() }

// Certificate is what a staple is kept for.
type Certificate struct {
	Name         string // for logs
	Leaf, Issuer *x509.Certificate
	File         string // where to keep the response in DER; optional
	OnChange     func() // called after the response has changed; optional, and must not block
}

// ErrNoResponder means that a certificate names no OCSP responder, which is normal.
var ErrNoResponder = errors.New("the certificate names no OCSP responder")

// Add starts keeping a staple. A response already in the file is used if it is valid, and withdrawn if not.
// Add makes no request.
func (c *Cache) Add(cert Certificate) (*Entry, error) {
	if err := pki.CheckIssued(cert.Leaf, cert.Issuer); err != nil {
		return nil, fmt.Errorf("the certificate is not from this issuer: %w", err)
	}
	e := &Entry{
		cache: c, cert: cert, log: c.log.With("certificate", cert.Name), fetching: wait.NewMutex(),
		id: ocspmsg.NewCertID(crypto.SHA1, cert.Issuer, cert.Leaf.SerialNumber), responders: responders(cert.Leaf),
	}
	if len(e.responders) == 0 {
		return nil, ErrNoResponder
	}
	e.seed()
	c.mu.Lock()
	c.entries[e] = struct{}{}
	c.mu.Unlock()
	wait.Poke(c.wake)
	return e, nil
}

// Run refreshes responses and withdraws expired ones until ctx ends.
func (c *Cache) Run(ctx context.Context) {
	var wg sync.WaitGroup
	defer wg.Wait()
	workers := make(chan struct{}, maxWorkers)
	for ctx.Err() == nil {
		now := c.now()
		next := now.Add(time.Hour)
		c.mu.Lock()
		entries := slices.Collect(maps.Keys(c.entries))
		c.mu.Unlock()
		for _, e := range entries {
			due, at := e.tick(now, len(workers) < maxWorkers)
			next = wait.Earlier(next, at)
			if due {
				workers <- struct{}{}
				wg.Go(func() {
					if err := e.Refresh(ctx); err != nil && ctx.Err() == nil {
						e.log.Warn("could not refresh the staple", "error", err)
					}
					e.release()
					<-workers
					wait.Poke(c.wake)
				})
			}
		}
		wait.Until(ctx, c.now, next, c.wake)
	}
}

const maxWorkers = 16
