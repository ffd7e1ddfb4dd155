package lab

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"io"
	"log"
	"math/big"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/core"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/authority"
)

// PebbleOptions configure the CA. The zero value is a CA without OCSP that never asks a client to wait.
type PebbleOptions struct {
	OCSP              bool
	Profiles          map[string]time.Duration // lifetimes; nil means "default", of 90 days
	RejectNonces      int                      // percent
	ReuseAuthz        bool
	RetryAfter        int               // seconds, on authorizations and orders
	EAB               map[string]string // required if set: base64url keys by id
	CommonName        bool              // certificates get one, as OpenVPN needs
	AlternateRoots    int
	HTTPPort, TLSPort int    // that it validates http-01 and tls-alpn-01 at
	Resolver          string // the DNS server that it validates through; empty means the lab's own
}

// Pebble is Let's Encrypt's test CA, in this process.
type Pebble struct {
	DB     *db.MemoryStore
	Issuer *x509.Certificate
	Roots  []*x509.Certificate

	issuerKey   crypto.Signer // these two only with OCSP
	revocations authority.Store
	handler     http.Handler
	mu          sync.Mutex
	replaced    chan struct{}
}

// Pebble's constructors read their settings from the environment.
var pebbleEnvironment sync.Mutex

func newPebble(o PebbleOptions, ocspURL string) (*Pebble, error) {
	quiet := log.New(io.Discard, "", 0)
	p := &Pebble{DB: db.NewMemoryStore(), replaced: make(chan struct{}, 1)}
	for id, key := range o.EAB {
		if err := p.DB.AddExternalAccountKeyByID(id, key); err != nil {
			return nil, err
		}
	}
	profiles := map[string]ca.Profile{}
	for name, life := range o.Profiles {
		profiles[name] = ca.Profile{Description: name, ValidityPeriod: uint64(life.Seconds())}
	}
	if len(profiles) == 0 {
		profiles["default"] = ca.Profile{Description: "default", PromoteCommonName: o.CommonName}
	}
	algorithm := "ecdsa"
	if o.OCSP {
		algorithm = "rsa" // Pebble hands out only RSA keys, and the responder needs the issuer's
	}
	issuing := ca.New(quiet, p.DB, ocspURL, algorithm, o.AlternateRoots, 1, profiles)
	p.Issuer = issuing.GetIntermediateCert(0).Cert
	for n := range issuing.GetNumberOfRootCerts() {
		p.Roots = append(p.Roots, issuing.GetRootCert(n).Cert)
	}
	if o.OCSP {
		p.issuerKey = issuing.GetIntermediateKey(0)
	}
	reuse := "0"
	if o.ReuseAuthz {
		reuse = "100"
	}
	pebbleEnvironment.Lock()
	defer pebbleEnvironment.Unlock()
	for name, value := range map[string]string{
		"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_VA_ALWAYS_VALID": "0",
		"PEBBLE_WFE_NONCEREJECT": strconv.Itoa(o.RejectNonces), "PEBBLE_AUTHZREUSE": reuse,
	} {
		if err := os.Setenv(name, value); err != nil {
			return nil, err
		}
	}
	front := wfe.New(log.New(replacementLog(p.replaced), "", 0), p.DB, va.New(quiet, o.HTTPPort, o.TLSPort, true, o.Resolver, p.DB), issuing,
		[]string{"pebble.test"}, true, len(o.EAB) > 0, o.RetryAfter, o.RetryAfter)
	p.handler = front.Handler()
	return p, nil
}

// ServeHTTP takes one request at a time: Pebble's handlers race with each other over an order's status.
func (p *Pebble) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := bounded.ReadAll(r.Body, 1<<20)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	p.mu.Lock()
	defer p.mu.Unlock()
	var order *core.Order
	if id, ok := strings.CutPrefix(r.URL.Path, "/finalize-order/"); ok {
		order = p.DB.GetOrderByID(id)
	}
	replacing := order != nil && order.Replaces != "" && !order.BeganProcessing
	p.handler.ServeHTTP(w, r)
	if r.URL.Path == "/revoke-cert" {
		p.publishRevocation(r.Context(), body)
	}
	if replacing && order.BeganProcessing {
		// Pebble marks the forerunner in the background, and its next new order reads the mark without a lock.
		select {
		case <-p.replaced:
		case <-time.After(10 * time.Second):
		}
	}
}

// replacementLog listens to Pebble's log for the end of a replacement.
type replacementLog chan struct{}

func (l replacementLog) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("marked as replaced")) {
		wait.Poke(l)
	}
	return len(line), nil
}

// publishRevocation tells the responder, if Pebble has granted the request. The reply has not gone out yet.
func (p *Pebble) publishRevocation(ctx context.Context, request []byte) {
	var jws, payload struct{ Payload, Certificate string }
	_ = json.Unmarshal(request, &jws)
	decoded, _ := base64.RawURLEncoding.DecodeString(jws.Payload)
	_ = json.Unmarshal(decoded, &payload)
	der, _ := base64.RawURLEncoding.DecodeString(payload.Certificate)
	if revoked := p.DB.GetRevokedCertificateByDER(der); revoked != nil {
		_ = p.publish(ctx, revoked) // whoever then asks the responder finds out
	}
}

func (p *Pebble) publish(ctx context.Context, r *core.RevokedCertificate) error {
	if p.revocations == nil {
		return nil
	}
	revocation := authority.Revocation{Serial: r.Certificate.Cert.SerialNumber, At: r.RevokedAt, Reason: int(*cmp.Or(r.Reason, new(uint)))}
	_, err := p.revocations.Add(ctx, authority.IssuerID(p.Issuer), revocation)
	return err
}

// Revoke revokes a certificate as the CA's staff would, without the device knowing.
func (p *Pebble) Revoke(ctx context.Context, serial *big.Int) error {
	r := &core.RevokedCertificate{Certificate: p.DB.GetCertificateBySerial(serial), RevokedAt: time.Now()}
	p.DB.RevokeCertificate(r)
	return p.publish(ctx, r)
}
