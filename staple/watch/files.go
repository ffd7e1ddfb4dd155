// Package watch feeds a staple cache from certificate files and folders, and follows their changes.
package watch

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
)

const (
	suffix     = ".ocsp"
	maxFetches = 16
)

// File is a certificate that the configuration names.
type File struct {
	Path       string
	Issuer     string   // optional
	Responders []string // nil means the certificate's own
	Output     string   // empty means the usual place
}

// Sources say where certificates come from.
type Sources struct {
	Files   []File
	Watch   []string // folders
	Issuers string   // a folder of CA certificates
}

// Options configure a Follower.
type Options struct {
	Sources
	Cache     *staple.Cache
	Upstreams []string // asked after a certificate's own responders

	OutputDir string
	IssuerDir string // for issuers that were fetched
	Skip      string // a folder never to look into
	ReadOnly  bool   // it writes nothing, and makes no request

	OnChange func() // after a staple has changed; must not block
	Logger   *slog.Logger
}

// Follower keeps the cache in step with the files.
type Follower struct {
	Options
	fetcher     *issuerFetcher
	rescanEvery time.Duration

	scanning sync.Mutex
	files    map[string]*file // by path; under scanning
	watches  *watches         // nil unless Run is running; likewise

	mu      sync.Mutex
	stapled map[string]*stapled // by output path
}

// stapled is one output file.
type stapled struct {
	want
	entry *staple.Entry // nil while there is a problem
	err   error
}

// want is a certificate that should be stapled.
type want struct {
	name, source, path string
	leaf               [sha256.Size]byte
}

// New reads the files once, and gives the cache what it can without a request.
func New(o Options) *Follower {
	f := &Follower{Options: o, rescanEvery: rescanEvery, files: map[string]*file{}, stapled: map[string]*stapled{}}
	f.fetcher = newIssuerFetcher(o.IssuerDir, o.ReadOnly)
	f.scan(nil)
	f.removeOrphans()
	return f
}

// Close drops idle connections.
func (f *Follower) Close() { f.fetcher.web.Close() }

// scan reads what has changed. dirty names files to read again whatever their times say.
func (f *Follower) scan(dirty map[string]bool) {
	f.scanning.Lock()
	defer f.scanning.Unlock()
	r := &round{Follower: f, dirty: dirty, seen: map[string]*file{}, wanted: map[string]wanted{}}
	r.walkAll()
	f.files = r.seen
	f.Cache.SetIssuers(r.listed)
	f.mu.Lock()
	before := maps.Clone(f.stapled)
	f.mu.Unlock()
	after := make(map[string]*stapled, len(r.wanted))
	// A replaced certificate's staple goes before its successor's comes, as they have the same file.
	for output, s := range before {
		if w, ok := r.wanted[output]; ok && w.want == s.want && s.entry != nil {
			after[output] = s
		} else if s.entry != nil {
			s.entry.Remove()
		}
	}
	for output, w := range r.wanted {
		if after[output] != nil {
			continue
		}
		s := r.add(output, w)
		if old := before[output]; s.err != nil && !errors.Is(s.err, staple.ErrNoResponder) && !errors.Is(s.err, errFetching) &&
			(old == nil || old.err == nil || old.err.Error() != s.err.Error()) {
			f.Logger.Warn("cannot staple a certificate", "file", w.path, "error", s.err)
		}
		after[output] = s
	}
	f.mu.Lock()
	f.stapled = after
	f.mu.Unlock()
}

func (r *round) add(output string, w wanted) *stapled {
	s := &stapled{want: w.want, err: w.file.err}
	var leaf, issuer *x509.Certificate
	if s.err == nil {
		leaf, s.err = w.file.leaf()
	}
	responders := w.Responders
	if s.err == nil && responders == nil {
		if responders = slices.Concat(leaf.OCSPServer, r.Upstreams); len(responders) == 0 {
			s.err = staple.ErrNoResponder
		}
	}
	if s.err == nil {
		issuer, s.err = r.issuerOf(leaf, w)
	}
	if s.err == nil {
		s.entry, s.err = r.Cache.Add(staple.Certificate{
			Name: w.name, Source: w.source, Leaf: leaf, Issuer: issuer, Responders: responders, File: output, OnChange: r.OnChange,
		})
	}
	if s.err != nil && !r.ReadOnly {
		_ = durable.Remove(output) // it may be a forerunner's; if this fails, so does everything else there
	}
	return s
}

func (r *round) issuerOf(leaf *x509.Certificate, w wanted) (*x509.Certificate, error) {
	if w.Issuer != "" {
		given := r.read(w.Issuer)
		if issuer := pki.FindIssuer(leaf, given.issuers); issuer != nil {
			return issuer, nil
		}
		return nil, cmp.Or(given.err, fmt.Errorf("%s does not hold its issuer, %q", w.Issuer, leaf.Issuer))
	}
	if issuer := cmp.Or(pki.FindIssuer(leaf, w.file.issuers), pki.FindIssuer(leaf, r.bySubject[string(leaf.RawIssuer)])); issuer != nil {
		return issuer, nil
	}
	return r.fetcher.find(leaf)
}

// removeOrphans withdraws the staples of files that went away while nobody was watching.
func (f *Follower) removeOrphans() {
	_ = filepath.WalkDir(f.OutputDir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && !f.ReadOnly && !d.IsDir() && filepath.Ext(path) == suffix && f.stapled[path] == nil {
			_ = durable.Remove(path) // the next start tries again
		}
		return nil
	})
}

// Refresh fetches missing issuers, and asks for a fresh response for every certificate.
// It fails for each that is then without a good staple.
func (f *Follower) Refresh(ctx context.Context) error {
	if f.fetcher.fetchAll(ctx) {
		f.scan(nil)
	}
	f.mu.Lock()
	all := slices.SortedFunc(maps.Values(f.stapled), func(a, b *stapled) int { return cmp.Compare(a.path, b.path) })
	f.mu.Unlock()
	errs := make([]error, len(all))
	var g errgroup.Group
	g.SetLimit(maxFetches)
	for n, s := range all {
		g.Go(func() error {
			err := s.err
			if s.entry != nil {
				err = s.entry.Refresh(ctx)
				if status := s.entry.Status(); status.State == staple.Good {
					err = s.entry.Sync()
				} else if err == nil || status.State == staple.Revoked {
					err = fmt.Errorf("the certificate is %s", status.State)
				}
			}
			if err != nil && !errors.Is(err, staple.ErrNoResponder) {
				errs[n] = fmt.Errorf("staple %s: %w", s.path, err)
			}
			return nil
		})
	}
	_ = g.Wait() // the errors are in errs
	return errors.Join(errs...)
}

// The states of certificates that are not in the cache.
const (
	NoResponder staple.State = "none"
	Unusable    staple.State = "unusable"
)

// Problems lists the certificates that the cache could not be given.
func (f *Follower) Problems() (all []staple.Status) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range f.stapled {
		switch {
		case errors.Is(s.err, staple.ErrNoResponder):
			all = append(all, staple.Status{Name: s.name, Source: s.source, State: NoResponder})
		case s.err != nil:
			all = append(all, staple.Status{Name: s.name, Source: s.source, State: Unusable, Error: s.err.Error()})
		}
	}
	slices.SortFunc(all, func(a, b staple.Status) int { return cmp.Compare(a.Name, b.Name) })
	return all
}
