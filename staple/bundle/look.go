package bundle

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/state"
)

const (
	lookEvery = 10 * time.Minute
	shortWait = 3 * time.Second // a list that is dated ahead by no more than this is waited for
)

// Look is the lists as they could be had.
type Look struct {
	Status
	Next time.Time // when to look again

	// Altered is a warning that Deliver sets, once, if the reload command or the file system has changed the file.
	Altered string

	file     deploy.File // without Data if it is not to be written
	told     state.Deployment
	sources  string // a digest of the Sources that last all gave a list
	err      error
	fetchErr error
}

// FetchError says which servers could not be asked, so that earlier lists stand in for theirs.
func (l *Look) FetchError() error { return l.fetchErr }

// review is one look under way.
type review struct {
	Bundle
	now     time.Time // by the reader's clock
	sources []source
	served  []*list // the latest of each source
	written []*list // in the file as it is
	file    []*list // in the file as it should be
	errs    []error
}

// Look gets the lists from the cache, asking their servers if that is due or was last done before since.
// It then works out the file, and what its reader would make of that.
func (b Bundle) Look(ctx context.Context, crls *crl.Cache, dir *state.Dir, since, now time.Time) *Look {
	l := &Look{Status: Status{Path: b.Path}, file: deploy.File{Path: b.Path, Access: b.Access}}
	readerClock := b.readerClock(now)
	offset := now.Sub(readerClock())
	f := &fetcher{Bundle: b, crls: crls, since: since, start: now, next: now.Add(lookEvery)}
	r := &review{Bundle: b}
	for _, urls := range b.Sources() {
		s := f.fetch(ctx, urls)
		r.sources = append(r.sources, s)
		l.fetchErr = errors.Join(l.fetchErr, s.err, s.deltaErr)
		if s.served == nil {
			r.errs = append(r.errs, s.err)
			continue
		}
		r.served = append(r.served, s.served)
		if ahead := s.served.ThisUpdate.Sub(readerClock()); ahead > 0 && ahead <= shortWait {
			_ = wait.For(ctx, ahead) // if that is cut short, the list is for a later look
		}
	}
	r.now = readerClock()

	var err error
	l.told, err = dir.Bundle(b.Path)
	r.errs = append(r.errs, err)
	onDisk, _ := bounded.ReadFile(b.Path, maxFile) // without it, there is nothing to go back from
	r.written = b.readFile(onDisk, r.served)
	l.sources = l.told.Targets[origin].Serial
	sources := digest(fmt.Append(nil, b.Sources()))
	complete := r.compose(l.sources == sources)
	if complete {
		l.sources = sources
	}
	switch harmless := r.tryOnReader(); {
	case !harmless:
		r.file, r.errs = r.written, append(r.errs, errors.New("so the file is left as it is"))
	case complete || len(r.written) > 0:
		for _, each := range r.file {
			l.file.Data = append(l.file.Data, encode(each.List)...)
		}
	}
	l.Lists, l.Next = len(r.served), wait.Earlier(f.next, r.noteExpiry(&l.Status).Add(offset))
	l.Pending = l.file.Data == nil || !l.file.Delivered(l.told.Targets[reader]) || l.told.Targets[reader].Serial != digest(l.file.Data)
	if l.err = errors.Join(r.errs...); l.err != nil {
		l.Error = l.err.Error()
	}
	l.Error, l.OK = cmp.Or(l.Error, l.told.Targets[reader].Error), l.err == nil && !l.Pending
	if l.Error == "" {
		l.Warning = cmp.Or(l.told.Targets[origin].Error, l.told.Targets[reader].Warning)
	}
	return l
}

func (b Bundle) readerClock(now time.Time) func() time.Time {
	if b.Now != nil {
		return b.Now
	}
	start := time.Now()
	return func() time.Time { return now.Add(time.Since(start)) }
}

func digest(data []byte) string { return fmt.Sprintf("%.12x", sha256.Sum256(data)) }

// compose picks the lists for the file, and reports whether each source has given one.
// unchanged says that the file was written from the same sources.
func (r *review) compose(unchanged bool) (complete bool) {
	complete = len(r.served) == len(r.sources)
	others := slices.Concat(r.served, r.written)
	for _, s := range r.sources {
		if s.earlier != nil {
			others = append(others, s.earlier)
		}
	}
	for _, served := range r.served {
		switch l := best(served, others, r.now); {
		case l == nil:
			complete = false
			r.errs = append(r.errs, fmt.Errorf("the CRL from %s is dated %s, and servers refuse it until then: check both clocks", served.from, text.Time(served.ThisUpdate)))
		case !slices.ContainsFunc(r.file, l.sameSeries):
			r.file = append(r.file, l)
		}
	}
	r.checkShards()
	// A list that no source gives any more stays, unless the operator or the CA has meant it to go.
	for _, old := range r.written {
		switch {
		case slices.ContainsFunc(r.file, old.sameSeries), r.succeeded(old):
		case !complete:
			r.file = append(r.file, old)
		case unchanged || slices.ContainsFunc(r.URLs, old.names):
			r.file = append(r.file, old)
			r.errs = append(r.errs, fmt.Errorf("no URL gives the CRL for %s any more, so the last one stays, and news of them is missed\n"+
				"  if that is as it should be, change urls or delete the file", standIn(old.ca, old.Point()).name))
		}
	}
	return complete
}

// succeeded reports whether the CA has changed a list's scope on purpose: a new series has come,
// which is for all certificates or names the URL that it came from.
func (r *review) succeeded(old *list) bool {
	return slices.ContainsFunc(r.served, func(l *list) bool {
		covering := l.Point() == nil && l.CoversPlainly(standIn(old.ca, old.Point()).cert)
		inItsPlace := l.names(l.from) && (old.Point() == nil || old.names(l.from))
		isNew := !slices.ContainsFunc(r.written, l.sameSeries) && l.current(r.now) && !l.ThisUpdate.Before(old.ThisUpdate)
		return isNew && (covering || inItsPlace) && l.CheckSignatureFrom(old.ca) == nil
	})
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
		if s.served != nil {
			r.errs = append(r.errs, unheard(s.served, r.served, clients, r.file, r.now), s.checkDelta(r.file))
		}
	}
	return !locksOutMore(clients, r.written, r.file, r.now)
}

// noteExpiry warns of lists that are running out, and returns when time alone will next change the file or its status.
func (r *review) noteExpiry(s *Status) (next time.Time) {
	next = r.now.Add(lookEvery)
	for _, l := range r.file {
		s.Expires = wait.Earlier(cmp.Or(s.Expires, l.NextUpdate), l.NextUpdate)
		// Long before then, a newer one should have come. Once it has expired, servers refuse every client.
		warnAt := l.NextUpdate.Add(-l.NextUpdate.Sub(l.ThisUpdate) / 3)
		if r.now.Before(warnAt) {
			next = wait.Earlier(next, warnAt)
			continue
		}
		s.RunningOut = true
		r.errs = append(r.errs, fmt.Errorf("the CRL from %s runs out at %s, and then locks every client out", l.from, text.Time(l.NextUpdate)))
	}
	for _, source := range r.sources {
		if source.served == nil {
			continue
		}
		if s.RunningOut {
			r.errs = append(r.errs, source.err)
		}
		if r.now.Before(source.served.ThisUpdate) {
			next = wait.Earlier(next, source.served.ThisUpdate)
		}
	}
	return next
}
