package staple

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// SetIssuers names the CAs, besides those of added certificates, about which requests are passed on to the upstreams.
func (c *Cache) SetIssuers(issuers []*x509.Certificate) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range c.allIssuers() {
		i.listed = false
	}
	for _, cert := range issuers {
		c.issuerFor(cert).listed = true
	}
}

// Put verifies a response that the caller has fetched from responder, and stores it for each of issuer's
// certificates that it is about. It fails if it could store none.
func (c *Cache) Put(response []byte, issuer *x509.Certificate, responder string) error {
	ids, err := ocspmsg.Subjects(response)
	if err != nil {
		return err
	}
	response, stored := slices.Clone(response), false
	err = errors.New("the response is about another issuer's certificates")
	for _, id := range ids {
		if id.Hash == 0 || id != id.Under(id.Hash, issuer) {
			continue
		}
		c.mu.Lock()
		e := c.entryFor(c.issuerFor(issuer), id.Serial, c.o.Now())
		e.want(id.Hash)
		c.mu.Unlock()
		_ = c.seed(e) // settle tries again
		if err = c.put(e, id.Hash, response, responder); err == nil {
			stored = true
		}
		c.settle(e)
	}
	if stored {
		return nil
	}
	return err
}

func (c *Cache) put(e *entry, hash crypto.Hash, response []byte, responder string) error {
	now := c.o.Now()
	a, err := e.verify(response, hash, now)
	if err == nil && a.Delegate != nil && a.Status != ocsp.Revoked {
		err = c.checkDelegate(e, a.Delegate)
	}
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.touch(e, now)
	v := e.want(hash)
	due := v.refreshAt
	// Whoever keeps handing in an old "good" must not keep the responders from being asked.
	if err = c.accept(e, v, a, origin{Responder: responder}, now); len(e.responders) > 0 && due.Before(v.refreshAt) {
		v.refreshAt = due
	}
	return err
}

// Get returns the valid response that matches a request in DER, or nil. If responder is not empty, only one
// that came from there will do. It looks in memory and in the mirror, and makes no request.
func (c *Cache) Get(request []byte, responder string) ([]byte, error) {
	req, err := ocspmsg.ParseRequest(request)
	if err != nil {
		return nil, err
	}
	now := c.o.Now()
	c.mu.Lock()
	i, e := c.lookUp(req.ID)
	if i == nil {
		c.mu.Unlock()
		return nil, nil
	}
	if e == nil {
		e = c.entryFor(i, req.ID.Serial, now)
		e.want(req.ID.Hash)
		defer c.settle(e)
	}
	c.mu.Unlock()
	_ = c.seed(e) // settle tries again
	c.mu.Lock()
	defer c.mu.Unlock()
	v := e.best(req.ID.Hash, now)
	if v == nil || responder != "" && v.held.Responder != responder {
		return nil, nil
	}
	c.touch(e, now)
	return slices.Clone(v.held.DER), nil
}

// Query returns what OCSP says about a certificate: from the cache if it can, and else from the responders
// that the certificate names. Without an error, the state is Good or Revoked.
func (c *Cache) Query(ctx context.Context, leaf, issuer *x509.Certificate) (Status, error) {
	if err := pki.CheckIssued(leaf, issuer); err != nil {
		return Status{}, fmt.Errorf("the certificate is not from this issuer: %w", err)
	}
	return c.query(ctx, leaf, issuer, false)
}

func (c *Cache) query(ctx context.Context, leaf, issuer *x509.Certificate, delegate bool) (Status, error) {
	c.mu.Lock()
	e := c.entryForCertificate(leaf, issuer, leaf.OCSPServer)
	e.delegate = e.delegate || delegate
	c.mu.Unlock()
	_ = c.seed(e) // settle tries again
	c.mu.Lock()
	defer c.mu.Unlock()
	now, v := c.o.Now(), e.want(crypto.SHA1)
	err := v.err
	if r := e.revocation(); (r == nil || pki.Temporary(r.reason)) && !v.refreshAt.After(now) {
		f := c.start(e, v, "", nil)
		c.mu.Unlock()
		err = f.wait(ctx)
		c.mu.Lock()
	}
	c.touch(e, now)
	c.reschedule(e)
	switch s := e.status(nil, c.o.Now()); {
	case s.State == Good || s.State == Revoked && (!s.Expires.IsZero() || !pki.Temporary(e.revocation().reason)):
		return s, nil
	case s.State == Expired:
		return s, errors.New("the certificate has expired")
	default:
		return s, cmp.Or(err, errors.New("no valid response"))
	}
}

// Flush empties memory of all responses but those of added certificates. The mirror keeps them,
// and revocations stay known.
func (c *Cache) Flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.allEntries() {
		if len(e.owners) == 0 {
			c.drop(e)
		}
	}
}
