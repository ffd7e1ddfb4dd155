package watch

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

const (
	fetchTimeout = 10 * time.Second
	maxIssuerURL = 4 // of one certificate
	firstRetry   = 2 * time.Second
	lastRetry    = 30 * time.Minute
)

var errFetching = errors.New("its issuer has not been fetched yet")

// issuerFetcher gets issuers from the URLs in certificates (RFC 5280, section 4.2.2.1), apart from the scans,
// which a dead server must not hold up.
type issuerFetcher struct {
	dir      string
	readOnly bool
	web      *web.Client
	wake     chan struct{}

	mu   sync.Mutex
	urls map[string]*issuerURL
}

type issuerURL struct {
	certs   []*x509.Certificate
	wanted  bool
	tries   int
	retryAt time.Time
	err     error
}

func newIssuerFetcher(dir string, readOnly bool) *issuerFetcher {
	return &issuerFetcher{dir: dir, readOnly: readOnly, web: web.NewPublicClient(fetchTimeout, 1<<20), wake: make(chan struct{}, 1), urls: map[string]*issuerURL{}}
}

func (f *issuerFetcher) path(url string) string {
	return filepath.Join(f.dir, fmt.Sprintf("%x.pem", sha256.Sum256([]byte(url))))
}

// find returns leaf's issuer if that has been fetched before, and else asks for it to be.
func (f *issuerFetcher) find(leaf *x509.Certificate) (*x509.Certificate, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	urls := web.HTTPOnly(leaf.IssuingCertificateURL, maxIssuerURL)
	for _, url := range urls {
		if f.urls[url] == nil {
			certs, _ := pki.Load(f.path(url), pki.ReadCertificates) // without it, the server is asked
			f.urls[url] = &issuerURL{certs: certs, err: errFetching}
		}
		if issuer := pki.FindIssuer(leaf, f.urls[url].certs); issuer != nil {
			return issuer, nil
		}
	}
	err := fmt.Errorf("its issuer, %q, is neither in the file nor in the folder of issuers", leaf.Issuer)
	for _, url := range urls {
		f.urls[url].wanted, err = true, cmp.Or(f.urls[url].err, fmt.Errorf("%s is not its issuer", url))
		wait.Poke(f.wake)
	}
	return nil, err
}

// fetchAll fetches what is wanted and due, and reports whether there was anything.
func (f *issuerFetcher) fetchAll(ctx context.Context) bool {
	var due []string
	f.mu.Lock()
	for url, u := range f.urls {
		if u.wanted && time.Now().After(u.retryAt) {
			due = append(due, url)
		}
	}
	f.mu.Unlock()
	var g errgroup.Group
	g.SetLimit(maxFetches)
	for _, url := range due {
		g.Go(func() error {
			certs, err := f.fetch(ctx, url)
			f.mu.Lock()
			defer f.mu.Unlock()
			u := f.urls[url]
			if u.tries++; err == nil {
				u.certs = certs
			}
			u.wanted, u.err, u.retryAt = false, err, time.Now().Add(wait.Backoff(u.tries, firstRetry, lastRetry))
			return nil
		})
	}
	return g.Wait() == nil && len(due) > 0
}

func (f *issuerFetcher) fetch(ctx context.Context, url string) (certs []*x509.Certificate, err error) {
	reply, err := f.web.Get(ctx, url, nil)
	if err == nil {
		certs, err = pki.ReadCertificates(reply.Body)
	}
	if err != nil {
		return nil, fmt.Errorf("fetch its issuer from %s: %w", url, err)
	}
	if !f.readOnly && durable.MkdirAll(f.dir, 0o755) == nil {
		_ = durable.WriteFile(f.path(url), pki.EncodeCertificates(certs...), 0o644) // the next start fetches it again
	}
	return certs, nil
}

// run pokes fetched after each round of fetches.
func (f *issuerFetcher) run(ctx context.Context, fetched chan<- struct{}) {
	for ctx.Err() == nil {
		if f.fetchAll(ctx) {
			wait.Poke(fetched)
		}
		next := time.Now().Add(24 * time.Hour)
		f.mu.Lock()
		for _, u := range f.urls {
			if u.wanted {
				next = wait.Earlier(next, u.retryAt)
			}
		}
		f.mu.Unlock()
		wait.Until(ctx, time.Now, next, f.wake)
	}
}
