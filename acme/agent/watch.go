package agent

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/state"
)

const (
	// A dead responder delays a new certificate by no more than this, unless that must be stapled.
	firstStapleTimeout = 2 * time.Second
	mustStapleTimeout  = 30 * time.Second
	onceStapleTimeout  = 5 * time.Second
)

// watched is a generation whose certificates, all but the anchor, are in the staple cache and the CRL cache.
type watched struct {
	dir   string
	pair  tls.Certificate
	links []*link // the leaf's first
}

// link is a certificate and its issuer.
type link struct {
	query   crl.Query
	entry   *staple.Entry // nil without a responder
	stopCRL func()        // nil without a distribution point

	mu  sync.Mutex
	crl crl.Result // the latest
}

func (k *keeper) watch(g *state.Generation) *watched {
	a, chain := k.agent, k.anchored(g)
	w := &watched{dir: g.Dir, pair: pki.KeyPair(g.Chain, g.Key)}
	for n, cert := range chain[:len(chain)-1] {
		l := &link{query: crl.Query{Cert: cert, Issuer: chain[n+1]}}
		w.links = append(w.links, l)
		c := staple.Certificate{Name: k.Name, Source: SourceAgent, Leaf: cert, Issuer: chain[n+1], OnChange: k.poke}
		if n > 0 {
			c.Name = fmt.Sprintf("%s/issuer-%d", k.Name, n)
		} else if !g.Revoked {
			c.File = g.StapleFile()
		}
		var err error
		if l.entry, err = a.staples.Add(c); err != nil && !errors.Is(err, staple.ErrNoResponder) {
			k.log.Warn("cannot staple", "error", err)
		}
		if len(crl.URLs(cert)) > 0 {
			l.stopCRL = a.crls.Watch(l.query, func(r crl.Result) { k.noteCRL(l, r) })
		}
	}
	return w
}

// anchored adds the root to a chain, if the last certificate can be asked about and the root is known.
func (k *keeper) anchored(g *state.Generation) []*x509.Certificate {
	last := g.Chain[len(g.Chain)-1]
	if len(last.OCSPServer)+len(last.CRLDistributionPoints) == 0 || pki.SelfSigned(last) {
		return g.Chain
	}
	opts := x509.VerifyOptions{CurrentTime: g.Leaf().NotBefore.Add(time.Hour), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	if i := slices.IndexFunc(k.agent.o.CAs, func(ca acme.CA) bool { return ca.Directory == g.Origin.Directory }); i >= 0 {
		opts.Roots = k.agent.o.CAs[i].Roots
	}
	if paths, err := last.Verify(opts); err == nil {
		return slices.Concat(g.Chain, paths[0][1:])
	}
	return g.Chain
}

func (k *keeper) noteCRL(l *link, r crl.Result) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch last := l.crl; {
	case last.Status == crl.Revoked && last.Until.IsZero():
		return
	case r.Status == crl.Revoked:
		k.poke()
	case r.Status == crl.Unavailable && last.Status != crl.Unavailable:
		k.log.Warn("no usable CRL", "about", pki.Subject(l.query.Cert), "error", r.Why)
	}
	l.crl = r
}

func (l *link) latestCRL() crl.Result {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.crl
}

func (w *watched) is(g *state.Generation) bool { return w != nil && g != nil && w.dir == g.Dir }

// revocation says whether either source calls any link revoked, and why.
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

func (w *watched) staple() []byte {
	if w == nil || len(w.links) == 0 || w.links[0].entry == nil {
		return nil
	}
	return w.links[0].entry.Staple()
}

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

// stapleStaged fetches a new generation's first response, so that key, chain and staple go live together.
func (k *keeper) stapleStaged(ctx context.Context, g *state.Generation) (err error) {
	k.staged.stop()
	k.staged = k.watch(g)
	must, timeout := pki.MustStaple(g.Leaf()), firstStapleTimeout
	if must {
		timeout = mustStapleTimeout
	}
	if err = staple.ErrNoResponder; k.staged.links[0].entry != nil {
		err = refreshWithin(ctx, k.staged.links[0].entry, timeout)
	}
	switch _, revoked := k.staged.revocation(); {
	case revoked:
		err = acme.ErrRevoked
	case must && k.staged.staple() == nil:
		err = fmt.Errorf("%w: %s", acme.ErrUnstapled, fmt.Sprint(err)) // not wrapped: the responder's HTTP status is not the CA's
	case must:
		err = k.staged.links[0].entry.Sync()
	default:
		if err != nil && !errors.Is(err, staple.ErrNoResponder) {
			k.log.Warn("going live without a staple for now", "error", err)
		}
		return nil
	}
	if err != nil {
		k.staged.stop()
		k.staged = nil
	}
	return err
}

func refreshWithin(ctx context.Context, e *staple.Entry, timeout time.Duration) error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, errors.New("no answer within "+timeout.String()))
	defer cancel()
	return e.Refresh(ctx)
}

// refresh does now, and waits for, what the caches would do in the background. They log their own failures.
func (k *keeper) refresh(ctx context.Context, since time.Time, staples bool) {
	if k.watched == nil {
		return
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	for _, l := range k.watched.links {
		if l.entry != nil && staples {
			wg.Go(func() { _ = refreshWithin(ctx, l.entry, onceStapleTimeout) })
		}
		if q := l.query; l.stopCRL != nil {
			q.Since = since
			wg.Go(func() { k.noteCRL(l, k.agent.crls.Check(ctx, q)) })
		}
	}
}

// followLive reads the live generation, has the caches keep that one and no other, and records a revocation.
func (k *keeper) followLive() {
	live, err := k.files.Live()
	if k.staged.is(live) {
		k.watched, k.staged = k.staged, k.watched
	}
	// Handshakes get the successor before the forerunner loses its staple.
	if k.watched.is(live) && k.served.Swap(k.watched) != k.watched {
		clear(k.retries)
	}
	k.staged.stop()
	// The issuer reports damage. Servers may have read the files before it, so their staple stays fresh.
	if k.live, k.staged = live, nil; err != nil {
		if w := k.watched; w != nil && w.links != nil {
			k.noteRevocation(&state.Generation{Dir: w.dir, Chain: []*x509.Certificate{w.pair.Leaf}})
			k.served.Store(k.watched)
		}
		return
	}
	if !k.watched.is(live) {
		k.watched.stop()
		if k.watched = nil; live != nil {
			k.watched = k.watch(live)
		}
	}
	if live != nil {
		k.noteRevocation(live)
	}
	if k.served.Swap(k.watched) != k.watched {
		clear(k.retries)
	}
}

// noteRevocation leaves a revoked generation without a staple: a responder's cache might still call it good.
// The fact stays in memory too, in case the disk will not take it.
func (k *keeper) noteRevocation(live *state.Generation) {
	serial := pki.Serial(live.Leaf())
	reason, revoked := k.watched.revocation()
	if !live.Revoked && (revoked || k.revoked == serial) && !k.agent.readOnly {
		if k.revoked != serial {
			k.log.Warn("the certificate has been revoked", "serial", serial, "reason", reason)
		}
		if err := k.files.MarkRevoked(live, reason == pki.ReasonName(pki.KeyCompromise)); err != nil {
			k.log.Error("could not record the revocation", "error", err)
		}
	}
	if live.Revoked = live.Revoked || revoked || k.revoked == serial; !live.Revoked || k.watched.links == nil {
		return
	}
	if entry := k.watched.links[0].entry; entry != nil {
		entry.MarkRevoked()
	}
	k.watched.stop()
	k.revoked, k.watched = serial, &watched{dir: k.watched.dir, pair: k.watched.pair}
}
