package agent

import (
	"context"
	"crypto/tls"
	"errors"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/state"
)

// watched is a generation as the caches have it. A nil *watched is no generation.
type watched struct {
	dir     string
	pair    tls.Certificate
	links   []*link // the leaf's first
	revoked bool    // it has left the caches for that reason, and has no links
}

// link is a certificate and its issuer.
type link struct {
	query   crl.Query
	entry   *staple.Entry // nil without a responder
	stopCRL func()        // nil without a distribution point

	mu  sync.Mutex
	crl crl.Result // the latest
}

// storeCRL replaces the latest result, unless that is a revocation for good.
func (l *link) storeCRL(r crl.Result) (last crl.Result, stored bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	last = l.crl
	if last.Status == crl.Revoked && last.Until.IsZero() {
		return last, false
	}
	l.crl = r
	return last, true
}

func (l *link) latestCRL() crl.Result {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.crl
}

func (l *link) hasSource() bool { return l.entry != nil || l.stopCRL != nil }

// isVouchedFor reports whether a current OCSP response or CRL calls the certificate good.
func (l *link) isVouchedFor() bool {
	return l.latestCRL().Status == crl.Good || l.entry != nil && l.entry.Status().State == staple.Good
}

func (w *watched) is(g *state.Generation) bool { return w != nil && g != nil && w.dir == g.Dir }

// leaf is the link of the certificate itself, or nil.
func (w *watched) leaf() *link {
	if w == nil || len(w.links) == 0 {
		return nil
	}
	return w.links[0]
}

// revocation says whether OCSP or a CRL calls any link revoked, and why.
func (w *watched) revocation() (reason string, revoked bool) {
	for _, l := range w.links {
		if r := l.latestCRL(); r.Status == crl.Revoked {
			return pki.ReasonName(r.Reason), true
		}
		if l.entry == nil {
			continue
		}
		if s := l.entry.Status(); s.State == staple.Revoked {
			return s.Reason, true
		}
	}
	return "", false
}

// unchecked says why a revocation of the certificate would go unnoticed just now. It is empty if it would not,
// if the first answer is still to come, and if the CA offers no way to ask.
func (w *watched) unchecked() string {
	leaf := w.leaf()
	if leaf == nil || leaf.isVouchedFor() {
		return ""
	}
	if r := leaf.latestCRL(); r.Status == crl.Unavailable {
		return r.Why
	}
	if leaf.entry != nil && leaf.stopCRL == nil {
		return leaf.entry.Status().Error
	}
	return ""
}

func (w *watched) staple() []byte {
	if leaf := w.leaf(); leaf != nil && leaf.entry != nil {
		return leaf.entry.Staple()
	}
	return nil
}

func (w *watched) refreshStaples(ctx context.Context) {
	if w == nil {
		return
	}
	var wg sync.WaitGroup
	for _, l := range w.links {
		if l.entry != nil {
			wg.Go(func() { _ = refreshWithin(ctx, l.entry, onceStapleTimeout) }) // the cache logs a failure
		}
	}
	wg.Wait()
}

func refreshWithin(ctx context.Context, e *staple.Entry, timeout time.Duration) error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, errors.New("no answer within "+timeout.String()))
	defer cancel()
	return e.Refresh(ctx)
}

// withdrawn takes a revoked generation out of the caches, and returns what is left of it.
func (w *watched) withdrawn() *watched {
	if entry := w.leaf().entry; entry != nil {
		entry.MarkRevoked()
	}
	w.stop()
	return &watched{dir: w.dir, pair: w.pair, revoked: true}
}

// stop takes the generation out of the caches.
func (w *watched) stop() {
	if w == nil {
		return
	}
	for _, l := range w.links {
		if l.entry != nil {
			l.entry.Remove()
		}
		if l.stopCRL != nil {
			l.stopCRL()
		}
	}
}
