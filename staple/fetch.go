package staple

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const (
	maxResponse   = 256 << 10
	maxResponders = 8
	maxGetURL     = 255 // RFC 5019, section 5
	nonceSize     = 32
)

// fetch is one round of asking an entry's responders. All who need its result share it.
type fetch struct {
	done chan struct{}
	err  error
}

func (f *fetch) wait(ctx context.Context) error {
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// question is what a fetch takes with it from under the lock.
type question struct {
	entry      *entry
	hash       crypto.Hash
	responders []string
	have       []byte // the response that haveFrom is about
	haveFrom   origin
	insist     bool   // HTTP caches on the way must not answer
	via        string // the responders that the request has come through
	delegate   bool
	nonce      []byte // a client's
	bareNonce  bool   // as in ocspmsg.Request
}

// start returns the variant's fetch, and begins one if none is under way. It needs the lock.
// finished, if set, is called with the lock held at the end of a fetch that this call began.
func (c *Cache) start(e *entry, v *variant, via string, finished func()) *fetch {
	if v.fetch != nil {
		return v.fetch
	}
	f := &fetch{done: make(chan struct{})}
	if f.err = c.ctx.Err(); f.err != nil {
		if close(f.done); finished != nil {
			finished()
		}
		v.refreshAt = c.o.Now().Add(lastRetry)
		return f
	}
	q := question{entry: e, hash: v.hash, responders: e.responders, insist: v.failures > 0, via: via, delegate: e.delegate}
	if v.valid(c.o.Now()) && !c.o.Nonce {
		q.have, q.haveFrom = v.held.DER, v.held.origin
	}
	v.fetch = f
	c.reschedule(e)
	c.fetches.Go(func() {
		_, f.err = c.askEach(q, v)
		c.mu.Lock()
		c.conclude(e, v, f.err)
		if v.fetch = nil; finished != nil {
			finished()
		}
		c.mu.Unlock()
		c.settle(e)
		close(f.done)
	})
	return f
}

// askEach returns the first response that is accepted.
func (c *Cache) askEach(q question, v *variant) ([]byte, error) {
	if len(q.responders) == 0 {
		return nil, ErrNoResponder
	}
	var errs []error
	for _, responder := range q.responders {
		a, from, err := c.ask(q, responder)
		if err == nil {
			c.mu.Lock()
			// A response for one client is stored only if it is news, or clients could have servers reloaded at will.
			if q.nonce == nil || (a.Status == ocsp.Revoked) != (q.entry.revocation() != nil) {
				err = c.accept(q.entry, v, a, from, c.o.Now())
			}
			c.mu.Unlock()
		}
		if err == nil {
			return a.DER, nil
		}
		errs = append(errs, fmt.Errorf("%s: %w", responder, err))
	}
	return nil, errors.Join(errs...)
}

// conclude works out what follows a fetch. It needs the lock.
func (c *Cache) conclude(e *entry, v *variant, err error) {
	now := c.o.Now()
	if err == nil {
		c.counts.Fetched++
		if e.place != nil && e.used.After(now.Add(-time.Minute)) {
			c.touch(e, now)
		}
		return
	}
	c.counts.Failures++
	v.failures, v.err, v.refusal = v.failures+1, err, refusalIn(err)
	v.refreshAt = retryTime(v, len(e.owners) > 0, now)
	if len(e.owners) == 0 {
		return
	}
	// Some responders no longer know SHA-1 (RFC 9919).
	if v.hash == crypto.SHA1 && v.refusal != ocsp.Success && !errors.Is(err, ErrUnknown) && e.best(v.hash, now) == nil {
		e.want(crypto.SHA256)
	}
	if c.ctx.Err() == nil && (v.hash == crypto.SHA1 || v.held != nil) && (v.held != nil || e.best(v.hash, now) == nil) {
		c.o.Logger.Warn("could not refresh the staple", "certificate", e.owners[0].name, "retry", v.refreshAt.Round(time.Second), "error", err)
	}
}

// refusalIn returns the status to pass on if every responder said no, and Success if one may yet say yes.
func refusalIn(err error) ocsp.ResponseStatus {
	status := ocsp.Success
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, each := range joined.Unwrap() {
			refused, _ := errors.AsType[ocsp.ResponseError](each)
			switch {
			case refused.Status == ocsp.SignatureRequired:
				status = ocsp.SignatureRequired
			case refused.Status == ocsp.Unauthorized || refused.Status == ocsp.Malformed || errors.Is(each, ErrUnknown):
				status = ocsp.Unauthorized
			default:
				return ocsp.Success
			}
		}
	}
	return status
}

func (c *Cache) ask(q question, responder string) (*ocspmsg.Answer, origin, error) {
	req := ocspmsg.Request{ID: q.entry.id(q.hash), Nonce: q.nonce, BareNonce: q.bareNonce}
	if c.o.Nonce && q.nonce == nil {
		req.Nonce = make([]byte, nonceSize)
		rand.Read(req.Nonce)
	}
	reply, err := c.send(q, responder, req.Encode())
	if err != nil {
		return nil, origin{}, err
	}
	now, der, from := c.o.Now(), reply.Body, origin{Responder: responder, ETag: reply.Header.Get("ETag")}
	if reply.Status == http.StatusNotModified {
		der, from.ETag = q.have, q.haveFrom.ETag
	}
	if maxAge, ok := reply.MaxAge(); ok {
		from.StaleAt = now.Add(max(maxAge, c.o.MinMaxAge))
	}
	a, err := q.entry.verify(der, q.hash, now)
	switch {
	case err != nil:
	case req.Nonce != nil && a.Nonce != nil && !bytes.Equal(a.Nonce, req.Nonce):
		err = errors.New("the response has another request's nonce")
	case a.Delegate != nil && !q.delegate && a.Status != ocsp.Revoked:
		err = c.checkDelegate(q.entry, a.Delegate)
	}
	return a, from, err
}

// send uses GET where the request fits, and POST otherwise or if the responder does not take GET.
func (c *Cache) send(q question, responder string, der []byte) (*web.Reply, error) {
	header := http.Header{"Via": {strings.TrimPrefix(q.via+", 1.1 "+c.id, ", ")}}
	if q.insist {
		header.Set("Cache-Control", "no-cache")
	}
	if get := strings.TrimSuffix(responder, "/") + "/" + url.QueryEscape(base64.StdEncoding.EncodeToString(der)); len(get) <= maxGetURL {
		conditional := header.Clone()
		if q.haveFrom.Responder == responder && q.haveFrom.ETag != "" {
			conditional.Set("If-None-Match", q.haveFrom.ETag)
		}
		reply, err := c.web.Get(c.ctx, get, conditional)
		p, _ := errors.AsType[*web.Problem](err)
		refusesGet := p != nil && (p.Status/100 == 4 && p.Status != http.StatusTooManyRequests || p.Status == http.StatusNotImplemented) ||
			err == nil && bytes.Equal(reply.Body, ocsp.MalformedRequestErrorResponse)
		if !refusesGet {
			return reply, err
		}
	}
	req, err := http.NewRequestWithContext(c.ctx, http.MethodPost, responder, bytes.NewReader(der))
	if err != nil {
		return nil, err
	}
	req.Header = header
	req.Header.Set("Content-Type", "application/ocsp-request")
	req.Header["Idempotency-Key"] = nil // lets net/http repeat it on a connection that the server had closed
	reply, err := c.web.Do(c.ctx, req)
	if err == nil && !reply.OK() {
		return nil, reply.Problem()
	}
	return reply, err
}

// checkDelegate refuses a signer that is known to be revoked (RFC 6960, section 4.2.2.2.1).
func (c *Cache) checkDelegate(about *entry, delegate *x509.Certificate) error {
	issuer := about.issuer.cert
	serial := ocspmsg.NewCertID(crypto.SHA1, issuer, delegate.SerialNumber).Serial
	if len(delegate.OCSPServer) > 0 && serial != about.serial {
		ctx, cancel := context.WithTimeout(c.ctx, c.o.Timeout)
		defer cancel()
		// Only a "revoked" can come of it: a delegate's word that it is good itself is worth nothing.
		_, _ = c.query(ctx, delegate, issuer, true)
	}
	c.mu.Lock()
	revoked := about.issuer.revoked[serial] != nil
	c.mu.Unlock()
	if revoked {
		return fmt.Errorf("the response's signer, serial %s, is revoked", pki.Serial(delegate))
	}
	if c.o.CheckDelegate != nil {
		return c.o.CheckDelegate(c.ctx, delegate, issuer)
	}
	return nil
}
