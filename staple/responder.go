package staple

import (
	"bytes"
	"context"
	"net/http"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/internal/ocsphttp"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const (
	maxOnDemand = 64 // fetches at a time for the responder's clients
	maxSerial   = 64 // bytes
	maxHops     = 8

	missWait    = 20 * time.Second
	variantWait = 3 * time.Second // for a response under the client's hash, when there is one under another
)

// verdict is the responder's answer: a response, or else a refusal.
type verdict struct {
	response *ocsphttp.Response
	maxAge   time.Duration
	refusal  ocsp.ResponseStatus
	nonce    []byte // in the response
}

// ServeHTTP is a caching OCSP responder. It ignores a nonce (RFC 5019), unless what it has carries another.
// Mount it at the root of a server: an http.ServeMux would rewrite the slashes in base64.
func (c *Cache) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	req, ok := ocsphttp.Read(w, r)
	if !ok {
		return
	}
	v := c.answer(r, req.ID)
	if req.Nonce != nil && v.nonce != nil && !bytes.Equal(req.Nonce, v.nonce) {
		if der := c.relay(r, req); der != nil {
			ocsphttp.WriteOnce(w, der)
			return
		}
		// While the responders were silent, what we had may have expired or been overtaken.
		c.mu.Lock()
		c.counts.Served--
		c.mu.Unlock()
		v = c.answer(r, req.ID)
	}
	if v.response != nil {
		v.response.Write(w, r, v.maxAge)
	} else {
		ocsphttp.Refuse(w, v.refusal)
	}
}

func (c *Cache) answer(r *http.Request, id ocspmsg.CertID) verdict {
	now := c.o.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	i, e := c.lookUp(id)
	if e == nil || !e.find(id.Hash).valid(now) {
		if e = c.miss(r, i, e, id); e == nil {
			c.counts.Refused++
			return verdict{refusal: ocsp.Unauthorized}
		}
		now = c.o.Now()
	}
	if v := e.best(id.Hash, now); v != nil {
		c.counts.Served++
		c.touch(e, now)
		until := wait.Earlier(v.refreshAt, v.held.Expires)
		if v.hash != id.Hash {
			until = now // the right one may be here any moment
		}
		return verdict{response: &v.held.Response, maxAge: until.Sub(now), nonce: v.held.nonce}
	}
	c.counts.Refused++
	if v := e.find(id.Hash); v != nil && v.refusal != ocsp.Success {
		return verdict{refusal: v.refusal}
	}
	return verdict{refusal: ocsp.TryLater}
}

// miss tries the mirror and then the responders. It returns nil for a certificate that is none of our business.
// It needs the lock, and lets go of it while it waits.
func (c *Cache) miss(r *http.Request, i *issuer, e *entry, id ocspmsg.CertID) *entry {
	now := c.o.Now()
	passOn := i != nil && len(c.o.Upstreams) > 0 && (i.listed || i.added > 0) && len(id.Serial) <= maxSerial
	if e == nil && !passOn || e != nil && e.expired(now) {
		return nil
	}
	if e = c.entryFor(i, id.Serial, now); len(e.responders) == 0 && passOn {
		e.responders = c.o.Upstreams
	}
	c.mu.Unlock()
	_ = c.seed(e) // settle tries again
	c.mu.Lock()
	v := e.want(id.Hash)
	via, looped := c.route(r)
	if v.valid(now) || looped || v.fetch == nil && (v.refreshAt.After(now) || c.onDemand >= maxOnDemand) {
		c.reschedule(e)
		return e
	}
	if v.fetch == nil {
		c.onDemand++
	}
	f, patience := c.start(e, v, via, func() { c.onDemand-- }), missWait
	if e.best(id.Hash, now) != nil {
		patience = variantWait
	}
	c.mu.Unlock()
	defer c.mu.Lock()
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	_ = f.wait(ctx) // the entry shows what came of it
	return e
}

// route returns the responders that a request has come through. If it has looped, the fetch to wait for
// would be the one that sent it.
func (c *Cache) route(r *http.Request) (via string, looped bool) {
	via = text.Line(strings.Join(r.Header["Via"], ", "))
	return via, strings.Contains(via, c.id) || strings.Count(via, ",") >= maxHops
}

// relay asks the responders with the client's own nonce, and returns nil if that brings nothing.
func (c *Cache) relay(r *http.Request, req ocspmsg.Request) []byte {
	via, looped := c.route(r)
	c.mu.Lock()
	_, e := c.lookUp(req.ID)
	if e == nil || looped || c.onDemand >= maxOnDemand {
		c.mu.Unlock()
		return nil
	}
	c.onDemand++
	v, q := e.want(req.ID.Hash), question{entry: e, hash: req.ID.Hash, responders: e.responders, via: via, nonce: req.Nonce, bareNonce: req.BareNonce}
	c.mu.Unlock()
	der, _ := c.askEach(q, v)
	c.mu.Lock()
	c.onDemand--
	c.mu.Unlock()
	c.settle(e)
	return der
}
