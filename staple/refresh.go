package staple

import (
	"container/heap"
	"context"
	"crypto"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

const (
	maxWorkers = 16

	minInterval   = time.Second
	firstRetry    = 2 * time.Second
	lastRetry     = 30 * time.Minute
	refusalMemory = time.Minute
	idleLife      = 7 * 24 * time.Hour // of an entry that only the responder's clients want
	collectEvery  = 6 * time.Hour
)

// refreshTime draws when to replace h. The window opens a quarter of the way through its validity, or at its
// NextPublish. The draw takes the first half of what is left, which leaves the rest for retries.
func refreshTime(h *held, now time.Time) time.Time {
	open := h.ThisUpdate.Add(h.Expires.Sub(h.ThisUpdate) / 4)
	if h.nextPublish.After(h.ThisUpdate) && h.nextPublish.Before(h.Expires) {
		open = h.nextPublish
	}
	open = wait.Later(open, now)
	at := wait.Between(open, open.Add(h.Expires.Sub(open)/2))
	if !h.StaleAt.IsZero() {
		at = wait.Earlier(at, h.StaleAt)
	}
	return wait.Later(at, now.Add(minInterval))
}

// retryTime backs off, but tries ever more often as the response that we have runs out.
func retryTime(v *variant, owned bool, now time.Time) time.Time {
	first, most := firstRetry, lastRetry
	// A CA's responder may refuse a certificate for its first few seconds, so an owned one is asked again soon.
	if v.refusal != ocsp.Success && !owned {
		first = refusalMemory
	}
	if p, ok := errors.AsType[*web.Problem](v.err); ok {
		first = max(first, p.RetryAfter)
	}
	if v.valid(now) {
		most = min(most, max(v.held.Expires.Sub(now)/3, minInterval))
	}
	return now.Add(wait.Backoff(v.failures, first, most))
}

// schedule is a heap of entries, by when they next need attention. It needs the cache's lock.
type schedule []*entry

func (s schedule) Len() int           { return len(s) }
func (s schedule) Less(i, j int) bool { return s[i].due.Before(s[j].due) }

func (s schedule) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].heapIndex, s[j].heapIndex = i, j
}

func (s *schedule) Push(x any) {
	e, _ := x.(*entry)
	e.heapIndex, *s = len(*s), append(*s, e)
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	e := (*s)[last]
	e.heapIndex, (*s)[last], *s = -1, nil, (*s)[:last]
	return e
}

func (s *schedule) remove(e *entry) {
	if e.heapIndex >= 0 {
		heap.Remove(s, e.heapIndex)
	}
}

// reschedule puts an entry at its next expiry, refresh or retry. It needs the lock.
func (c *Cache) reschedule(e *entry) {
	c.schedule.remove(e)
	if e.dropped {
		return
	}
	now := c.o.Now()
	c.latest.Store(max(c.latest.Load(), now.Unix()))
	e.due = now.Add(idleLife)
	consider := func(t time.Time) { e.due = wait.Earlier(e.due, t) }
	if !e.diskRetry.IsZero() {
		consider(e.diskRetry)
	}
	if !e.notAfter.IsZero() && !e.expired(now) {
		consider(e.notAfter.Add(time.Nanosecond))
	}
	for _, v := range e.variants {
		if v.held != nil {
			consider(v.held.Expires)
		}
		if v.fetch == nil && !e.queued && !e.expired(now) && (len(e.responders) > 0 || v.refreshAt.After(now)) {
			consider(v.refreshAt)
		}
	}
	if e.useless(now) {
		consider(now)
	}
	if heap.Push(&c.schedule, e); e.heapIndex == 0 {
		wait.Poke(c.wake)
	}
}

// Run refreshes responses and withdraws expired ones until ctx ends. Only one may run at a time.
func (c *Cache) Run(ctx context.Context) {
	// Entries wait in the queue for a worker, and stay in the schedule meanwhile: an expiry never waits.
	var queue []*entry
	busy := 0
	finished := func() {
		busy--
		wait.Poke(c.wake)
	}
	for collectAt := c.o.Now().Add(time.Minute); ctx.Err() == nil; {
		now := c.o.Now()
		if collectAt.Sub(now).Abs() > collectEvery || !now.Before(collectAt) {
			c.Collect()
			collectAt = now.Add(collectEvery)
		}
		c.mu.Lock()
		var changed []*entry
		// The count ends the loop if the clock is set back meanwhile, which makes all that is rescheduled look due.
		for left := len(c.schedule); left > 0 && len(c.schedule) > 0 && !c.schedule[0].due.After(now); left-- {
			e := c.schedule[0]
			if c.expire(e, now) {
				changed = append(changed, e)
			}
			if !e.queued && e.dueVariant(now) != nil {
				e.queued, queue = true, append(queue, e)
			}
			c.reschedule(e)
		}
		for ; busy < maxWorkers && len(queue) > 0; queue = queue[1:] {
			e := queue[0]
			if v := e.dueVariant(now); v != nil {
				busy++
				c.start(e, v, "", finished)
			}
			e.queued = false
			c.reschedule(e)
		}
		next := collectAt
		if len(c.schedule) > 0 {
			next = wait.Earlier(next, c.schedule[0].due)
		}
		c.mu.Unlock()
		for _, e := range changed {
			c.settle(e)
		}
		// The clock may have been ahead for a moment only, until the CA set it right.
		setBack := func() bool { return c.o.Now().Add(time.Minute).Unix() < max(c.latest.Load(), now.Unix()) }
		wait.Until(ctx, func() time.Time {
			if setBack() {
				return next
			}
			return c.o.Now()
		}, next, c.wake)
		if setBack() {
			c.refreshAll()
		}
	}
}

// refreshAll follows a clock that was set back, which has left every time in the schedule too far off.
func (c *Cache) refreshAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest.Store(0)
	for _, e := range c.allEntries() {
		for _, v := range e.variants {
			v.refreshAt = time.Time{}
		}
		c.reschedule(e)
	}
}

func (e *entry) dueVariant(now time.Time) *variant {
	for _, v := range e.variants {
		if v.fetch == nil && !v.refreshAt.After(now) && len(e.responders) > 0 && !e.dropped && !e.expired(now) {
			return v
		}
	}
	return nil
}

// useless reports whether nobody owns the entry, and it has no response, fetch or recent failure that anybody wants.
func (e *entry) useless(now time.Time) bool {
	return len(e.owners) == 0 && (e.expired(now) || now.Sub(e.used) >= idleLife ||
		!slices.ContainsFunc(e.variants, func(v *variant) bool { return v.held != nil || v.fetch != nil || v.refreshAt.After(now) }))
}

// expire lets go of what has run out, and reports whether the entry's files need attention. It needs the lock.
func (c *Cache) expire(e *entry, now time.Time) (changed bool) {
	if changed = !e.diskRetry.IsZero() && !e.diskRetry.After(now); changed {
		e.diskRetry = time.Time{}
	}
	for _, v := range e.variants {
		if v.held != nil && (!v.valid(now) || e.expired(now)) {
			if len(e.owners) > 0 && v.hash == crypto.SHA1 {
				c.o.Logger.Warn("withdrew a staple that has expired", "certificate", e.owners[0].name)
			}
			c.hold(e, v, nil)
			if changed = true; v.failures == 0 {
				v.refreshAt = time.Time{}
			}
		}
	}
	if e.useless(now) {
		c.drop(e)
	}
	return changed
}

// Collect drops what has expired, from memory and from the mirror. Run calls it a few times a day.
func (c *Cache) Collect() {
	now := c.o.Now()
	c.mu.Lock()
	var changed []*entry
	for _, e := range c.allEntries() {
		if c.expire(e, now) {
			changed = append(changed, e)
		}
	}
	// The clock may be far ahead for a while, so a revocation goes only once a responder has signed a later time too.
	surely := wait.Earlier(now, c.signed)
	for i := range c.allIssuers() {
		maps.DeleteFunc(i.revoked, func(_ string, r *revocation) bool { return surely.After(r.until) })
		if !i.listed && len(i.entries)+len(i.revoked) == 0 {
			for _, id := range i.ids {
				delete(c.issuers, id)
			}
		}
	}
	c.mu.Unlock()
	for _, e := range changed {
		c.settle(e)
	}
	c.collectMirror(now, surely)
}
