package staple

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// ErrNoResponder means that a certificate names no OCSP responder, which is normal.
var ErrNoResponder = errors.New("the certificate names no OCSP responder")

// Certificate is what a staple is kept for.
type Certificate struct {
	Name, Source string // for logs and status
	Leaf, Issuer *x509.Certificate
	Responders   []string // tried in order; nil means those that Leaf names
	File         string   // where to keep the response in DER; optional

	// OnChange, if set, is called after the staple or the fact of revocation has changed.
	// It must not block, or call the cache.
	OnChange func()
}

// Entry keeps a certificate in the cache, and its file up to date.
type Entry struct {
	cache        *Cache
	entry        *entry
	name, source string
	file         string
	onChange     func()

	// Guarded by the entry's disk lock.
	told        []byte
	toldRevoked bool
}

// Add starts keeping a staple. A valid response in the mirror or the file is used; an invalid file is withdrawn.
// Add makes no request.
func (c *Cache) Add(cert Certificate) (*Entry, error) {
	if err := pki.CheckIssued(cert.Leaf, cert.Issuer); err != nil {
		return nil, fmt.Errorf("the certificate is not from this issuer: %w", err)
	}
	if cert.Responders == nil {
		cert.Responders = cert.Leaf.OCSPServer
	}
	if len(web.HTTPOnly(cert.Responders, 1)) == 0 {
		return nil, ErrNoResponder
	}
	o := &Entry{cache: c, name: cert.Name, source: cert.Source, file: cert.File, onChange: cert.OnChange}
	c.mu.Lock()
	e := c.entryForCertificate(cert.Leaf, cert.Issuer, cert.Responders)
	if o.entry, e.owners = e, append(e.owners, o); e.place != nil {
		c.recent.Remove(e.place)
		e.place = nil
	}
	e.issuer.added++
	c.mu.Unlock()
	_ = c.seed(e) // settle tries again
	if o.file != "" {
		der, err := bounded.ReadFile(o.file, maxResponse)
		if err == nil {
			e.disk.Lock()
			o.told, err = der, c.restore(e, der, origin{})
			e.disk.Unlock()
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			c.o.Logger.Warn("not using a staple that is not valid", "certificate", o.name, "file", o.file, "error", err)
		}
	}
	c.mu.Lock()
	e.want(crypto.SHA1)
	c.mu.Unlock()
	c.settle(e)
	return o, nil
}

// entryForCertificate needs the lock. The certificate itself is not kept: it is several times the size of its staple.
func (c *Cache) entryForCertificate(leaf, issuer *x509.Certificate, responders []string) *entry {
	e := c.entryFor(c.issuerFor(issuer), ocspmsg.NewCertID(crypto.SHA1, issuer, leaf.SerialNumber).Serial, c.o.Now())
	e.notAfter, e.responders = leaf.NotAfter, web.HTTPOnly(slices.Concat(responders, e.responders), maxResponders)
	if r := e.revocation(); r != nil && r.until.Before(e.notAfter) {
		r.until, e.unmirrored = e.notAfter, true
	}
	return e
}

// update brings the file and the owner up to date. It needs the entry's disk lock.
func (o *Entry) update(staple []byte, revoked bool) (err error) {
	changed := !bytes.Equal(staple, o.told) || revoked != o.toldRevoked
	if o.file != "" {
		onDisk, _ := bounded.ReadFile(o.file, maxResponse)
		if !bytes.Equal(onDisk, staple) || staple == nil && !(durable.Output{Path: o.file}).Removed() {
			err = o.cache.writeStaple(o.file, staple)
			changed = changed || err == nil
			// On a full disk the old staple may stay while it is true and valid, but no longer.
			if _, invalid := o.entry.verify(onDisk, crypto.SHA1, o.cache.o.Now()); err != nil && (invalid != nil || revoked) {
				_ = o.cache.writeStaple(o.file, nil)
			}
		}
	}
	if o.told, o.toldRevoked = staple, revoked; changed && o.onChange != nil {
		o.onChange()
	}
	return err
}

// Status returns the entry as it is now.
func (o *Entry) Status() Status {
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	return o.entry.status(o, o.cache.o.Now())
}

// Staple returns the response to staple, or nil if there is no valid one.
func (o *Entry) Staple() []byte {
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	if v := o.entry.best(crypto.SHA1, o.cache.o.Now()); v != nil {
		return v.held.DER
	}
	return nil
}

// Refresh asks the responders now. After an error the entry keeps what it had.
// If ctx ends first, the asking goes on.
func (o *Entry) Refresh(ctx context.Context) error {
	c, e := o.cache, o.entry
	var err error
	for _, hash := range []crypto.Hash{crypto.SHA1, crypto.SHA256} {
		c.mu.Lock()
		v := e.find(hash)
		if v == nil || e.dropped || e.expired(c.o.Now()) {
			c.mu.Unlock()
			break
		}
		f := c.start(e, v, "", nil)
		c.mu.Unlock()
		failed := f.wait(ctx)
		if err = cmp.Or(err, failed); failed == nil || ctx.Err() != nil {
			return failed
		}
	}
	return err
}

// Sync puts the file right if somebody has changed it, and fails if it cannot be written.
func (o *Entry) Sync() error {
	o.entry.disk.Lock()
	defer o.entry.disk.Unlock()
	o.cache.mu.Lock()
	owned := slices.Contains(o.entry.owners, o)
	o.cache.mu.Unlock()
	if !owned {
		return nil
	}
	return o.update(o.Staple(), o.toldRevoked)
}

// MarkRevoked tells the cache what the caller knows from elsewhere, so that it serves no "good" any more.
// That lasts until the certificate expires and, with a mirror, across restarts.
func (o *Entry) MarkRevoked() {
	c, e := o.cache, o.entry
	c.mu.Lock()
	c.mark(e, e.notAfter)
	successor := e.issuer.entries[e.serial] // another than e if o has been removed
	if successor != nil {
		c.dropContradicted(successor)
	}
	c.mu.Unlock()
	c.settle(e)
	if successor != nil && successor != e {
		c.settle(successor)
	}
}

// mark records a revocation that has no signed proof, unless one for good is known. It needs the lock.
func (c *Cache) mark(e *entry, until time.Time) {
	if r := e.revocation(); r == nil || pki.Temporary(r.reason) {
		e.issuer.revoked[e.serial] = &revocation{marked: true, until: until}
		e.unmirrored = true
		c.dropContradicted(e)
	}
}

// Remove stops keeping the staple, and withdraws its file. The mirror keeps its copy until that expires.
func (o *Entry) Remove() {
	c, e := o.cache, o.entry
	e.disk.Lock()
	defer e.disk.Unlock()
	c.mu.Lock()
	i := slices.Index(e.owners, o)
	if i >= 0 {
		e.issuer.added--
		if e.owners = slices.Delete(e.owners, i, i+1); len(e.owners) == 0 {
			c.drop(e)
		}
	}
	c.mu.Unlock()
	if i < 0 {
		return
	}
	if err := o.update(nil, o.toldRevoked); err != nil {
		c.o.Logger.Error("could not withdraw a staple", "certificate", o.name, "error", err)
	}
}
