// Package authority signs OCSP responses and CRLs for a private CA.
//
// It knows what has been revoked, not what has been issued: like a CRL, it calls any other serial good.
package authority

import (
	"cmp"
	"context"
	"crypto"
	"crypto/subtle"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math/big"
	"net/http"
	"time"

	"golang.org/x/crypto/ocsp"
	"golang.org/x/time/rate"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/internal/ocsphttp"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const (
	defaultValidity    = 10 * time.Minute
	defaultCRLValidity = 7 * 24 * time.Hour

	maxSerial = 64 // bytes
)

// Options configure an Authority. It needs Key, or a delegate, or both.
type Options struct {
	Issuer *x509.Certificate
	Key    crypto.Signer // the CA's own; without it there is no CRL

	Delegate    *x509.Certificate // if set, it signs the OCSP responses
	DelegateKey crypto.Signer

	Store       Store
	Validity    time.Duration // of an OCSP response; 0 means 10 minutes
	CRLValidity time.Duration // 0 means 7 days
	Logger      *slog.Logger  // nil discards
}

// Authority is an OCSP responder at / and a CRL at /crl. It is safe for concurrent use.
type Authority struct {
	o          Options
	issuer     string
	ids        map[crypto.Hash]ocspmsg.CertID
	signer     *ocspmsg.Signer
	complaints rate.Sometimes

	responses memo[responseKey, *ocsphttp.Response]

	signingCRL wait.Mutex
	crl        *signedCRL
}

// responseKey is all that a response without a nonce depends on, apart from the time.
type responseKey struct {
	id            ocspmsg.CertID
	status        int
	at, invalidAt time.Time
	reason        int
}

// New checks the keys and certificates, and signs once to see that it can.
func New(o Options) (*Authority, error) {
	o.Validity, o.CRLValidity = cmp.Or(o.Validity, defaultValidity), cmp.Or(o.CRLValidity, defaultCRLValidity)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if err := o.Check(); err != nil {
		return nil, err
	}
	a := &Authority{o: o, issuer: IssuerID(o.Issuer), ids: map[crypto.Hash]ocspmsg.CertID{}, complaints: rate.Sometimes{Interval: 10 * time.Second}, signingCRL: wait.NewMutex()}
	for _, hash := range []crypto.Hash{crypto.SHA1, crypto.SHA256, crypto.SHA384, crypto.SHA512} {
		a.ids[hash] = ocspmsg.NewCertID(hash, o.Issuer, big.NewInt(1))
	}
	var err error
	if o.Delegate != nil {
		a.signer, err = ocspmsg.NewSigner(o.Delegate, o.DelegateKey, true)
	} else {
		a.signer, err = ocspmsg.NewSigner(o.Issuer, o.Key, false)
	}
	if err == nil {
		_, err = a.sign(ocspmsg.Request{ID: a.ids[crypto.SHA1]}, responseKey{status: ocsp.Unknown})
	}
	if err != nil {
		return nil, fmt.Errorf("sign a trial response: %w", err)
	}
	return a, nil
}

// Check fails unless clients would accept what these certificates and keys sign.
func (o Options) Check() error {
	switch {
	case o.Issuer == nil || o.Key == nil && o.Delegate == nil:
		return errors.New("an authority needs the CA's certificate, and its key or a delegate")
	case o.Issuer.BasicConstraintsValid && !o.Issuer.IsCA:
		return errors.New("the issuer is not a CA's certificate")
	case o.Key != nil && !pki.SameKey(o.Key.Public(), o.Issuer.PublicKey):
		return errors.New("the key is not the issuer's")
	case o.Delegate == nil:
		return nil
	case o.DelegateKey == nil || !pki.SameKey(o.DelegateKey.Public(), o.Delegate.PublicKey):
		return errors.New("the OCSP signer's key is not that of its certificate")
	}
	return ocspmsg.CheckDelegate(o.Delegate, o.Issuer, time.Now())
}

// ServeHTTP must be at the root of a server: an http.ServeMux would rewrite the slashes in base64.
func (a *Authority) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost && (r.URL.Path == "/crl" || r.URL.Path == "/crl.pem") {
		a.serveCRL(w, r)
		return
	}
	req, ok := ocsphttp.Read(w, r)
	switch {
	case !ok:
	case !a.ours(req.ID):
		ocsphttp.Refuse(w, ocsp.Unauthorized)
	case len(req.ID.Serial) > maxSerial:
		ocsphttp.Refuse(w, ocsp.Malformed)
	default:
		if err := a.respond(w, r, req); err != nil {
			a.complain(err)
			ocsphttp.Refuse(w, ocsp.InternalError)
		}
	}
}

func (a *Authority) complain(err error) {
	a.complaints.Do(func() { a.o.Logger.Error("the authority could not answer", "error", err) })
}

func (a *Authority) ours(id ocspmsg.CertID) bool {
	own := a.ids[id.Hash]
	return subtle.ConstantTimeCompare([]byte(id.NameHash), []byte(own.NameHash))&subtle.ConstantTimeCompare([]byte(id.KeyHash), []byte(own.KeyHash)) == 1
}

func (a *Authority) respond(w http.ResponseWriter, r *http.Request, req ocspmsg.Request) error {
	revocation, err := a.o.Store.Get(r.Context(), a.issuer, req.ID.SerialNumber())
	if err != nil {
		return fmt.Errorf("read the store: %w", err)
	}
	key := responseKey{id: req.ID, status: ocsp.Good}
	if revocation != nil {
		key = responseKey{req.ID, ocsp.Revoked, revocation.At, revocation.InvalidAt, revocation.Reason}
	}
	if req.Nonce != nil {
		response, err := a.sign(req, key)
		if err == nil {
			ocsphttp.WriteOnce(w, response.DER)
		}
		return err
	}
	if revocation != nil {
		// A "good" from before a hold must not come back after it: caches would refuse it as the older word.
		a.responses.forget(responseKey{id: req.ID, status: ocsp.Good})
	}
	response, err := a.responses.get(r.Context(), key, a.o.Validity/10, func(context.Context) (*ocsphttp.Response, error) { return a.sign(req, key) })
	// Its delegate may have cut its life short, or the clock may have been set.
	if now := time.Now(); err == nil && (now.Before(response.ThisUpdate) || !now.Before(response.Expires)) {
		a.responses.forget(key)
		response, err = a.sign(req, key)
	}
	if err == nil {
		response.Write(w, r, time.Until(response.Expires)/2)
	}
	return err
}

func (a *Authority) sign(req ocspmsg.Request, key responseKey) (*ocsphttp.Response, error) {
	now := time.Now().Truncate(time.Second)
	answer := ocspmsg.Answer{Status: key.status, RevokedAt: key.at, Reason: key.reason, InvalidAt: key.invalidAt, ThisUpdate: now, Expires: now.Add(a.o.Validity)}
	if d := a.o.Delegate; d != nil {
		if answer.Expires = wait.Earlier(answer.Expires, d.NotAfter); !answer.Expires.After(now) {
			return nil, errors.New("the OCSP signer's certificate has expired: issue a new one, and restart")
		}
	}
	der, err := a.signer.Sign(req, &answer)
	return &ocsphttp.Response{DER: der, ThisUpdate: now, Expires: answer.Expires, Revoked: key.status == ocsp.Revoked}, err
}
