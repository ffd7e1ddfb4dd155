// Package staple is a cache of verified OCSP responses. It keeps them fresh, writes them where TLS servers
// can staple them, mirrors them to disk, and serves them as a caching responder.
//
// Only a response that is valid now is ever stored or served, and no "good" undoes a "revoked".
package staple

import (
	"cmp"
	"container/list"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// The defaults of Options.
const (
	defaultMaxEntries = 100_000
	defaultMaxBytes   = 128 << 20
	defaultTimeout    = 10 * time.Second
	defaultMinMaxAge  = time.Minute
)

// Options configure a Cache. The zero value works.
type Options struct {
	Dir      string // the disk mirror; empty means none
	ReadOnly bool   // no file is written or removed

	Upstreams []string      // responders that requests about known issuers' other certificates are passed on to
	Hashes    []crypto.Hash // under which requests are answered; nil means SHA-1, SHA-256, SHA-384 and SHA-512
	Nonce     bool          // send a nonce with each request

	MaxEntries int           // 0 means 100,000; certificates given to Add count, but are never evicted
	MaxBytes   int           // of responses, likewise; 0 means 128 MiB
	Timeout    time.Duration // for each request to a responder; 0 means 10 seconds
	MinMaxAge  time.Duration // a responder's HTTP max-age counts as at least this; 0 means a minute

	// CheckDelegate, if set, can refuse a delegated signer that is not marked ocsp-nocheck, as by its CRL.
	// The cache itself asks the delegate's OCSP responder, if it names one.
	CheckDelegate func(ctx context.Context, delegate, issuer *x509.Certificate) error

	// ExtraRoots are trusted for HTTPS besides the system's, as a private CA's own server needs. A Transport overrides them.
	ExtraRoots []*x509.CertPool

	Transport http.RoundTripper // nil means one that honours the proxy environment variables
	Logger    *slog.Logger      // nil discards
	Now       func() time.Time  // nil means the system's clock
}

// Cache holds the responses. It is safe for concurrent use.
type Cache struct {
	o    Options
	web  *web.Client
	id   string // in Via headers
	wake chan struct{}

	latest     atomic.Int64   // the latest Unix time that anything was scheduled from
	complaints rate.Sometimes // about the disk

	// Fetches outlive the calls that start them, so that one caller's deadline does not fail the others.
	ctx     context.Context
	stop    context.CancelFunc
	fetches sync.WaitGroup

	mu       sync.Mutex
	issuers  map[ocspmsg.CertID]*issuer // under each hash, without a serial
	entries  int
	bytes    int
	recent   list.List // of the entries that may be evicted, most recently used first
	schedule schedule
	onDemand int // fetches under way for the responder's clients
	counts   Counts
	signed   time.Time // the latest thisUpdate of any response
}

// Counts are totals since the cache was made.
type Counts struct {
	Served, Refused   uint64 // the responder's replies
	Fetched, Failures uint64
	Evicted           uint64
}

func allHashes() []crypto.Hash {
	return []crypto.Hash{crypto.SHA1, crypto.SHA256, crypto.SHA384, crypto.SHA512}
}

// New returns an empty Cache. Nothing is refreshed or withdrawn in the background until Run.
func New(o Options) *Cache {
	o.MaxEntries, o.MaxBytes = cmp.Or(o.MaxEntries, defaultMaxEntries), cmp.Or(o.MaxBytes, defaultMaxBytes)
	o.Timeout, o.MinMaxAge = cmp.Or(o.Timeout, defaultTimeout), cmp.Or(o.MinMaxAge, defaultMinMaxAge)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.Hashes == nil {
		o.Hashes = allHashes()
	}
	if o.Now == nil {
		o.Now = wait.Now
	}
	c := &Cache{
		o: o, web: web.NewPublicClient(o.Timeout, maxResponse).AlsoTrust(o.ExtraRoots).Through(o.Transport), id: "certloop-" + rand.Text()[:12],
		complaints: rate.Sometimes{Interval: time.Minute}, wake: make(chan struct{}, 1), issuers: map[ocspmsg.CertID]*issuer{},
	}
	c.ctx, c.stop = context.WithCancel(context.Background())
	return c
}

// Close ends the fetches under way. From then on, the cache answers only from what it has.
func (c *Cache) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.fetches.Wait()
	c.web.Close()
}

// Counts returns the totals.
func (c *Cache) Counts() Counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.counts
}
