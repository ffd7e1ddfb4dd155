package staple

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const (
	mirrorFormat  = 1
	maxMirrorFile = 8 * maxResponse
	diskRetry     = 30 * time.Second
)

// mirrored is an entry's file in the mirror. No response in it is believed before it has been verified again.
type mirrored struct {
	Format    int                `json:"format"`
	KeepUntil time.Time          `json:"keep_until"`
	Responses []mirroredResponse `json:"responses,omitempty"`
	Revoked   []byte             `json:"revoked,omitempty"` // a response that said so, which may have expired
	RevokedAs time.Time          `json:"revoked_as_of,omitzero"`
	Marked    bool               `json:"marked_revoked,omitempty"` // by MarkRevoked; it needs no proof, as it can only withhold a "good"
}

func (m *mirrored) hasRevocation() bool { return m.Revoked != nil || m.Marked }

type mirroredResponse struct {
	DER []byte `json:"der"`
	origin
}

// mirrorPath depends on the certificate alone, so a mirror works wherever it is copied.
func (c *Cache) mirrorPath(e *entry) string {
	id := e.id(crypto.SHA256)
	return filepath.Join(c.o.Dir, fmt.Sprintf("%x.json", sha256.Sum256([]byte(id.NameHash+id.KeyHash+id.Serial))))
}

func readMirror(path string) (m mirrored, err error) {
	data, err := bounded.ReadFile(path, maxMirrorFile)
	if err == nil {
		err = json.Unmarshal(data, &m)
	}
	return m, err
}

// seed reads the entry's mirror file, unless that has been done. It must not have the lock.
// After an error the file may hold a revocation yet, so nothing but a revocation may replace it.
func (c *Cache) seed(e *entry) error {
	e.disk.Lock()
	defer e.disk.Unlock()
	if e.seeded || c.o.Dir == "" {
		return nil
	}
	m, err := readMirror(c.mirrorPath(e))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		if unreadable(err) {
			return err
		}
		c.o.Logger.Warn("ignoring a damaged file in the staple mirror", "file", c.mirrorPath(e), "error", err)
		m = mirrored{}
	}
	a, err := ocspmsg.Verify(m.Revoked, e.id(crypto.SHA1), e.issuer.cert, m.RevokedAs)
	c.mu.Lock()
	known := e.revocation()
	behind := e.unmirrored || known != nil && (!bytes.Equal(known.proof, m.Revoked) || known.marked != m.Marked)
	if err == nil && a.Status == ocsp.Revoked && (known == nil || (known.marked || pki.Temporary(known.reason)) && !pki.Temporary(a.Reason)) {
		c.remember(e, a, m.RevokedAs)
		c.dropContradicted(e)
	}
	if m.Marked {
		c.mark(e, wait.Later(m.KeepUntil, e.notAfter))
	}
	c.mu.Unlock()
	for _, r := range m.Responses {
		_ = c.restore(e, r.DER, r.origin) // one that has expired meanwhile is no news
	}
	c.mu.Lock()
	e.seeded, e.unmirrored = true, behind || e.revocation() != nil && !m.hasRevocation() // a fetch may have ended meanwhile
	c.mu.Unlock()
	return nil
}

func unreadable(err error) bool {
	_, ok := errors.AsType[*fs.PathError](err)
	return ok
}

// restore takes in a response that was not fetched just now. It must not have the lock.
func (c *Cache) restore(e *entry, der []byte, from origin) error {
	a, err := e.verify(der, crypto.SHA1, c.o.Now())
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if v := e.find(a.Hash); v != nil && v.held != nil && bytes.Equal(v.held.DER, der) {
		return nil
	}
	return c.accept(e, e.want(a.Hash), a, from, a.ThisUpdate)
}

// settle brings the entry's files, its owners and the schedule up to date, and the cache within its limits.
// It must not have the lock. A disk that fails is logged and tried again, and changes nothing that is served.
func (c *Cache) settle(e *entry) {
	err := c.seed(e)
	e.disk.Lock()
	c.mu.Lock()
	var staple []byte
	if v := e.best(crypto.SHA1, c.o.Now()); v != nil {
		staple = v.held.DER
	}
	owners, revoked, m := slices.Clone(e.owners), e.revocation() != nil, e.toMirror()
	c.mu.Unlock()

	if err == nil || m != nil && m.hasRevocation() {
		err = c.writeMirror(e, m)
	}
	if err != nil && revoked {
		c.withdrawGood(e)
	}
	for _, o := range owners {
		err = errors.Join(err, o.update(staple, revoked))
	}

	c.mu.Lock()
	if err != nil {
		e.diskRetry, e.unmirrored = c.o.Now().Add(diskRetry), true
		c.complaints.Do(func() { c.o.Logger.Error("could not write a staple; serving it from memory", "error", err) })
	}
	c.reschedule(e)
	victims := c.evict()
	c.mu.Unlock()
	e.disk.Unlock()
	for _, victim := range victims {
		_ = c.writeMirror(victim, new(mirrored)) // Collect gets it later
	}
}

// withdrawGood removes a mirror file that could not be replaced, unless it has a revocation already:
// a full disk must not keep a "good" for the next start.
func (c *Cache) withdrawGood(e *entry) {
	if old, err := readMirror(c.mirrorPath(e)); !old.hasRevocation() && !unreadable(err) {
		_ = c.writeMirror(e, new(mirrored)) // settle tries again
	}
}

// toMirror returns what to write, or nil if nothing has changed. It needs the lock.
func (e *entry) toMirror() *mirrored {
	// A revocation may arrive after its entry has been dropped.
	r := e.revocation()
	if !e.unmirrored || e.dropped && (r == nil || r.proof == nil && !r.marked || pki.Temporary(r.reason)) {
		return nil
	}
	e.unmirrored = false
	m := &mirrored{Format: mirrorFormat}
	for _, v := range e.variants {
		if v.held != nil {
			m.Responses, m.KeepUntil = append(m.Responses, mirroredResponse{v.held.DER, v.held.origin}), wait.Later(m.KeepUntil, v.held.Expires)
		}
	}
	if r != nil && r.proof != nil && !r.neverIssued() {
		m.Revoked, m.RevokedAs, m.KeepUntil = r.proof, r.verified, wait.Later(m.KeepUntil, r.until)
	}
	if r != nil && r.marked {
		m.Marked, m.KeepUntil = true, wait.Later(m.KeepUntil, r.until)
	}
	return m
}

func (c *Cache) writeMirror(e *entry, m *mirrored) error {
	if m == nil || c.o.Dir == "" {
		return nil
	}
	if m.KeepUntil.IsZero() {
		return c.writeFile(c.mirrorPath(e), nil)
	}
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return c.writeFile(c.mirrorPath(e), data)
}

// writeFile gives a file this content, or removes it for nil.
func (c *Cache) writeFile(path string, data []byte) error {
	switch {
	case c.o.ReadOnly:
		return nil
	case data == nil:
		return durable.Remove(path)
	}
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return durable.WriteFile(path, data, 0o644)
}

// writeStaple is writeFile for a file that a server reads, which may be a link or mounted on its own.
func (c *Cache) writeStaple(path string, data []byte) error {
	file := durable.Output{Path: path, Mode: 0o644}
	switch {
	case c.o.ReadOnly:
		return nil
	case data == nil:
		return file.Remove()
	}
	return file.Write(data)
}

func (c *Cache) collectMirror(now, surely time.Time) {
	if c.o.Dir == "" || c.o.ReadOnly {
		return
	}
	files, _ := os.ReadDir(c.o.Dir)
	for _, file := range files {
		path := filepath.Join(c.o.Dir, file.Name())
		if len(file.Name()) != 2*sha256.Size+len(".json") || filepath.Ext(path) != ".json" {
			continue
		}
		// A file that cannot be read just now may hold a revocation.
		m, err := readMirror(path)
		over := surely.After(m.KeepUntil) || !m.hasRevocation() && now.After(m.KeepUntil)
		if !unreadable(err) && m.Format <= mirrorFormat && (err != nil || over) {
			_ = os.Remove(path) // the next round tries again
		}
	}
}
