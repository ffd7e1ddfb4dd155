package lab

import (
	"bytes"
	"crypto/x509"
	"io"
	"log"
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
	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
)

// PebbleOptions configure the CA. The zero value is a CA without OCSP that never asks a client to wait.
type PebbleOptions struct {
	OCSP           bool
	Profiles       map[string]time.Duration // lifetimes; nil means "default", of 90 days
	RejectNonces   int                      // percent
	ReuseAuthz     bool
	RetryAfter     int               // seconds, on authorizations and orders
	EAB            map[string]string // required if set: base64url keys by id
	AlternateRoots int
	Resolver       string // the DNS server that it validates through; empty means the lab's own
}

// Pebble is Let's Encrypt's test CA, in this process.
type Pebble struct {
	DB     *db.MemoryStore
	Issuer *x509.Certificate
	Roots  []*x509.Certificate

	signer   *testpki.Identity // only with OCSP
	handler  http.Handler
	mu       sync.Mutex
	replaced chan struct{}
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
		profiles["default"] = ca.Profile{Description: "default"}
	}
	algorithm := "ecdsa"
	if o.OCSP {
		algorithm = "rsa" // Pebble hands out only RSA keys, and the responder needs the issuer's
	}
	authority := ca.New(quiet, p.DB, ocspURL, algorithm, o.AlternateRoots, 1, profiles)
	p.Issuer = authority.GetIntermediateCert(0).Cert
	for n := range authority.GetNumberOfRootCerts() {
		p.Roots = append(p.Roots, authority.GetRootCert(n).Cert)
	}
	if o.OCSP {
		p.signer = &testpki.Identity{Cert: p.Issuer, Key: authority.GetIntermediateKey(0)}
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
	front := wfe.New(log.New(replacementLog(p.replaced), "", 0), p.DB, va.New(quiet, 0, 0, true, o.Resolver, p.DB), authority,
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

// Respond signs the OCSP response for a serial, from Pebble's own record of it.
func (p *Pebble) Respond(req *ocsp.Request, life time.Duration) []byte {
	now := time.Now()
	r := ocsp.Response{SerialNumber: req.SerialNumber, IssuerHash: req.HashAlgorithm, ThisUpdate: now, NextUpdate: now.Add(life)}
	if revoked := p.DB.GetRevokedCertificateBySerial(req.SerialNumber); revoked != nil {
		r.Status, r.RevokedAt = ocsp.Revoked, revoked.RevokedAt
	} else if p.DB.GetCertificateBySerial(req.SerialNumber) == nil {
		r.Status = ocsp.Unknown
	}
	return p.signer.Respond(p.Issuer, r)
}
