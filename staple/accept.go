package staple

import (
	"bytes"
	"cmp"
	"crypto"
	"errors"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/internal/ocsphttp"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// ErrUnknown means that a responder has signed that it does not know the certificate.
var ErrUnknown = errors.New("the responder does not know the certificate")

// verify is the one way in for a response, from a responder, a file or a caller. It needs no lock.
func (e *entry) verify(der []byte, hash crypto.Hash, now time.Time) (*ocspmsg.Answer, error) {
	a, err := ocspmsg.Verify(der, e.id(hash), e.issuer.cert, now)
	switch {
	case err != nil:
		return nil, err
	case a.Status == ocsp.Unknown:
		return nil, ErrUnknown
	case !now.Before(a.Expires):
		return nil, errors.New("the response has expired")
	}
	return a, nil
}

// accept stores a verified response, unless what is known already outranks it. It needs the lock.
// since is when the wait for its successor begins.
func (c *Cache) accept(e *entry, v *variant, a *ocspmsg.Answer, from origin, since time.Time) error {
	c.signed = wait.Later(c.signed, a.ThisUpdate)
	revoked, known := a.Status == ocsp.Revoked, e.revocation()
	final := revoked && !pki.Temporary(a.Reason)
	switch {
	case known != nil && !pki.Temporary(known.reason) && !final:
		return errors.New("the response takes back a revocation")
	case known != nil && !revoked && !a.ThisUpdate.After(known.asOf):
		return errors.New("the response is no newer than the hold")
	}
	for _, other := range e.variants {
		// A revocation counts however old it is, but only the first time.
		if h := other.held; h != nil && a.ThisUpdate.Before(h.ThisUpdate) && (other == v || h.Revoked != revoked) &&
			(!final || known != nil && !pki.Temporary(known.reason)) {
			return errors.New("the response is older than the one we have")
		}
	}
	if e.dropped {
		// Its successor in the table, if there is one, must not go on saying "good".
		if final {
			c.remember(e, a, c.o.Now())
			e.unmirrored = true
			if successor := e.issuer.entries[e.serial]; successor != nil {
				c.dropContradicted(successor)
				successor.unmirrored, successor.diskRetry = true, c.o.Now() // Run then settles it
				c.reschedule(successor)
			}
		}
		return nil
	}
	if revoked {
		c.remember(e, a, c.o.Now())
	} else {
		delete(e.issuer.revoked, e.serial)
	}
	c.dropContradicted(e)
	if v.held != nil && bytes.Equal(v.held.DER, a.DER) {
		v.held.origin = from
	} else {
		c.hold(e, v, &held{ocsphttp.Response{DER: a.DER, ThisUpdate: a.ThisUpdate, Expires: a.Expires, Revoked: revoked}, a.NextPublish, a.Nonce, from})
	}
	v.failures, v.err, v.refusal, v.refreshAt = 0, nil, ocsp.Success, refreshTime(v.held, since)
	return nil
}

func (c *Cache) remember(e *entry, a *ocspmsg.Answer, verified time.Time) {
	e.issuer.revoked[e.serial] = &revocation{
		at: a.RevokedAt, invalidAt: a.InvalidAt, reason: a.Reason, asOf: a.ThisUpdate, proof: a.DER, verified: verified,
		until: wait.Later(cmp.Or(e.notAfter, e.issuer.notAfter), a.Expires),
	}
}

// dropContradicted lets go of the responses that say otherwise than what is known, and has them fetched again.
func (c *Cache) dropContradicted(e *entry) {
	for _, v := range e.variants {
		if v.held != nil && v.held.Revoked != (e.revocation() != nil) {
			c.hold(e, v, nil)
			v.refreshAt = time.Time{}
		}
	}
}
