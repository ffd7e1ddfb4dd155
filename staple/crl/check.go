package crl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// inquiry is one Check under way.
type inquiry struct {
	*Cache
	Query
	lists      []Source
	failures   []string
	recheck    time.Time
	staleDelta bool // a delta's server could not be asked
	outdated   bool // a delta builds on a later list than ours
}

// Check answers a query from the lists that the certificate names, trying them in order until they settle it.
func (c *Cache) Check(ctx context.Context, q Query) Result {
	now := c.o.Now()
	q.At = cmp.Or(q.At, now)
	in := &inquiry{Cache: c, Query: q, recheck: now.Add(c.o.MaxAge)}
	r := in.run(ctx)
	if r.Status == Unavailable && in.outdated {
		q.Since = now.Add(-minInterval)
		r = (&inquiry{Cache: c, Query: q, recheck: now.Add(time.Minute)}).run(ctx)
	}
	return r
}

// Recalls reports whether a list that the cache has already revokes the certificate for good. It makes no request.
func (c *Cache) Recalls(ctx context.Context, q Query) bool {
	q.At = cmp.Or(q.At, c.o.Now())
	r := (&inquiry{Cache: c, Query: q}).recall(ctx, Result{}, URLs(q.Cert))
	return r.Status == Revoked && r.Until.IsZero()
}

func (in *inquiry) run(ctx context.Context) Result {
	r := Result{Status: Unavailable, Why: "the certificate names no CRL that HTTP can reach"}
	urls := URLs(in.Cert)
	if points := pointsIn(in.Cert, oidPoints); len(urls) == 0 && len(points) > 0 {
		r.Why += ": its CRL is named " + unreachable(points)
	}
	confirmed := false
	for n, url := range urls {
		base, current := in.fetch(ctx, url, false)
		if base == nil {
			continue
		}
		in.lists = append(in.lists, Source{base, url})
		if r = Judge(in.Query, in.lists); r.Status == Revoked && r.Until.IsZero() {
			break
		}
		if !in.addDelta(ctx, Source{base, url}) && r.Status != Revoked {
			in.lists = in.lists[:len(in.lists)-1]
		}
		if r = Judge(in.Query, in.lists); r.Status != Unavailable && current {
			r, confirmed = in.recall(ctx, r, urls[n+1:]), !in.staleDelta
			break
		}
	}
	if !confirmed && (r.Status != Revoked || !r.Until.IsZero()) {
		r.FetchError = strings.Join(in.failures, "; ")
	}
	if r.Status == Unavailable && len(in.failures) > 0 {
		if len(in.lists) > 0 {
			in.failures = append(in.failures, r.Why)
		}
		r.Why = strings.Join(in.failures, "; ")
	}
	if r.Recheck = in.recheck; !r.Until.IsZero() {
		r.Recheck = wait.Earlier(r.Recheck, r.Until.Add(minInterval))
	}
	r.Recheck = wait.Later(r.Recheck, in.o.Now().Add(minInterval))
	return r
}

// recall holds r against what the later points have said before: the first may be a mirror that lags.
func (in *inquiry) recall(ctx context.Context, r Result, later []string) Result {
	lists := slices.Clone(in.lists)
	for _, url := range later {
		if l := in.peek(ctx, url, in.verify); l != nil {
			lists = append(lists, Source{l, url})
		}
	}
	if len(lists) > len(in.lists) {
		if recalled := Judge(in.Query, lists); recalled.Status == Revoked {
			return recalled
		}
	}
	return r
}

func (in *inquiry) verify(l *List) error {
	_, err := in.signer(l)
	return err
}

// fetch returns the list or the delta at url, and whether the server has confirmed it as recently as it should have.
func (in *inquiry) fetch(ctx context.Context, url string, delta bool) (l *List, current bool) {
	revokedForGood := func(l *List) bool {
		r := Judge(in.Query, []Source{{l, url}})
		return r.Status == Revoked && r.Until.IsZero()
	}
	useful := func(l *List) bool {
		_, outOfScope := l.covers(in.Cert)
		return outOfScope == nil && l.unusable == nil && l.IsDelta() == delta
	}
	l, refreshAt, err := in.get(ctx, url, demand{since: in.Since, verify: in.verify, useful: useful, enough: revokedForGood, forCertificate: true})
	// A CA that was restored from a backup may revoke under a lower number. A revocation counts all the same.
	if refused, ok := errors.AsType[*RefusedError](err); ok && revokedForGood(refused.List) {
		return refused.List, false
	}
	if l == nil || !revokedForGood(l) {
		in.recheck = wait.Earlier(in.recheck, refreshAt)
	}
	if err != nil {
		in.failures = append(in.failures, fmt.Sprintf("%s: %s", url, err))
	}
	return l, err == nil
}
