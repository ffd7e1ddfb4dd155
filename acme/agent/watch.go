package agent

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/state"
)

const (
	// A dead responder delays a new certificate by no more than this, unless the certificate must be stapled.
	firstStapleTimeout = 2 * time.Second
	mustStapleTimeout  = 30 * time.Second
	onceStapleTimeout  = 5 * time.Second
)

var errUnstapled = errors.New("it must be stapled, and there is no valid OCSP response")

// watcher keeps one certificate's live generation in the staple cache and the CRL cache, and records its revocation.
type watcher struct {
	name     string
	files    *state.Certificate
	staples  *staple.Cache
	crls     *crl.Cache
	cas      []acme.CA
	log      *slog.Logger
	now      func() time.Time
	readOnly bool
	onChange func() // called when a cache has news; it must not block

	// snapshot holds the same value as current, for TLS handshakes and Status, which do not hold the keeper's lock.
	snapshot atomic.Pointer[watched]

	live          *state.Generation // nil if there is none, or it is damaged
	current       *watched          // the live generation, or the last one that could be read
	staged        *watched          // a generation that is about to go live
	revokedSerial string            // of a generation that is known to be revoked, even if the disk would not take the mark
}

// serial is the live certificate's, or empty.
func (w *watcher) serial() string {
	if w.live == nil {
		return ""
	}
	return pki.Serial(w.live.Leaf())
}

func (w *watcher) isRevoked() bool { return w.live != nil && w.live.Revoked }

// material is what servers are to be given. It is nil without a live certificate.
func (w *watcher) material() *deploy.Material {
	if w.live == nil {
		return nil
	}
	return &deploy.Material{Key: w.live.Key, Chain: w.live.Chain, Staple: w.current.staple()}
}

// unusable says why clients would refuse a live certificate that the issuer has found no fault with.
func (w *watcher) unusable() error {
	switch {
	case w.isRevoked():
		return errors.New("it is revoked, and so were the last few: waiting before asking for another\n  to try now: certloop renew " + w.name)
	case w.live != nil && pki.MustStaple(w.live.Leaf()) && w.current.staple() == nil:
		return errUnstapled
	}
	return nil
}

// follow reads the live generation, has the caches keep that one and no other, and records a revocation.
func (w *watcher) follow() {
	live, damaged := w.files.Live()
	w.live = live
	if w.staged.is(live) {
		// Handshakes get the new generation before the old one loses its staple.
		old := w.current
		w.current, w.staged = w.staged, nil
		w.snapshot.Store(w.current)
		old.stop()
	}
	w.dropStaged()

	switch {
	case damaged != nil:
		// The issuer reports the damage. Servers may have read the files before it, so their staple stays fresh.
		if w.current != nil && !w.current.revoked {
			w.recordRevocation(&state.Generation{Dir: w.current.dir, Chain: []*x509.Certificate{w.current.pair.Leaf}})
		}
	case live == nil:
		w.current.stop()
		w.current = nil
	default:
		if !w.current.is(live) {
			w.current.stop()
			w.current = w.watch(live)
		}
		w.recordRevocation(live)
	}
	w.snapshot.Store(w.current)
}

func (w *watcher) dropStaged() {
	w.staged.stop()
	w.staged = nil
}

// recordRevocation marks g if a cache calls it revoked. A revoked generation leaves the caches, and so has no staple:
// a responder's own cache might still call it good.
func (w *watcher) recordRevocation(g *state.Generation) {
	serial := pki.Serial(g.Leaf())
	reason, found := w.current.revocation()
	known := w.revokedSerial == serial
	if !g.Revoked && !found && !known {
		return
	}
	if !g.Revoked && !w.readOnly {
		if !known {
			w.log.Warn("the certificate has been revoked", "serial", serial, "reason", reason)
		}
		if err := w.files.MarkRevoked(g, reason == pki.ReasonName(pki.KeyCompromise)); err != nil {
			w.log.Error("could not record the revocation", "error", err)
		}
	}
	g.Revoked = true
	w.revokedSerial = serial
	if !w.current.revoked {
		w.current = w.current.withdrawn()
	}
}

// watch puts a generation's certificates, all but the last of its path, into the caches.
func (w *watcher) watch(g *state.Generation) *watched {
	path := w.pathToRoot(g)
	added := &watched{dir: g.Dir, pair: pki.KeyPair(g.Chain, g.Key)}
	for n, cert := range path[:len(path)-1] {
		l := &link{query: crl.Query{Cert: cert, Issuer: path[n+1]}}
		added.links = append(added.links, l)

		c := staple.Certificate{Name: w.name, Source: SourceAgent, Leaf: cert, Issuer: path[n+1], OnChange: w.onChange}
		if n > 0 {
			c.Name = fmt.Sprintf("%s/issuer-%d", w.name, n)
		} else if !g.Revoked {
			c.File = g.StapleFile()
		}
		entry, err := w.staples.Add(c)
		if err != nil && !errors.Is(err, staple.ErrNoResponder) {
			w.log.Warn("cannot staple", "error", err)
		}
		l.entry = entry
		if len(crl.URLs(cert)) > 0 {
			l.stopCRL = w.crls.Watch(l.query, func(r crl.Result) { w.noteCRL(l, r) })
		}
	}
	return added
}

// pathToRoot is the linked part of a generation's chain. It gains the root if that is known,
// and if the last certificate names a place to ask about it.
func (w *watcher) pathToRoot(g *state.Generation) []*x509.Certificate {
	path := g.Chain[:max(len(pki.Linked(g.Chain)), 2)]
	last := path[len(path)-1]
	if len(last.OCSPServer)+len(last.CRLDistributionPoints) == 0 || pki.SelfSigned(last) {
		return path
	}
	opts := x509.VerifyOptions{CurrentTime: g.Leaf().NotBefore.Add(time.Hour), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	for _, ca := range w.cas {
		if ca.Directory == g.Origin.Directory {
			opts.Roots = ca.Roots
		}
	}
	if above, err := last.Verify(opts); err == nil {
		return slices.Concat(path, above[0][1:])
	}
	return path
}

func (w *watcher) noteCRL(l *link, r crl.Result) {
	last, stored := l.storeCRL(r)
	if !stored {
		return
	}
	if r.Status == crl.Unavailable && last.Status != crl.Unavailable {
		w.log.Warn("no usable CRL", "about", pki.Subject(l.query.Cert), "error", r.Why)
	}
	if r.Status == crl.Revoked || r.Status != last.Status {
		w.onChange()
	}
}

// stapleStaged fetches a new generation's first OCSP response, so that key, chain and staple go live together.
func (w *watcher) stapleStaged(ctx context.Context, g *state.Generation) error {
	w.dropStaged()
	w.staged = w.watch(g)
	err := w.fetchFirstStaple(ctx, w.staged, pki.MustStaple(g.Leaf()))
	if err != nil {
		w.dropStaged()
	}
	return err
}

func (w *watcher) fetchFirstStaple(ctx context.Context, staged *watched, mustStaple bool) error {
	timeout := firstStapleTimeout
	if mustStaple {
		timeout = mustStapleTimeout
	}
	entry, err := staged.links[0].entry, staple.ErrNoResponder
	if entry != nil {
		err = refreshWithin(ctx, entry, timeout)
	}
	switch _, revoked := staged.revocation(); {
	case revoked:
		return acme.ErrRevoked
	case mustStaple && staged.staple() == nil:
		// The cause is not wrapped: the responder's HTTP status must not be read as the CA's.
		return fmt.Errorf("%w: %s", acme.ErrUnstapled, fmt.Sprint(err))
	case mustStaple:
		return entry.Sync()
	case err != nil && !errors.Is(err, staple.ErrNoResponder):
		w.log.Warn("going live without a staple for now", "error", err)
	}
	return nil
}

// refreshAll fetches now, and waits for, what the caches would fetch in the background. They log their own failures.
func (w *watcher) refreshAll(ctx context.Context, since time.Time) {
	var wg sync.WaitGroup
	wg.Go(func() { w.current.refreshStaples(ctx) })
	w.refreshCRLs(ctx, since)
	wg.Wait()
}

// refreshCRLs checks the CRLs, and downloads those that were fetched before since.
func (w *watcher) refreshCRLs(ctx context.Context, since time.Time) {
	w.checkCRLs(ctx, w.current, since)
}

func (w *watcher) checkCRLs(ctx context.Context, g *watched, since time.Time) {
	if g == nil {
		return
	}
	var wg sync.WaitGroup
	for _, l := range g.links {
		if l.stopCRL != nil {
			query := l.query
			query.Since = since
			wg.Go(func() { w.noteCRL(l, w.crls.Check(ctx, query)) })
		}
	}
	wg.Wait()
}

// askIfRevoked asks the CA's responder and CRL about a generation, which may be damaged, before its key is reused.
func (w *watcher) askIfRevoked(ctx context.Context, g *state.Generation) (bool, error) {
	asked := w.current
	if !asked.is(g) {
		if len(g.Chain) < 2 {
			return false, errors.New("the certificate or its issuer cannot be read")
		}
		asked = w.watch(g)
		defer asked.stop()
	}
	asked.refreshStaples(ctx)
	w.checkCRLs(ctx, asked, w.now())
	if _, revoked := asked.revocation(); revoked || asked.revoked {
		return true, nil
	}
	// Nobody answers for a certificate that has expired, so there is nothing to wait for.
	if leaf := asked.links[0]; leaf.hasSource() && !leaf.isVouchedFor() && w.now().Before(asked.pair.Leaf.NotAfter) {
		return false, errors.New("neither OCSP nor the CRL answers")
	}
	return false, nil
}
