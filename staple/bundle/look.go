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
	notes    map[string]state.Delivery // what the state is to say, besides what the reader has
	err      error
	fetchErr error
}

// FetchError says which servers could not be asked, so that earlier lists stand in for theirs.
func (l *Look) FetchError() error { return l.fetchErr }

// Look gets the lists from the cache, asking their servers if that is due or was last done before since.
// It then works out the file, and what its reader would make of that.
func (b Bundle) Look(ctx context.Context, crls *crl.Cache, dir *state.Dir, since, now time.Time) *Look {
	l := &Look{Status: Status{Path: b.Path}, file: deploy.File{Path: b.Path, Access: b.Access}}
	readerClock := b.readerClock(now)
	offset := now.Sub(readerClock())
	var err error
	l.told, err = dir.Bundle(b.Path)
	// Only a fetch can show that the servers give the right lists again, and after a restart none may be due.
	if l.told.Targets[foreign].Error != "" {
		since = wait.Later(since, now.Add(-time.Minute))
	}
	f := &fetcher{Bundle: b, crls: crls, since: since, start: now, next: now.Add(lookEvery)}
	r := &review{Bundle: b, series: map[string]state.Delivery{}}
	l.fetchErr = r.gather(ctx, f, readerClock)
	r.now = readerClock()

	r.errs = append(r.errs, err)
	l.file.Data = r.decide(l.told)
	fileDigest := digest(l.file.Data)

	l.notes = r.series
	for _, s := range r.sources {
		key := missedKey(s.urls)
		if note := r.missedRevocations(s, l.told.Targets[key]); note.Error != "" {
			l.notes[key], r.errs = note, append(r.errs, errors.New(note.Error))
		}
	}
	if note := r.foreignLists(crls, l.told.Targets[foreign]); note.Error != "" {
		l.notes[foreign], r.errs = note, append(r.errs, errors.New(note.Error))
	}
	if l.fetchErr != nil {
		l.notes[fetched] = state.Delivery{Error: "the latest fetch failed: " + l.fetchErr.Error()}
	}

	l.Lists, l.Next = len(r.served), wait.Earlier(f.next, r.noteExpiry(&l.Status).Add(offset))
	l.Pending = l.file.Data == nil || !l.file.Delivered(l.told.Targets[reader]) || l.told.Targets[reader].Serial != fileDigest
	if l.err = errors.Join(r.errs...); l.err != nil {
		l.Error = l.err.Error()
	}
	l.Error, l.OK = cmp.Or(l.Error, l.told.Targets[reader].Error), l.err == nil && !l.Pending
	if l.Error == "" {
		l.Warning = cmp.Or(l.told.Targets[fetched].Error, l.told.Targets[reader].Warning)
	}
	return l
}

// gather fetches each source, and returns why any could not be asked.
func (r *review) gather(ctx context.Context, f *fetcher, readerClock func() time.Time) (err error) {
	for _, urls := range r.Sources() {
		s := f.fetch(ctx, urls)
		r.sources = append(r.sources, s)
		err = errors.Join(err, s.err, s.deltaErr)
		if s.served == nil {
			r.errs = append(r.errs, s.err)
			continue
		}
		r.served = append(r.served, s.served)
		if ahead := s.served.ThisUpdate.Sub(readerClock()); ahead > 0 && ahead <= shortWait {
			_ = wait.For(ctx, ahead) // if that is cut short, the list is for a later look
		}
	}
	return err
}

// decide returns what the file should hold, or nil if it is not to be written.
func (r *review) decide(told state.Deployment) (data []byte) {
	for _, s := range r.sources {
		r.series[sourceKey(s.urls)] = told.Targets[sourceKey(s.urls)]
	}
	onDisk, _ := bounded.ReadFile(r.Path, maxFile) // without it, there is nothing to go back from
	r.written = r.readFile(onDisk, r.served)
	complete := r.compose()
	if harmless := r.tryOnReader(); !harmless {
		r.file, r.errs = r.written, append(r.errs, errors.New("so the file is left as it is"))
		return nil
	}
	if !complete && len(r.written) == 0 {
		return nil
	}
	for _, l := range r.file {
		data = append(data, encode(l.List)...)
	}
	return data
}

func (b Bundle) readerClock(now time.Time) func() time.Time {
	if b.Now != nil {
		return b.Now
	}
	start := time.Now()
	return func() time.Time { return now.Add(time.Since(start)) }
}

func digest(data []byte) string { return fmt.Sprintf("%.12x", sha256.Sum256(data)) }

// missedRevocations looks into a list that the source gave and that could not be used. Such a list is not kept,
// so what was found earlier is carried on until the file has a new list from that source.
func (r *review) missedRevocations(s source, earlier state.Delivery) state.Delivery {
	i := slices.IndexFunc(r.file, func(l *list) bool { return l.series() == r.series[sourceKey(s.urls)].Serial })
	if i < 0 {
		return earlier
	}
	inUse := r.file[i]
	version := fmt.Sprint(inUse.Number, " ", text.Time(inUse.ThisUpdate))
	if err := r.checkRefused(s, inUse); err != nil {
		return state.Delivery{Serial: version, Error: err.Error()}
	}
	if earlier.Serial == version {
		return earlier
	}
	return state.Delivery{}
}

// foreignLists says which sources give lists from none of the CAs. A look that hears no server goes by the last that did.
func (r *review) foreignLists(crls *crl.Cache, earlier state.Delivery) state.Delivery {
	if crls.Offline() {
		return earlier
	}
	var err error
	for _, s := range r.sources {
		err = errors.Join(err, s.checkSigner())
	}
	switch {
	case err != nil:
		return state.Delivery{Error: err.Error()}
	case slices.ContainsFunc(r.sources, func(s source) bool { return s.err != nil }):
		return earlier
	}
	return state.Delivery{}
}

func (r *review) checkRefused(s source, inUse *list) error {
	if s.refused == nil {
		return nil
	}
	if inUse.Replaces(s.refused, inUse.ca) {
		if missed := overtaken(s.refused, inUse); missed != "" {
			return errOvertaken(missed, s.urls[0])
		}
		return nil
	}
	sameCA := slices.DeleteFunc(slices.Clone(r.file), func(l *list) bool { return s.refused.CheckSignatureFrom(l.ca) != nil })
	if missed := difference(s.refused, sameCA); missed != "" {
		return fmt.Errorf("%s is only in a CRL that servers cannot use: %w", missed, s.err)
	}
	return nil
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
