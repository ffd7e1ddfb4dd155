package crl

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

// The defaults of the Options of the same names.
const (
	DefaultTimeout  = 5 * time.Second
	DefaultMaxBytes = 256 << 20
)

const (
	defaultMaxSize = 64 << 20
	defaultMaxAge  = 6 * time.Hour

	minInterval = time.Second
	firstRetry  = 2 * time.Second
	lastRetry   = 30 * time.Minute
	maxItems    = 10_000
)

// Options configure a Cache. The zero value works.
type Options struct {
	Store   Store // nil means memory alone
	Offline bool  // use only what is in the Store

	Timeout  time.Duration // for each distribution point
	MaxSize  int64         // of one download; 0 means 64 MiB
	MaxBytes int64         // of all lists in memory, least recently used going first
	MaxAge   time.Duration // after which the server is asked again, however long the list is valid; 0 means 6 hours

	// ExtraRoots are trusted for HTTPS besides the system's, as a private CA's own server needs. A Transport overrides them.
	ExtraRoots []*x509.CertPool

	Transport http.RoundTripper // nil means one that honours the proxy environment variables
	Logger    *slog.Logger      // nil discards
	Now       func() time.Time  // nil means the system's clock
}

// Cache fetches lists and keeps them. It is safe for concurrent use.
type Cache struct {
	o    Options
	web  *web.Client
	wake chan struct{}

	mu      sync.Mutex
	items   map[string]*item
	watches map[*watch]struct{}
}

// item is one URL.
type item struct {
	used time.Time // these two under the cache's lock
	size int64

	turn      wait.Mutex // guards the rest, so that concurrent misses make one download
	stored    *Stored
	tried     time.Time
	refreshAt time.Time
	failures  int
	err       error
}

// New returns an empty Cache.
func New(o Options) *Cache {
	o.Timeout, o.MaxAge = cmp.Or(o.Timeout, DefaultTimeout), cmp.Or(o.MaxAge, defaultMaxAge)
	o.MaxSize, o.MaxBytes = cmp.Or(o.MaxSize, defaultMaxSize), cmp.Or(o.MaxBytes, DefaultMaxBytes)
	if o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler)); o.Now == nil {
		o.Now = wait.Now
	}
	return &Cache{o: o, web: web.NewPublicClient(o.Timeout, o.MaxSize).AlsoTrust(o.ExtraRoots).Through(o.Transport), wake: make(chan struct{}, 1), items: map[string]*item{}, watches: map[*watch]struct{}{}}
}

// Offline reports whether the cache uses only what is in its Store.
func (c *Cache) Offline() bool { return c.o.Offline }

// Close drops idle connections.
func (c *Cache) Close() { c.web.Close() }

// Get returns the latest list at url that one of the CAs has signed, and when to call again. The server is asked
// if that is due, or was last done before since. If that fails, the error comes with the last list, if there is one.
func (c *Cache) Get(ctx context.Context, url string, cas []*x509.Certificate, since time.Time) (*List, time.Time, error) {
	whole := func(l *List) bool { return !l.IsDelta() && l.unusable == nil }
	return c.get(ctx, url, demand{since: since, useful: whole, verify: signedByOneOf(cas)})
}

// Peek returns the list that the cache has for url, if one of the CAs has signed it, or nil. It makes no request.
func (c *Cache) Peek(ctx context.Context, url string, cas []*x509.Certificate) *List {
	verify := signedByOneOf(cas)
	if l := c.peek(ctx, url, verify); l != nil && verify(l) == nil {
		return l
	}
	return nil
}

func signedByOneOf(cas []*x509.Certificate) func(*List) error {
	return func(l *List) error {
		err := fmt.Errorf("it is from %q, which is none of the configured CAs", pki.NameText(l.issuer))
		for _, ca := range cas {
			if err != nil && pki.SameName(l.issuer, ca.RawSubject) {
				err = l.CheckSignatureFrom(ca)
			}
		}
		return err
	}
}

// demand is what a caller wants of the list at a URL.
type demand struct {
	since  time.Time
	verify func(*List) error // checks its signature
	useful func(*List) bool  // it is of the kind and scope that the caller needs
	enough func(*List) bool  // optional: with this one cached, the server is not asked

	forCertificate bool // any two useful lists are about the same certificate, whatever their scopes
}

// peek returns the list that is here for url, unverified, or nil. It makes no request.
func (c *Cache) peek(ctx context.Context, url string, verify func(*List) error) *List {
	it := c.item(url)
	if it.turn.Lock(ctx) != nil {
		return nil
	}
	defer it.turn.Unlock()
	defer c.account(it)
	if c.load(ctx, url, it, verify); it.stored == nil {
		return nil
	}
	return it.stored.List
}

// get is Get for any demand.
func (c *Cache) get(ctx context.Context, url string, d demand) (*List, time.Time, error) {
	it, verify := c.item(url), d.verify
	if err := it.turn.Lock(ctx); err != nil {
		return nil, time.Time{}, err
	}
	defer it.turn.Unlock()
	defer c.account(it)
	due := func() bool {
		now := c.o.Now()
		return !now.Before(it.refreshAt) || it.tried.Before(d.since) || it.tried.After(now.Add(skew))
	}
	if due() || c.o.Offline {
		c.load(ctx, url, it, verify)
	}
	settled := it.stored != nil && d.enough != nil && verify(it.stored.List) == nil && d.enough(it.stored.List)
	if due() && !settled && !c.o.Offline {
		err := c.download(ctx, url, it, d)
		if ctx.Err() != nil {
			return nil, time.Time{}, context.Cause(ctx)
		}
		c.conclude(it, err)
	}
	if it.stored == nil {
		return nil, it.refreshAt, cmp.Or(it.err, errors.New("it has not been fetched yet, or no fetch has worked"))
	}
	if err := verify(it.stored.List); err != nil {
		return nil, it.refreshAt, err
	}
	return it.stored.List, it.refreshAt, it.err
}

// load takes over what the Store has, if an earlier process or another one has checked more recently.
func (c *Cache) load(ctx context.Context, url string, it *item, verify func(*List) error) {
	if c.o.Store == nil {
		return
	}
	var after time.Time
	if it.stored != nil {
		after = it.stored.Checked
	}
	s, err := c.o.Store.Get(ctx, url, after)
	if s != nil {
		err = verify(s.List)
	}
	if err != nil {
		c.o.Logger.Warn("ignoring a cached CRL", "url", url, "error", err)
	} else if s != nil && (it.stored == nil || !it.stored.bars(s)) {
		it.stored, it.tried, it.refreshAt, it.failures, it.err = s, s.Checked, c.refreshTime(s), 0, nil
	}
}

func (c *Cache) download(ctx context.Context, url string, it *item, d demand) error {
	header, old := http.Header{}, it.stored
	if old != nil && d.verify(old.List) != nil {
		old = nil
	}
	if old != nil && old.ETag != "" {
		header.Set("If-None-Match", old.ETag)
	} else if old != nil && old.LastModified != "" {
		header.Set("If-Modified-Since", old.LastModified)
	}
	if it.failures > 0 {
		clear(header)
	}
	// After a failure, or when a caller wants the list afresh, an HTTP cache on the way must not answer.
	if it.failures > 0 || !d.since.IsZero() {
		header.Set("Cache-Control", "no-cache")
	}
	reply, err := c.web.Get(ctx, url, header)
	if err != nil {
		return err
	}
	s := &Stored{ETag: reply.Header.Get("ETag"), LastModified: reply.Header.Get("Last-Modified"), Checked: c.o.Now()}
	// A date cannot tell apart two lists of the same second (RFC 9110, section 8.8.2.2).
	if date, _ := reply.ServerTime(); len(s.ETag)+len(s.LastModified) > maxHeader/4 || date.UTC().Format(http.TimeFormat) == s.LastModified {
		s.LastModified, s.ETag = "", s.ETag[:min(len(s.ETag), maxHeader/4)]
	}
	if reply.Status == http.StatusNotModified && old != nil {
		s.List, s.ETag, s.LastModified = old.List, old.ETag, old.LastModified
	} else if s.List, err = Parse(reply.Body); err != nil {
		return fmt.Errorf("got %s: %w", web.Describe(reply.Body), err)
	}
	if err := d.verify(s.List); err != nil {
		return &ForeignError{err}
	}
	if err := d.checkSuccessor(old, s); err != nil {
		return err
	}
	if it.stored = s; c.o.Store != nil {
		if err := c.o.Store.Set(ctx, url, s); err != nil {
			c.o.Logger.Warn("could not store a CRL; keeping it in memory", "url", url, "error", err)
		}
	}
	if s.Checked.After(s.NextUpdate) {
		return fmt.Errorf("the server's CRL expired at %s", text.Time(s.NextUpdate))
	}
	return nil
}

// ForeignError means that a server gave a CRL which none of the expected signers has signed.
type ForeignError struct{ why error }

func (e *ForeignError) Error() string { return e.why.Error() }
func (e *ForeignError) Unwrap() error { return e.why }

// RefusedError is a list that has the right signature, but was not allowed to replace the cached one.
type RefusedError struct {
	List *List
	why  error
}

func (e *RefusedError) Error() string { return e.why.Error() }

// checkSuccessor fails if taking s would throw away a list that works, or bar honest ones with lower numbers.
// Anybody on the path can answer with another of the CA's lists, and each scope has numbers of its own.
func (d demand) checkSuccessor(old, s *Stored) error {
	switch {
	case old == nil || !d.useful(old.List) && d.useful(s.List):
		return nil
	case d.useful(old.List) && !d.useful(s.List):
		return &RefusedError{s.List, cmp.Or(s.unusable, errors.New("the server's CRL is of another kind or scope than the one we have"))}
	case old.bars(s), d.forCertificate && !old.sameScope(s.List) && d.useful(old.List) && s.ThisUpdate.Before(old.ThisUpdate):
		return &RefusedError{s.List, errors.New("the server has an older CRL than the one we have")}
	case s.ThisUpdate.After(s.Checked.Add(skew)):
		return &RefusedError{s.List, fmt.Errorf("it is from %s, but the clock says %s", text.Time(s.ThisUpdate), text.Time(s.Checked))}
	}
	return nil
}

func (c *Cache) conclude(it *item, err error) {
	now := c.o.Now()
	if it.tried, it.err = now, err; err == nil {
		it.failures, it.refreshAt = 0, c.refreshTime(it.stored)
		return
	}
	most := min(lastRetry, c.o.MaxAge)
	if it.stored != nil && now.Before(it.stored.NextUpdate) {
		most = min(most, max(it.stored.NextUpdate.Sub(now)/3, minInterval))
	}
	it.failures++
	it.refreshAt = now.Add(wait.Backoff(it.failures, firstRetry, most))
}

// refreshTime is NextPublish, or a random time from a quarter to a half of what is left of the validity,
// or the maximum age, whichever comes first. Past NextPublish, the successor is looked for each minute.
func (c *Cache) refreshTime(s *Stored) time.Time {
	left := s.NextUpdate.Sub(s.Checked)
	at := wait.Earlier(wait.Between(s.Checked.Add(left/4), s.Checked.Add(left/2)), s.Checked.Add(c.o.MaxAge))
	if s.nextPublish.After(s.Checked) {
		at = wait.Earlier(at, s.nextPublish)
	} else if !s.nextPublish.IsZero() {
		at = wait.Earlier(at, s.Checked.Add(min(s.Checked.Sub(s.nextPublish), time.Minute)))
	}
	return wait.Later(at, s.Checked.Add(minInterval))
}

func (c *Cache) item(url string) *item {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.items[url] == nil {
		c.items[url] = &item{turn: wait.NewMutex()}
	}
	c.items[url].used = time.Now()
	return c.items[url]
}

// account notes an item's size, and drops others until the cache is within its limits.
func (c *Cache) account(it *item) {
	var size int64
	if it.stored != nil {
		size = int64(len(it.stored.Raw) + 4*len(it.stored.index.slots) + 4*len(it.stored.index.issuerChanges))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if size == it.size && len(c.items) <= maxItems {
		return
	}
	it.size, it.used = size, time.Now()
	urls := slices.SortedFunc(maps.Keys(c.items), func(a, b string) int { return c.items[b].used.Compare(c.items[a].used) })
	var total int64
	for n, url := range urls {
		if total += c.items[url].size; n > 0 && total > c.o.MaxBytes || n >= maxItems {
			delete(c.items, url)
		}
	}
}
