package staple

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/ocspmsg"
	"github.com/certloop/certloop/internal/wait"
)

// Entry is the staple of one certificate.
type Entry struct {
	cache      *Cache
	cert       Certificate
	log        *slog.Logger
	id         ocspmsg.CertID
	responders []string
	fetching   wait.Mutex

	mu        sync.Mutex
	answer    *ocspmsg.Answer
	revoked   bool
	refreshAt time.Time
	failures  int
	claimed   bool
	removed   bool
}

// Status is an entry at one moment.
type Status struct {
	Response []byte // nil unless there is a valid one
	Expires  time.Time
	Revoked  bool
}

// Status returns the current response, if any.
func (e *Entry) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	s := Status{Revoked: e.revoked}
	if e.answer != nil && e.cache.now().Before(e.answer.Expires) {
		s.Response, s.Expires = e.answer.DER, e.answer.Expires
	}
	return s
}

// Remove stops keeping the staple and withdraws its file.
func (e *Entry) Remove() {
	e.cache.mu.Lock()
	delete(e.cache.entries, e)
	e.cache.mu.Unlock()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.removed, e.answer = true, nil
	e.writeFile()
}

// Refresh asks the responders now. After an error the entry keeps what it had.
func (e *Entry) Refresh(ctx context.Context) error {
	if err := e.fetching.Lock(ctx); err != nil {
		return err
	}
	defer e.fetching.Unlock()
	defer wait.Poke(e.cache.wake)
	var errs []error
	for n, url := range e.responders {
		der, err := e.cache.fetch(ctx, url, e.id, len(e.responders)-n)
		if err == nil {
			err = e.accept(der)
		}
		if err == nil {
			return nil
		}
		errs = append(errs, fmt.Errorf("%s: %w", url, err))
	}
	now := e.cache.now()
	e.tick(now, false)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.failures++
	e.refreshAt = retryTime(e.answer, e.failures, now)
	return errors.Join(errs...)
}

func (e *Entry) verify(der []byte, now time.Time) (*ocspmsg.Answer, error) {
	a, err := ocspmsg.Verify(der, e.id, e.cert.Issuer, now)
	switch {
	case err != nil:
		return nil, err
	case a.Status == ocsp.Unknown:
		return nil, errors.New("the responder does not know the certificate")
	case !now.Before(a.Expires):
		return nil, errors.New("the response has expired")
	}
	return a, nil
}

func (e *Entry) accept(der []byte) error {
	now := e.cache.now()
	a, err := e.verify(der, now)
	if err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	switch revoked := a.Status == ocsp.Revoked; {
	case e.removed:
		return nil
	case e.revoked && !revoked:
		return errors.New(`the responder says "good" after "revoked"`)
	case e.answer != nil && revoked == e.revoked && a.ThisUpdate.Before(e.answer.ThisUpdate):
		return errors.New("the response is older than the one we have")
	}
	e.failures, e.refreshAt = 0, refreshTime(a, now)
	if e.answer == nil || !bytes.Equal(e.answer.DER, der) {
		e.log.Info("fetched an OCSP response", "revoked", a.Status == ocsp.Revoked, "expires", a.Expires)
		e.set(a)
	}
	return nil
}

func (e *Entry) set(a *ocspmsg.Answer) {
	e.answer, e.revoked = a, e.revoked || a != nil && a.Status == ocsp.Revoked
	e.writeFile()
	if e.cert.OnChange != nil {
		e.cert.OnChange()
	}
}

// tick withdraws an expired response, claims the entry for a worker if it is due and one is free,
// and says when to come back.
func (e *Entry) tick(now time.Time, workerFree bool) (claimed bool, next time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.answer != nil && !now.Before(e.answer.Expires) {
		e.log.Warn("withdrew the staple, which has expired")
		e.set(nil)
	}
	next = now.Add(time.Hour)
	if e.answer != nil {
		next = e.answer.Expires
	}
	switch {
	case e.claimed || e.removed || now.After(e.cert.Leaf.NotAfter):
	case e.refreshAt.After(now):
		next = wait.Earlier(next, e.refreshAt)
	case workerFree:
		e.claimed, claimed = true, true
	}
	return claimed, next
}

func (e *Entry) release() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.claimed = false
}

func (e *Entry) seed() {
	if e.cert.File == "" {
		return
	}
	der, err := bounded.ReadFile(e.cert.File, maxResponse)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	if err == nil {
		e.answer, err = e.verify(der, e.cache.now())
	}
	if err != nil {
		e.log.Warn("withdrew a staple that is not valid", "file", e.cert.File, "error", err)
		e.writeFile()
		return
	}
	e.revoked, e.refreshAt = e.answer.Status == ocsp.Revoked, refreshTime(e.answer, e.answer.ThisUpdate)
}

func (e *Entry) writeFile() {
	var err error
	switch {
	case e.cert.File == "":
	case e.answer == nil:
		err = durable.Remove(e.cert.File)
	default:
		err = durable.WriteFile(e.cert.File, e.answer.DER, 0o644)
	}
	if err != nil {
		e.log.Error("could not update the staple's file", "error", err)
	}
}
