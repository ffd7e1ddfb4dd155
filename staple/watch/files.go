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
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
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
	CRLs      *crl.Cache // if set, certificates are also held against the CRLs that they name
	Upstreams []string   // asked after a certificate's own responders

	OutputDir string
	IssuerDir string // for issuers that were fetched
	Skip      string // a folder never to look into
	ReadOnly  bool   // it writes nothing, and makes no request

	OnChange func() // after a staple has changed; must not block
	Logger   *slog.Logger
	Now      func() time.Time // the CRL cache's clock; nil means the system's
}

// Follower keeps the cache in step with the files.
type Follower struct {
	Options
	fetcher     *issuerFetcher
	rescanEvery time.Duration

	scanning    sync.Mutex
	files       map[string]*file    // by path; under scanning
	lastSigners []*x509.Certificate // of the last scan; likewise
	watches     *watches            // nil unless Run is running; likewise

	mu      sync.Mutex
	stapled map[string]*stapled // by output path
}

// stapled is one output file.
type stapled struct {
	want
	entry *staple.Entry // nil while there is a problem
	err   error

	cert   *x509.Certificate // its essentials; nil unless it names a CRL
	issuer *x509.Certificate // nil if that is unknown, or there is no cache of CRLs

	crls   *crlWatch // nil unless the certificate is held against CRLs
	crlErr error     // why it is not, although it names a CRL
}

// settled reports whether the certificate is followed in every way that it can be.
func (s *stapled) settled() bool {
	return s.entry != nil || s.crls != nil && errors.Is(s.err, staple.ErrNoResponder)
}

func (s *stapled) stop() {
	s.crls.stop()
	if s.entry != nil {
		s.entry.Remove()
	}
}

// want is a certificate that should be stapled.
type want struct {
	name, source, path string
	leaf               [sha256.Size]byte
}

// New reads the files once, and gives the cache what it can without a request.
func New(o Options) *Follower {
	if o.Now == nil {
		o.Now = wait.Now
	}
	f := &Follower{Options: o, rescanEvery: rescanEvery, files: map[string]*file{}, stapled: map[string]*stapled{}}
	f.fetcher = newIssuerFetcher(o.IssuerDir, o.ReadOnly)
	f.scan(nil)
	f.removeOrphans()
	return f
}

// Close ends the watch on CRLs, and drops idle connections.
func (f *Follower) Close() {
	for _, s := range f.current() {
		s.crls.stop()
	}
	f.fetcher.web.Close()
}

// current returns the certificates by output path. A scan replaces the map, and never changes it.
func (f *Follower) current() map[string]*stapled {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.stapled
}

// scan reads what has changed. dirty names files to read again whatever their times say.
func (f *Follower) scan(dirty map[string]bool) {
	f.scanning.Lock()
	defer f.scanning.Unlock()
	r := &round{Follower: f, dirty: dirty, seen: map[string]*file{}, wanted: map[string]wanted{}}
	r.walkAll()
	newSigners := !slices.EqualFunc(f.lastSigners, r.signers, (*x509.Certificate).Equal)
	f.files, f.lastSigners = r.seen, r.signers
	f.Cache.SetIssuers(r.listed)
	before := f.current()
	after := make(map[string]*stapled, len(r.wanted))
	// A replaced certificate's staple goes before its successor's comes, as they have the same file.
	for output, s := range before {
		if w, ok := r.wanted[output]; ok && w.want == s.want && s.settled() {
			if newSigners {
				s = r.rewatchCRLs(s)
			}
			after[output] = s
		} else {
			s.stop()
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
	var leaf *x509.Certificate
	if s.err == nil {
		leaf, s.err = w.file.leaf()
	}
	if s.err == nil {
		r.follow(s, leaf, output, w)
	}
	if s.err != nil && !r.ReadOnly {
		_ = durable.Output{Path: output}.Remove() // it may be a forerunner's; if this fails, so does everything else there
	}
	return s
}

// follow gives a certificate to the staple cache if it has a responder, and to the CRL cache if it names a CRL.
func (r *round) follow(s *stapled, leaf *x509.Certificate, output string, w wanted) {
	responders := w.Responders
	if responders == nil {
		responders = slices.Concat(leaf.OCSPServer, r.Upstreams)
	}
	hasCRL := r.CRLs != nil && len(crl.URLs(leaf)) > 0
	if len(responders) == 0 {
		s.err = staple.ErrNoResponder
	}
	if s.err != nil && !hasCRL {
		return
	}
	issuer, err := r.issuerOf(leaf, w)
	if err != nil {
		s.err = cmp.Or(s.err, err)
		if hasCRL {
			s.crlErr = err
		}
		return
	}
	if s.err == nil {
		s.entry, s.err = r.Cache.Add(staple.Certificate{
			Name: w.name, Source: w.source, Leaf: leaf, Issuer: issuer, Responders: responders, File: output, OnChange: r.OnChange,
		})
	}
	if r.CRLs != nil {
		s.issuer = r.intern(issuer)
		if hasCRL {
			s.cert = essentials(leaf)
		}
		s.crls = r.watchCRLs(s, r.linksOf(s.cert, s.issuer))
	}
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

// Refresh fetches missing issuers, and asks for a fresh response and a fresh CRL for every certificate.
// It fails for each that is then revoked, or has a responder and no good staple.
func (f *Follower) Refresh(ctx context.Context) error {
	return f.refresh(ctx, false)
}

// RefreshStrictly is Refresh, and also fails for each responder and CRL that could not be asked.
func (f *Follower) RefreshStrictly(ctx context.Context) error {
	return f.refresh(ctx, true)
}

func (f *Follower) refresh(ctx context.Context, strict bool) error {
	since := f.Now()
	if f.fetcher.fetchAll(ctx) {
		f.scan(nil)
	}
	all := slices.SortedFunc(maps.Values(f.current()), func(a, b *stapled) int { return cmp.Compare(a.path, b.path) })
	errs := make([]error, len(all))
	var g errgroup.Group
	g.SetLimit(maxFetches)
	for n, s := range all {
		g.Go(func() error {
			unasked := cmp.Or(s.crlErr, s.crls.refresh(ctx, since))
			err := cmp.Or(s.crls.revocation(), s.refreshStaple(ctx, strict))
			if strict {
				err = errors.Join(err, unasked)
			}
			if err != nil {
				errs[n] = fmt.Errorf("staple %s: %w", s.path, err)
			}
			return nil
		})
	}
	_ = g.Wait() // the errors are in errs
	return errors.Join(errs...)
}

func (s *stapled) refreshStaple(ctx context.Context, strict bool) error {
	if errors.Is(s.err, staple.ErrNoResponder) {
		return nil
	}
	if s.entry == nil {
		return s.err
	}
	err := s.entry.Refresh(ctx)
	switch state := s.entry.Status().State; {
	case state == staple.Good && (err == nil || !strict):
		return s.entry.Sync()
	case err == nil || state == staple.Revoked:
		return fmt.Errorf("the certificate is %s", state)
	}
	return err
}

// The states of certificates that are not in the cache.
const (
	NoResponder staple.State = "none"
	Unusable    staple.State = "unusable"
)

// Problems lists the certificates that the cache could not be given.
func (f *Follower) Problems() (all []staple.Status) {
	for _, s := range f.current() {
		status := staple.Status{Name: s.name, Source: s.source, State: NoResponder}
		if s.err == nil {
			continue
		}
		if !errors.Is(s.err, staple.ErrNoResponder) {
			status.State, status.Error = Unusable, s.err.Error()
		}
		s.addCRLs(&status)
		all = append(all, status)
	}
	slices.SortFunc(all, func(a, b staple.Status) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// Entries lists the cache's entries and then the Problems, each with what its CRLs say.
func (f *Follower) Entries() []staple.Status {
	all, followed := f.Cache.Entries(), f.current()
	for n := range all {
		if s := followed[all[n].File]; s != nil {
			s.addCRLs(&all[n])
		}
	}
	return append(all, f.Problems()...)
}
