package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple/crl"
)

// Refresh asks for every CRL and OCSP response now, however recent the last ones are, and delivers the bundles.
// It orders no certificate. It fails if a server could not be asked, a certificate is revoked,
// or a bundle is not as it should be. It may be called while Run is running.
func (a *Agent) Refresh(ctx context.Context) error {
	since := a.now()
	tasks := []func() error{func() error { return a.refreshFollowed(ctx) }}
	for _, b := range a.o.Bundles {
		tasks = append(tasks, func() error { return a.refreshBundle(ctx, b, since) })
	}
	for _, k := range a.keepers {
		tasks = append(tasks, func() error { return aboutCertificate(k.config.Name, k.watcher.refreshStrictly(ctx, since)) })
	}
	errs := make([]error, len(tasks))
	var wg sync.WaitGroup
	for n, task := range tasks {
		wg.Go(func() { errs[n] = task() })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// refreshFollowed refreshes the configured and watched certificates.
func (a *Agent) refreshFollowed(ctx context.Context) error {
	err := a.follower.RefreshStrictly(ctx)
	if drain(a.staplesChanged) {
		return errors.Join(err, a.tellOfStaples(ctx))
	}
	return err
}

// refreshStrictly asks about the live certificate and its issuers. It does not wait for an order that is under way.
func (w *watcher) refreshStrictly(ctx context.Context, since time.Time) (err error) {
	live := w.snapshot.Load()
	if live == nil {
		return nil
	}
	for _, l := range live.links {
		if l.entry != nil {
			err = errors.Join(err, l.entry.Refresh(ctx))
		}
		if l.stopCRL == nil {
			continue
		}
		q := l.query
		q.Since = since
		r := w.crls.Check(ctx, q)
		w.noteCRL(l, r)
		if r.Status == crl.Unavailable || r.FetchError != "" {
			err = errors.Join(err, fmt.Errorf("the CRL for %q: %s", pki.Subject(q.Cert), cmp.Or(r.Why, r.FetchError)))
		}
	}
	if _, revoked := live.revocation(); revoked || live.revoked {
		return errors.New("it is revoked; certloop run replaces it")
	}
	return err
}
