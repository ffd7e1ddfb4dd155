package bundle

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/crl"
)

// fetcher gets a bundle's lists through the cache.
type fetcher struct {
	Bundle
	crls  *crl.Cache
	since time.Time
	start time.Time
	next  time.Time // when the cache would ask again
}

// source is what one of a bundle's Sources has given.
type source struct {
	urls    []string
	served  *list     // nil if it has given nothing of use
	earlier *list     // what the cache had before, in case served is dated ahead
	refused *crl.List // one that a CA has signed, and that cannot be used
	err     error     // why its servers could not be asked, or gave nothing of use

	delta    *crl.List
	deltaErr error
}

func (f *fetcher) fetch(ctx context.Context, urls []string) source {
	s := source{urls: urls}
	if cached := f.crls.Peek(ctx, urls[0], f.CAs); cached != nil {
		s.earlier, _ = f.adopt(cached, urls[0]) // only a fall-back
	}
	f.fetchList(ctx, &s, f.since)
	f.fetchDelta(ctx, &s)
	// A delta for a later list shows that there is one. The pause keeps a CA that is at odds with itself from being hammered.
	if errors.Is(s.deltaErr, crl.ErrBaseOutdated) {
		f.fetchList(ctx, &s, wait.Later(f.since, f.start.Add(-time.Minute)))
		f.fetchDelta(ctx, &s)
	}
	return s
}

func (f *fetcher) fetchList(ctx context.Context, s *source, since time.Time) {
	s.served, s.refused, s.err = nil, nil, nil
	for _, url := range s.urls {
		got, next, err := f.crls.Get(ctx, url, f.CAs, since)
		f.next = wait.Earlier(f.next, next)
		var unfit error
		if got != nil {
			var l *list
			l, unfit = f.adopt(got, url)
			if l != nil && (s.served == nil || l.ThisUpdate.After(s.served.ThisUpdate)) {
				s.served = l
			}
			if unfit != nil {
				s.refused = got
			}
		}
		if refused, ok := errors.AsType[*crl.RefusedError](err); ok {
			s.refused = refused.List
		}
		err = cmp.Or(err, unfit)
		if err == nil {
			s.refused, s.err = nil, nil
			return
		}
		s.err = errors.Join(s.err, fmt.Errorf("%s: %w", url, err))
	}
}

func (f *fetcher) fetchDelta(ctx context.Context, s *source) {
	if s.served == nil || f.IgnoreDeltas {
		return
	}
	covered := slices.DeleteFunc(slices.Concat(f.Of, f.CAs), func(c *x509.Certificate) bool { return !s.served.CoversPlainly(c) })
	var next time.Time
	s.delta, next, s.deltaErr = f.crls.GetDelta(ctx, s.served.List, s.served.ca, covered, f.since)
	f.next = wait.Earlier(f.next, next)
}

// checkSigner fails if the source has gone over to lists that none of the CAs has signed. Unlike an outage, that does not pass.
func (s source) checkSigner() error {
	if _, ok := errors.AsType[*crl.ForeignError](s.err); !ok || s.served == nil {
		return nil
	}
	return fmt.Errorf("%w\n  the last right CRL stays, and newer revocations are missed\n  if the CA has a new key, add its new certificate to ca", s.err)
}

// checkDelta fails if the source's delta has news that the file lacks, or may have.
func (s source) checkDelta(file []*list) error {
	i := slices.IndexFunc(file, s.served.sameSeries)
	switch {
	case s.delta == nil && s.deltaErr != nil:
		return fmt.Errorf("%s: %w\n  to rely on complete CRLs alone, set ignore_deltas = true", s.served.from, s.deltaErr)
	case s.delta == nil || i < 0:
		return nil
	}
	if missed := difference(s.delta, file[i:i+1]); missed != "" {
		return fmt.Errorf("%s is only in a delta CRL, which servers do not apply\n  have the CA publish a complete CRL at %s", missed, s.served.from)
	}
	return nil
}
