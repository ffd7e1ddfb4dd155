package authority

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const (
	minDelegateLife    = 24 * time.Hour
	delegateRetryPause = 30 * time.Second
)

// signer signs OCSP responses. It never changes: an authority replaces it as a whole.
type signer struct {
	usual, forApache *ocspmsg.Signer
	delegate         *x509.Certificate // nil if the CA's own key signs

	// These are set for a delegate that the authority has issued itself.
	replaceIn   time.Duration // counted from lastAttempt
	lastAttempt time.Time
	replaceErr  error // why the last attempt to replace it failed
}

func newSigner(o Options) (*signer, error) {
	switch {
	case o.AutoDelegate:
		return newAutoSigner(o)
	case o.Delegate != nil:
		return newDelegateSigner(o.Issuer, o.Delegate, o.DelegateKey)
	}
	return newIssuerSigner(o.Issuer, o.Key)
}

// newIssuerSigner has two kinds of client to satisfy. Apache looks for the signer's certificate only in the
// response. Go's x/crypto/ocsp refuses a response that comes with the issuer's, unless that is self-signed.
func newIssuerSigner(issuer *x509.Certificate, key crypto.Signer) (*signer, error) {
	usual, err := ocspmsg.NewSigner(issuer, key, pki.SelfSigned(issuer))
	if err != nil {
		return nil, err
	}
	forApache, err := ocspmsg.NewSigner(issuer, key, true)
	return &signer{usual: usual, forApache: forApache}, err
}

// newDelegateSigner adds an intermediate to the delegate's certificate, since a client may have only the root.
func newDelegateSigner(issuer, delegate *x509.Certificate, key crypto.Signer) (*signer, error) {
	var intermediates []*x509.Certificate
	if !pki.SelfSigned(issuer) {
		intermediates = append(intermediates, issuer)
	}
	s, err := ocspmsg.NewSigner(delegate, key, true, intermediates...)
	return &signer{usual: s, forApache: s, delegate: delegate}, err
}

// newAutoSigner issues a delegate that lives long enough for its last response to have its full validity.
func newAutoSigner(o Options) (*signer, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	life := max(minDelegateLife, 4*o.Validity)
	delegate, err := IssueDelegate(o.Issuer, o.Key, key.Public(), life)
	if err != nil {
		return nil, fmt.Errorf("issue an OCSP signer: %w", err)
	}
	s, err := newDelegateSigner(o.Issuer, delegate, key)
	if err != nil {
		return nil, err
	}
	s.lastAttempt, s.replaceIn = wait.Now(), life/2
	o.Logger.Info("issued an OCSP signer", "serial", pki.Serial(delegate), "expires", delegate.NotAfter)
	return s, nil
}

// due also holds when the clock has been set back, since the delegate may then not be valid yet.
func (s *signer) due(now time.Time) bool {
	if s.replaceIn == 0 {
		return false
	}
	age := now.Sub(s.lastAttempt)
	return age >= s.replaceIn || age < -ocspmsg.Skew
}

func (s *signer) valid(now time.Time) bool {
	return s.delegate == nil || now.Before(s.delegate.NotAfter) && !now.Add(ocspmsg.Skew).Before(s.delegate.NotBefore)
}

// currentSigner returns nil if nothing can sign now. It returns both a signer and an error
// if a delegate could not be replaced, but is still valid.
func (a *Authority) currentSigner() (*signer, error) {
	s := a.signer.Load()
	if s.due(wait.Now()) {
		a.rotate(!s.valid(wait.Now()))
		s = a.signer.Load()
	}
	if !s.valid(wait.Now()) {
		return nil, cmp.Or(s.replaceErr, fmt.Errorf("the OCSP signer's certificate is valid from %s to %s: issue a new one, and restart",
			text.Time(s.delegate.NotBefore), text.Time(s.delegate.NotAfter)))
	}
	return s, s.replaceErr
}

// rotate replaces the authority's own delegate. The CA's key may be slow, so a caller waits for
// another's attempt only if it cannot go on without it.
func (a *Authority) rotate(mustWait bool) {
	if mustWait {
		a.rotating.Lock()
	} else if !a.rotating.TryLock() {
		return
	}
	defer a.rotating.Unlock()
	old := *a.signer.Load()
	if !old.due(wait.Now()) {
		return
	}
	next, err := newAutoSigner(a.o)
	if err != nil {
		old.lastAttempt, old.replaceIn, old.replaceErr = wait.Now(), delegateRetryPause, err
		next = &old
		a.complain(err)
	}
	a.signer.Store(next)
}

// SignerExpiry returns when clients will stop accepting the authority's OCSP responses unless a person acts.
// A delegate that the authority issues itself counts only while it cannot be replaced.
func (a *Authority) SignerExpiry() time.Time {
	s := a.signer.Load()
	if s.delegate == nil || a.o.AutoDelegate && s.replaceErr == nil {
		return a.o.Issuer.NotAfter
	}
	return wait.Earlier(s.delegate.NotAfter, a.o.Issuer.NotAfter)
}
