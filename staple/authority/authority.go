// Package authority signs OCSP responses and CRLs for a private CA.
//
// A Store tells it what has been revoked. Like a CRL, it calls any other serial good, unless
// Options.OnlyIssued is set: it then calls good only what the CA is known to have issued.
package authority

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math/big"
	"net/http"
	"sync"
	"sync/atomic"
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
)

// Options configure an Authority. It needs Key, or a delegate, or both.
type Options struct {
	Name   string // optional: Handler serves the CRL at /crl/Name
	Issuer *x509.Certificate
	Key    crypto.Signer // the CA's own; without it there is no CRL

	Delegate    *x509.Certificate // if set, it signs the OCSP responses
	DelegateKey crypto.Signer
	// AutoDelegate has OCSP responses signed by a short-lived P-256 delegate, which the authority issues
	// with Key, keeps in memory, and replaces halfway through its life.
	AutoDelegate bool

	Store Store
	// Index is the path of an OpenSSL or easy-rsa index.txt to follow: whatever it lists is copied into Store,
	// which must be an Inventory. While it cannot be read, nothing is called good and there is no CRL.
	Index string
	// OnlyIssued makes a serial "unknown" unless it is revoked or in Store, which must be an Inventory.
	OnlyIssued bool

	Validity    time.Duration // of an OCSP response; 0 means 10 minutes
	CRLValidity time.Duration // 0 means 7 days
	Logger      *slog.Logger  // nil discards
}

// Authority is an OCSP responder at / and a CRL at /crl. It is safe for concurrent use.
type Authority struct {
	o           Options
	issuer      string
	ids         map[crypto.Hash]ocspmsg.CertID
	inventory   Inventory               // nil if the store is none
	knownSerial atomic.Pointer[big.Int] // one that the inventory was seen to have
	index       *follower
	complaints  rate.Sometimes

	signer   atomic.Pointer[signer]
	rotating sync.Mutex

	responses memo[responseKey, *ocsphttp.Response]

	signingCRL wait.Mutex
	crl        *signedCRL
}

// New checks the keys and certificates, and signs once to see that it can.
func New(o Options) (*Authority, error) {
	o.Validity = cmp.Or(o.Validity, defaultValidity)
	o.CRLValidity = cmp.Or(o.CRLValidity, defaultCRLValidity)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if err := o.Check(); err != nil {
		return nil, err
	}
	a := &Authority{
		o:          o,
		issuer:     IssuerID(o.Issuer),
		ids:        map[crypto.Hash]ocspmsg.CertID{},
		index:      newFollower(o),
		complaints: rate.Sometimes{Interval: 10 * time.Second},
		signingCRL: wait.NewMutex(),
	}
	a.inventory, _ = o.Store.(Inventory)
	if a.inventory == nil && (o.Index != "" || o.OnlyIssued) {
		return nil, errNoInventory
	}
	for _, hash := range []crypto.Hash{crypto.SHA1, crypto.SHA256, crypto.SHA384, crypto.SHA512} {
		a.ids[hash] = ocspmsg.NewCertID(hash, o.Issuer, big.NewInt(1))
	}
	first, err := newSigner(o)
	if err != nil {
		return nil, err
	}
	a.signer.Store(first)
	if _, err := a.sign(ocspmsg.Request{ID: a.ids[crypto.SHA1]}, responseKey{status: ocsp.Unknown}); err != nil {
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
	case o.AutoDelegate:
		return errors.New("an authority takes a given delegate or issues its own, not both")
	case o.DelegateKey == nil || !pki.SameKey(o.DelegateKey.Public(), o.Delegate.PublicKey):
		return errors.New("the OCSP signer's key is not that of its certificate")
	}
	return ocspmsg.CheckDelegate(o.Delegate, o.Issuer, time.Now())
}

// Refresh reads the index if it has changed, and replaces the authority's own delegate if that is due.
// It returns whatever keeps the authority from answering, or soon will.
//
// Requests do the same work on demand. Call Refresh about once a second to learn of trouble early, to pass
// the index on to other processes that share the store, and to mend a store that was restored from a backup.
func (a *Authority) Refresh(ctx context.Context) error {
	_, signerErr := a.currentSigner()
	return errors.Join(signerErr, a.index.refresh(ctx), a.checkStore(ctx))
}

func (a *Authority) checkStore(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if _, err := a.o.Store.Edition(ctx, a.issuer, time.Time{}); err != nil {
		return fmt.Errorf("read the store: %w", err)
	}
	return a.checkInventory(ctx)
}

// ServeHTTP must be at the root of a server: an http.ServeMux would rewrite the slashes in base64.
func (a *Authority) ServeHTTP(w http.ResponseWriter, r *http.Request) { group{a}.ServeHTTP(w, r) }

func (a *Authority) complain(err error) {
	a.complaints.Do(func() { a.o.Logger.Error("the authority could not answer", "error", err) })
}
