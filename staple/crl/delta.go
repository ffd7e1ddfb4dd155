package crl

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

var errUnfitDelta = errors.New("it is not valid now, or is no delta for the CRL that we have")

// deltaURLs returns where the deltas for base are, by base itself and by certificates that it covers.
// It fails if there are deltas, but none that HTTP can reach.
func deltaURLs(base *List, certs ...*x509.Certificate) ([]string, error) {
	points := slices.Clone(base.deltas)
	for _, cert := range certs {
		points = append(points, pointsIn(cert, oidFreshest)...)
	}
	urls := slices.Compact(urlsOf(points))
	if len(points) > 0 && len(urls) == 0 {
		return nil, errors.New("newer revocations may be in a delta CRL, which is named " + unreachable(points))
	}
	return urls, nil
}

// applies reports whether the delta l can bring base up to date at this time.
func (l *List) applies(base *List, at time.Time) bool {
	return l.fits(base) && l.unusable == nil && !l.ThisUpdate.After(at.Add(skew)) && !at.After(l.NextUpdate)
}

// needsLater reports whether l is a delta for a later list than base.
func (l *List) needsLater(base *List) bool {
	return l.IsDelta() && base.Number != nil && l.base.Cmp(base.Number) > 0
}

// addDelta reports false if the CA publishes deltas for base and none can be had: base alone may be days behind.
func (in *inquiry) addDelta(ctx context.Context, base Source) bool {
	urls, err := deltaURLs(base.List, in.Cert)
	if err != nil {
		in.failures = append(in.failures, fmt.Sprintf("%s: %s", base.Name, err))
		return false
	}
	for _, url := range urls {
		delta, current := in.fetch(ctx, url, true)
		if delta == nil {
			continue
		}
		// One that Judge would pass over leaves base alone, as if there were none.
		if delta.applies(base.List, in.At) && in.sameSigner(delta, base.List) || Judge(in.Query, []Source{{delta, url}}).Status == Revoked {
			in.lists = append(in.lists, Source{delta, url})
			in.staleDelta = !current
			return true
		}
		in.failures = append(in.failures, fmt.Sprintf("%s: %s", url, cmp.Or(delta.unusable, errUnfitDelta)))
		in.outdated = in.outdated || delta.needsLater(base.List)
	}
	return len(urls) == 0
}

func (in *inquiry) sameSigner(delta, base *List) bool {
	signer, err := in.signer(base)
	return err == nil && delta.CheckSignatureFrom(signer) == nil
}

// ErrBaseOutdated means that a delta builds on a later complete list than the one in hand.
var ErrBaseOutdated = errors.New("it is a delta for a later CRL than the one we have")

// GetDelta is Get for the current delta to base, a list that ca has signed. Deltas are named by base, or by certs
// that it covers. If none is named, or base is as new as the delta, there is neither a list nor an error.
// With an error, there may still be a delta that was fetched earlier and is valid.
func (c *Cache) GetDelta(ctx context.Context, base *List, ca *x509.Certificate, certs []*x509.Certificate, since time.Time) (*List, time.Time, error) {
	next := c.o.Now().Add(c.o.MaxAge)
	urls, errs := deltaURLs(base, certs...)
	d := demand{
		since:  since,
		verify: func(l *List) error { return l.CheckSignatureFrom(ca) },
		useful: func(l *List) bool { return l.IsDelta() && l.unusable == nil && l.sameScope(base) },
	}
	for _, url := range urls {
		delta, refreshAt, err := c.get(ctx, url, d)
		next = wait.Earlier(next, refreshAt)
		switch {
		case delta == nil:
		case delta.applies(base, c.o.Now()) && !base.before(delta):
			return nil, next, nil
		case delta.applies(base, c.o.Now()) && err != nil:
			return delta, next, fmt.Errorf("%s: %w", url, err)
		case delta.applies(base, c.o.Now()):
			return delta, next, nil
		case delta.needsLater(base):
			err = ErrBaseOutdated
		default:
			err = cmp.Or(err, delta.unusable, errUnfitDelta)
		}
		errs = errors.Join(errs, fmt.Errorf("newer revocations may be in the delta CRL %s: %w", url, err))
	}
	return nil, next, errs
}
