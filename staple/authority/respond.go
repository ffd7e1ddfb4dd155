package authority

import (
	"context"
	"fmt"
	"math/big"
	"net/http"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/internal/ocsphttp"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const maxSerial = 64 // bytes

// responseKey is all that a response without a nonce depends on, apart from the time.
type responseKey struct {
	id            ocspmsg.CertID
	status        int
	at, invalidAt time.Time
	reason        int
	forApache     bool
}

func (a *Authority) isIssuerOf(id ocspmsg.CertID) bool {
	own := a.ids[id.Hash]
	return id.NameHash == own.NameHash && id.KeyHash == own.KeyHash
}

func (a *Authority) respond(w http.ResponseWriter, r *http.Request, req ocspmsg.Request) error {
	indexErr := a.index.catchUp(r.Context())
	key, err := a.lookUp(r.Context(), req.ID)
	if err != nil {
		return fmt.Errorf("read the store: %w", err)
	}
	if indexErr != nil && key.status != ocsp.Revoked {
		return indexErr
	}
	key.forApache = mayBeApache(r, req)
	if req.Nonce != nil {
		response, err := a.sign(req, key)
		if err != nil {
			return err
		}
		ocsphttp.WriteOnce(w, response.DER)
		return nil
	}
	response, err := a.reusableResponse(r.Context(), req, key)
	if err != nil {
		return err
	}
	maxAge := time.Until(response.Expires) / 2
	if key.status == ocsp.Unknown {
		maxAge = 0 // the certificate may be known in a moment
	}
	response.Write(w, r, maxAge)
	return nil
}

// mayBeApache reports whether a request looks like mod_ssl's: it has a nonce or, with SSLOCSPUseRequestNonce off,
// comes by HTTP/1.0 without a User-Agent. A request by x/crypto/ocsp never does. See newIssuerSigner for why it matters.
func mayBeApache(r *http.Request, req ocspmsg.Request) bool {
	return req.Nonce != nil || r.Method == http.MethodPost && !r.ProtoAtLeast(1, 1) && r.UserAgent() == ""
}

// lookUp returns what the store says about a certificate.
func (a *Authority) lookUp(ctx context.Context, id ocspmsg.CertID) (responseKey, error) {
	key := responseKey{id: id, status: ocsp.Good}
	if a.o.OnlyIssued {
		key.status = ocsp.Unknown
	}
	for _, serial := range readings(id) {
		// An import stores revocations before certificates. Reading in the other order, we never miss
		// the revocation of a certificate that we have found.
		if a.o.OnlyIssued {
			issued, err := a.inventory.GetIssued(ctx, a.issuer, serial)
			if err != nil {
				return key, err
			}
			if issued != nil {
				key.status = ocsp.Good
			}
		}
		r, err := a.o.Store.Get(ctx, a.issuer, serial)
		if err != nil {
			return key, err
		}
		if r != nil {
			return responseKey{id: id, status: ocsp.Revoked, at: r.At, invalidAt: r.InvalidAt, reason: r.Reason}, nil
		}
	}
	return key, nil
}

// readings returns the numbers under which a serial may be stored. One whose first bit is set is negative
// in a certificate, but the CA that left out its sign byte thinks of it as positive.
func readings(id ocspmsg.CertID) []*big.Int {
	positive := id.SerialNumber()
	if id.Serial[0] < 0x80 {
		return []*big.Int{positive}
	}
	modulus := new(big.Int).Lsh(big.NewInt(1), uint(8*len(id.Serial)))
	return []*big.Int{positive, new(big.Int).Sub(positive, modulus)}
}

// reusableResponse signs at most once in a tenth of a response's validity.
func (a *Authority) reusableResponse(ctx context.Context, req ocspmsg.Request, key responseKey) (*ocsphttp.Response, error) {
	if key.status == ocsp.Revoked {
		// A "good" from before a hold must not come back after it: caches would refuse it as the older word.
		a.responses.forget(responseKey{id: req.ID, status: ocsp.Good})
		a.responses.forget(responseKey{id: req.ID, status: ocsp.Good, forApache: true})
	}
	response, err := a.responses.get(ctx, key, a.o.Validity/10, func(context.Context) (*ocsphttp.Response, error) {
		return a.sign(req, key)
	})
	if err != nil {
		return nil, err
	}
	// Its delegate may have cut its life short, or the clock may have been set.
	now := time.Now()
	if now.Before(response.ThisUpdate) || !now.Before(response.Expires) {
		a.responses.forget(key)
		return a.sign(req, key)
	}
	return response, nil
}

func (a *Authority) sign(req ocspmsg.Request, key responseKey) (*ocsphttp.Response, error) {
	s, err := a.currentSigner()
	if s == nil {
		return nil, err
	}
	now := time.Now().Truncate(time.Second)
	answer := ocspmsg.Answer{
		Status: key.status, RevokedAt: key.at, Reason: key.reason, InvalidAt: key.invalidAt,
		ThisUpdate: now, Expires: now.Add(a.o.Validity),
	}
	if s.delegate != nil {
		answer.Expires = wait.Earlier(answer.Expires, s.delegate.NotAfter)
	}
	by := s.usual
	if key.forApache {
		by = s.forApache
	}
	der, err := by.Sign(req, &answer)
	if err != nil {
		return nil, err
	}
	return &ocsphttp.Response{DER: der, ThisUpdate: now, Expires: answer.Expires, Revoked: key.status == ocsp.Revoked}, nil
}
