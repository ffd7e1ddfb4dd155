package crl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

const maxWorkers = 4

// inquiry is one Check under way.
type inquiry struct {
	*Cache
	Query
	lists    []Source
	failures []string
	recheck  time.Time
	outdated bool // a delta builds on a later list than ours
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
	for n, url := range urls {
		base, current := in.fetch(ctx, url, false)
		if base == nil {
			continue
		}
		in.lists = append(in.lists, Source{base, url})
		if r = Judge(in.Query, in.lists); r.Status == Revoked && r.Until.IsZero() {
			break
		}
		if !in.addDelta(ctx, base) && r.Status != Revoked {
			in.lists = in.lists[:len(in.lists)-1]
		}
		if r = Judge(in.Query, in.lists); r.Status != Unavailable && current {
			r = in.recall(ctx, r, urls[n+1:])
			break
		}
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
		_, outOfScope := l.scope.covers(in.Cert)
		return outOfScope == nil && l.unusable == nil && l.IsDelta() == delta
	}
	l, refreshAt, err := in.get(ctx, url, demand{since: in.Since, verify: in.verify, useful: useful, enough: revokedForGood})
	if l == nil || !revokedForGood(l) {
		in.recheck = wait.Earlier(in.recheck, refreshAt)
	}
	if err != nil {
		in.failures = append(in.failures, fmt.Sprintf("%s: %s", url, err))
	}
	return l, err == nil
}

// addDelta reports false if the CA publishes deltas for base and none can be had: base alone may be days behind.
func (in *inquiry) addDelta(ctx context.Context, base *List) bool {
	urls := web.HTTPOnly(slices.Concat(base.deltas, urlsOf(pointsIn(in.Cert, oidFreshest))), maxURLs)
	for _, url := range urls {
		delta, _ := in.fetch(ctx, url, true)
		if delta == nil {
			continue
		}
		// One that Judge would pass over leaves base alone, as if there were none.
		applies := delta.fits(base) && delta.unusable == nil && !in.early(delta) && !in.At.After(delta.NextUpdate)
		if applies || Judge(in.Query, []Source{{delta, url}}).Status == Revoked {
			in.lists = append(in.lists, Source{delta, url})
			return true
		}
		in.failures = append(in.failures, fmt.Sprintf("%s: %s", url, cmp.Or(delta.unusable, errors.New("it is not valid now, or is no delta for the CRL that we have"))))
		in.outdated = in.outdated || delta.IsDelta() && base.Number != nil && delta.base.Cmp(base.Number) > 0
	}
	return len(urls) == 0
}

// watch is a query that Run keeps asking.
type watch struct {
	query  Query
	notify func(Result)
	due    time.Time // under the cache's lock
	busy   bool
}

// Watch has Run load the certificate's lists at once and keep them fresh, until stop is called.
// notify gets the result of each look, and must not block.
func (c *Cache) Watch(q Query, notify func(Result)) (stop func()) {
	w := &watch{query: q, notify: notify}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watches[w] = struct{}{}
	wait.Poke(c.wake)
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.watches, w)
	}
}

// Run serves the watches until ctx ends.
func (c *Cache) Run(ctx context.Context) {
	var wg sync.WaitGroup
	defer wg.Wait()
	busy := 0
	for ctx.Err() == nil {
		now := c.o.Now()
		next := now.Add(c.o.MaxAge)
		c.mu.Lock()
		for w := range c.watches {
			switch {
			case w.busy:
			case w.due.After(now) && w.due.Before(now.Add(2*c.o.MaxAge)): // further off, the clock has been set back
				next = wait.Earlier(next, w.due)
			case busy < maxWorkers:
				w.busy = true
				busy++
				wg.Go(func() {
					r := c.Check(ctx, w.query)
					if ctx.Err() == nil {
						w.notify(r)
					}
					c.mu.Lock()
					defer c.mu.Unlock()
					w.busy, w.due = false, r.Recheck
					busy--
					wait.Poke(c.wake)
				})
			}
		}
		c.mu.Unlock()
		wait.Until(ctx, c.o.Now, next, c.wake)
	}
}
