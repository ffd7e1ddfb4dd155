package staple

import (
	"container/list"
	"crypto"
	"crypto/x509"
	"iter"
	"maps"
	"math/big"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/internal/ocsphttp"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// Everything in this file needs the cache's lock.

// issuer is a CA's name and key, with what is known about its certificates, by serial.
type issuer struct {
	cert     *x509.Certificate
	notAfter time.Time        // the latest among its certificates, of which cert is the first that came
	ids      []ocspmsg.CertID // under each of allHashes
	listed   bool             // by SetIssuers
	added    int              // Entries
	entries  map[string]*entry
	revoked  map[string]*revocation // outlives the entries
}

// entry is one certificate, whichever way it came in.
type entry struct {
	issuer     *issuer
	serial     string
	notAfter   time.Time // zero if the certificate has never been seen
	responders []string
	delegate   bool // it is asked about as another response's signer

	owners   []*Entry   // without any, it may be evicted
	variants []*variant // one for each hash that is in demand
	used     time.Time
	place    *list.Element // in the cache's recent
	dropped  bool
	queued   bool // for a worker

	due       time.Time
	heapIndex int // -1 when it is not scheduled

	disk       sync.Mutex // held while its files are read or written, and taken before the cache's lock
	seeded     bool       // the mirror has been read; changing it takes both locks
	unmirrored bool       // the mirror is behind
	diskRetry  time.Time  // zero unless a write has failed

	// Most entries have one variant. Room for it here saves two objects, and two misses in the processor's cache.
	first struct {
		list    [1]*variant
		variant variant
	}
}

// variant is the response under one CertID hash.
type variant struct {
	hash      crypto.Hash
	held      *held
	refreshAt time.Time
	fetch     *fetch // under way

	failures int
	err      error               // of the latest fetch
	refusal  ocsp.ResponseStatus // that err amounts to; Success if it is none
}

// held is a verified response, and how it was fetched.
type held struct {
	ocsphttp.Response
	nextPublish time.Time
	nonce       []byte // if it has one, a client with another would refuse it
	origin
}

// origin is what HTTP said about a response.
type origin struct {
	Responder string    `json:"responder,omitempty"`
	ETag      string    `json:"etag,omitempty"`
	StaleAt   time.Time `json:"stale_at,omitzero"` // by its max-age
}

// revocation is the fact that a certificate is revoked.
type revocation struct {
	at, invalidAt time.Time
	reason        int
	asOf          time.Time
	proof         []byte    // a response that said so, or nil
	marked        bool      // by MarkRevoked, without proof
	verified      time.Time // when proof and its signer were both valid
	until         time.Time
}

// neverIssued reports whether it is how a responder may answer for any made-up serial (RFC 6960, section 2.2).
// There is no end to those, so they do not outlive their entries.
func (r *revocation) neverIssued() bool { return r.reason == pki.Hold && r.at.Unix() == 0 }

func (e *entry) id(hash crypto.Hash) ocspmsg.CertID {
	id := e.issuer.ids[slices.Index(allHashes(), hash)]
	id.Serial = e.serial
	return id
}

func (e *entry) revocation() *revocation { return e.issuer.revoked[e.serial] }

func (e *entry) expired(now time.Time) bool { return !e.notAfter.IsZero() && now.After(e.notAfter) }

func (e *entry) find(hash crypto.Hash) *variant {
	for _, v := range e.variants {
		if v.hash == hash {
			return v
		}
	}
	return nil
}

// want returns the variant, which is due at once if it is new.
func (e *entry) want(hash crypto.Hash) *variant {
	v := e.find(hash)
	if v == nil {
		if len(e.variants) == 0 {
			v, e.variants = &e.first.variant, e.first.list[:0]
		} else {
			v = new(variant)
		}
		v.hash, e.variants = hash, append(e.variants, v)
	}
	return v
}

func (v *variant) valid(now time.Time) bool {
	return v != nil && v.held != nil && now.Before(v.held.Expires)
}

// best returns the variant with a valid response, under the hash if there is one.
func (e *entry) best(hash crypto.Hash, now time.Time) (found *variant) {
	for _, v := range e.variants {
		if v.valid(now) && (found == nil || v.hash == hash) && !e.expired(now) {
			found = v
		}
	}
	return found
}

func (c *Cache) hold(e *entry, v *variant, h *held) {
	if v.held != nil {
		c.bytes -= len(v.held.DER)
	}
	if v.held, e.unmirrored = h, true; h != nil {
		c.bytes += len(h.DER)
	}
}

func (c *Cache) issuerFor(cert *x509.Certificate) *issuer {
	key := ocspmsg.NewCertID(crypto.SHA256, cert, new(big.Int))
	key.Serial = ""
	if i := c.issuers[key]; i != nil {
		i.notAfter = wait.Later(i.notAfter, cert.NotAfter)
		return i
	}
	i := &issuer{cert: cert, notAfter: cert.NotAfter, entries: map[string]*entry{}, revoked: map[string]*revocation{}}
	for _, hash := range allHashes() {
		id := key.Under(hash, cert)
		i.ids, c.issuers[id] = append(i.ids, id), i
	}
	return i
}

// lookUp finds a request's issuer and entry, or nils.
func (c *Cache) lookUp(id ocspmsg.CertID) (*issuer, *entry) {
	serial := id.Serial
	id.Serial = ""
	if i := c.issuers[id]; i != nil && slices.Contains(c.o.Hashes, id.Hash) {
		return i, i.entries[serial]
	}
	return nil, nil
}

func (c *Cache) allIssuers() iter.Seq[*issuer] {
	return func(yield func(*issuer) bool) {
		for id, i := range c.issuers {
			if id.Hash == crypto.SHA1 && !yield(i) {
				return
			}
		}
	}
}

func (c *Cache) allEntries() []*entry {
	all := make([]*entry, 0, c.entries)
	for i := range c.allIssuers() {
		all = slices.AppendSeq(all, maps.Values(i.entries))
	}
	return all
}

func (c *Cache) entryFor(i *issuer, serial string, now time.Time) *entry {
	e := i.entries[serial]
	if e == nil {
		// It starts as the first to go, so that questions about made-up serials push out no real response.
		e = &entry{issuer: i, serial: serial, heapIndex: -1, used: now}
		i.entries[serial], e.place = e, c.recent.PushBack(e)
		c.entries++
	}
	return e
}

func (c *Cache) touch(e *entry, now time.Time) {
	if e.used = now; e.place != nil {
		c.recent.MoveToFront(e.place)
	}
}

// drop takes an entry out of memory.
func (c *Cache) drop(e *entry) {
	if e.dropped {
		return
	}
	if e.place != nil {
		c.recent.Remove(e.place)
	}
	for _, v := range e.variants {
		c.hold(e, v, nil)
	}
	if r := e.revocation(); r != nil && r.neverIssued() {
		delete(e.issuer.revoked, e.serial)
	}
	c.entries--
	e.dropped, e.place = true, nil
	delete(e.issuer.entries, e.serial)
	c.schedule.remove(e)
}

// evict drops entries, least recently used first, until the cache is within its limits.
// It returns those whose mirror files should go too.
func (c *Cache) evict() (victims []*entry) {
	for place := c.recent.Back(); place != nil && (c.entries > c.o.MaxEntries || c.bytes > c.o.MaxBytes); {
		e, _ := place.Value.(*entry)
		if place = place.Prev(); slices.ContainsFunc(e.variants, func(v *variant) bool { return v.fetch != nil }) {
			continue
		}
		c.drop(e)
		if c.counts.Evicted++; e.seeded && e.revocation() == nil {
			victims = append(victims, e)
		}
	}
	return victims
}
