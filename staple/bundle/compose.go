package bundle

import (
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// review is one look under way.
type review struct {
	Bundle
	now     time.Time // by the reader's clock
	sources []source
	served  []*list // the latest of each source that has given one
	written []*list // in the file as it is
	file    []*list // in the file as it should be
	errs    []error

	series map[string]state.Delivery // which series of lists each source is known to give, by sourceKey
}

// compose picks the lists for the file, and reports whether each source has given one.
func (r *review) compose() (complete bool) {
	known := slices.Concat(r.served, r.written)
	for _, s := range r.sources {
		if s.earlier != nil {
			known = append(known, s.earlier)
		}
	}
	complete = true
	for _, s := range r.sources {
		complete = r.take(s, known) && complete
	}
	// Any list that is left over may be the one that is missing.
	if !complete {
		for _, old := range r.written {
			r.add(old)
		}
	}
	r.checkShards()
	return complete
}

func (r *review) add(l *list) {
	if !slices.ContainsFunc(r.file, l.sameSeries) {
		r.file = append(r.file, l)
	}
}

// take adds a source's list to the file, and reports whether there is one.
func (r *review) take(s source, known []*list) bool {
	if s.served == nil {
		return false
	}
	key := sourceKey(s.urls)
	if old := r.lost(s); old != nil {
		r.add(old)
		if l := best(s.served, known, r.now); l != nil && l.CheckSignatureFrom(old.ca) != nil {
			r.add(l) // the CA may have gone over to a new key, whose clients must get in too
		}
		r.errs = append(r.errs, fmt.Errorf("%s gives another CRL than the one for %s, so the last of those stays, and news of them is missed\n"+
			"  if that is as it should be, delete the file", s.served.from, standIn(old.ca, old.Point()).name))
		r.series[key] = state.Delivery{Serial: old.series()}
		return true
	}
	l := best(s.served, known, r.now)
	if l == nil {
		r.errs = append(r.errs, fmt.Errorf("the CRL from %s is dated %s, and servers refuse it until then: check both clocks", s.served.from, text.Time(s.served.ThisUpdate)))
		return false
	}
	r.add(l)
	r.series[key] = state.Delivery{Serial: l.series()}
	return true
}

// lost returns the list in the file that came from this source, if the source now gives one that cannot take its place.
func (r *review) lost(s source) *list {
	series := r.series[sourceKey(s.urls)].Serial
	i := slices.IndexFunc(r.written, func(l *list) bool { return l.series() == series })
	if i < 0 {
		i = slices.IndexFunc(r.written, func(l *list) bool { return l.names(s.served.from) })
	}
	if i < 0 || slices.ContainsFunc(r.served, r.written[i].sameSeries) || s.served.succeeds(r.written[i]) {
		return nil
	}
	return r.written[i]
}

// succeeds reports whether l, of another scope than old, is what the CA means to be at old's URL:
// it is for all distribution points or names that URL, and has not stopped being about clients.
func (l *list) succeeds(old *list) bool {
	misplaced := old.Point() != nil && !old.names(l.from)
	return l.CheckSignatureFrom(old.ca) == nil && (l.Point() == nil || l.names(l.from)) &&
		(l.isAboutClients() || !old.isAboutClients()) && (misplaced || !l.ThisUpdate.Before(old.ThisUpdate))
}

// checkShards reports a URL that gives the shard of another.
func (r *review) checkShards() {
	for _, l := range r.served {
		if l.Point() == nil || l.names(l.from) || !slices.Contains(r.URLs, l.from) {
			continue
		}
		i := slices.IndexFunc(r.served, func(other *list) bool {
			return other != l && l.sameSeries(other) && slices.Contains(r.URLs, other.from)
		})
		if i >= 0 {
			r.errs = append(r.errs, fmt.Errorf("%s gives the same shard of the CRL as %s, so its own is missing\n  if it is a mirror, name only one of them", l.from, r.served[i].from))
		}
	}
}

// tryOnReader notes which good clients the reader would refuse, and which revoked ones it would admit.
// It reports false if the file is better left as it is.
func (r *review) tryOnReader() (harmless bool) {
	clients := r.clients(slices.Concat(r.served, r.file))
	r.errs = append(r.errs, r.faults(clients, r.file, r.now)...)
	for _, s := range r.sources {
		if s.served == nil {
			continue
		}
		r.errs = append(r.errs, unheard(s.served, r.served, clients, r.file, r.now), s.checkDelta(r.file))
		if !s.served.isAboutClients() && !slices.ContainsFunc(r.CAs, s.served.CoversPlainly) {
			r.errs = append(r.errs, fmt.Errorf("the CRL from %s is only about CAs, and about none in ca", s.served.from))
		}
	}
	return !locksOutMore(clients, r.written, r.file, r.now)
}
