package agent_test

import (
	"cmp"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

const (
	day    = 24 * time.Hour
	caBase = "https://ca.test"
)

// plan is how the CA treats a domain.
type plan struct {
	life, stapleLife time.Duration // without the latter, it has a CRL
	ari              bool
}

// fakeCA is a CA for fake time, on which Pebble cannot run. It holds its clients to Let's Encrypt's limits.
type fakeCA struct {
	t      *testing.T
	issuer *testpki.Identity
	plans  map[string]plan

	mu           sync.Mutex
	orders       []*order
	limitedUntil time.Time
	told         map[string]bool                 // domains whose client has heard of limitedUntil
	failing      bool                            // validations do
	alter        func(*order, *x509.Certificate) // each new certificate
	repeats      bool                            // it answers a new order with the last one
	failed       map[string][]time.Time
}

type order struct {
	domain, status    string
	replaces          bool
	issued, revokedAt time.Time
	cert              *x509.Certificate
}

type request struct {
	Identifiers   []struct{ Value string }
	Replaces, CSR string
}

func decode(s string) []byte { return testpki.Must(base64.RawURLEncoding.DecodeString(s)) }

func (c *fakeCA) change(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
}

func (c *fakeCA) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var jws struct{ Payload string }
	var req request
	_ = json.NewDecoder(r.Body).Decode(&jws)
	_ = json.Unmarshal(decode(jws.Payload), &req)
	w.Header().Set("Date", time.Now().UTC().Format(http.TimeFormat))
	w.Header().Set("Replay-Nonce", "nonce")
	kind, id, _ := strings.Cut(r.URL.Path[1:], "/")
	n, _ := strconv.Atoi(id)
	switch kind {
	case "dir":
		fmt.Fprintf(w, `{"newNonce":"%s/nonce","newAccount":"%[1]s/account","newOrder":"%[1]s/new","renewalInfo":"%[1]s/ari"}`, caBase)
	case "account":
		w.Header().Set("Location", caBase+"/account/1")
		fmt.Fprint(w, `{"status":"valid"}`)
	case "new":
		c.newOrder(w, req)
	case "finalize":
		c.finalize(c.orders[n], req)
		fallthrough
	case "order":
		c.writeOrder(w, n)
	case "challenge":
		c.validate(c.orders[n])
		fmt.Fprint(w, `{"type":"dns-01","status":"processing"}`)
	case "authz":
		o := c.orders[n]
		fmt.Fprintf(w, `{"status":%q,"identifier":{"type":"dns","value":%q},"challenges":[{"type":"dns-01","status":%[1]q,"token":"token%[3]d","url":"%[4]s/challenge/%[3]d"}]}`,
			strings.Replace(o.status, "ready", "valid", 1), o.domain, n, caBase)
	case "cert":
		_, _ = w.Write(pki.EncodeCertificates(c.orders[n].cert, c.issuer.Cert))
	case "ari":
		_, serial, _ := strings.Cut(id, ".")
		c.advise(w, c.bySerial(new(big.Int).SetBytes(decode(serial))))
	}
}

func (c *fakeCA) newOrder(w http.ResponseWriter, req request) {
	domain := req.Identifiers[0].Value
	if left := time.Until(c.limitedUntil); left > 0 {
		if c.told[domain] {
			c.t.Errorf("%s: %s orders %s before the time that it was told", time.Now(), domain, left)
		}
		c.told[domain] = true
		w.Header().Set("Retry-After", fmt.Sprint(int(left.Seconds())+1))
		http.Error(w, `{"type":"urn:ietf:params:acme:error:rateLimited"}`, http.StatusTooManyRequests)
		return
	}
	if !c.repeats {
		c.orders = append(c.orders, &order{domain: domain, status: "pending", replaces: req.Replaces != ""})
	}
	w.Header().Set("Location", fmt.Sprint(caBase, "/order/", len(c.orders)-1))
	c.writeOrder(w, len(c.orders)-1)
}

func (c *fakeCA) writeOrder(w http.ResponseWriter, n int) {
	fmt.Fprintf(w, `{"status":%q,"identifiers":[{"type":"dns","value":%q}],"authorizations":["%s/authz/%d"],"finalize":"%[3]s/finalize/%[4]d","certificate":"%[3]s/cert/%[4]d"}`,
		c.orders[n].status, c.orders[n].domain, caBase, n)
}

func (c *fakeCA) validate(o *order) {
	if o.status = "ready"; !c.failing {
		return
	}
	o.status = "invalid"
	recent := slices.DeleteFunc(append(c.failed[o.domain], time.Now()), func(at time.Time) bool { return time.Since(at) > time.Hour })
	if c.failed[o.domain] = recent; len(recent) >= 5 {
		c.t.Errorf("%s: %s has used up its five failed validations an hour", time.Now(), o.domain)
	}
}

func (c *fakeCA) finalize(o *order, req request) {
	p := c.plans[o.domain]
	o.status, o.issued = "valid", time.Now()
	o.cert = c.issuer.Certify(o.domain, testpki.Must(x509.ParseCertificateRequest(decode(req.CSR))).PublicKey, func(cert *x509.Certificate) {
		if cert.NotAfter, cert.IPAddresses = cert.NotBefore.Add(p.life), nil; p.stapleLife > 0 {
			cert.OCSPServer = []string{"http://ocsp.test"}
		} else {
			cert.CRLDistributionPoints = []string{"http://crl.test/1"}
		}
		if c.alter != nil {
			c.alter(o, cert)
		}
	})
	if c.issuedSince(o.domain, time.Now().Add(-7*day)) > 5 {
		c.t.Errorf("%s: more than five certificates a week for %s", time.Now(), o.domain)
	}
}

func (c *fakeCA) issuedSince(domain string, since time.Time) (n int) {
	for _, o := range c.orders {
		if o.domain == domain && o.issued.After(since) {
			n++
		}
	}
	return n
}

func (c *fakeCA) bySerial(serial *big.Int) *order {
	return c.orders[slices.IndexFunc(c.orders, func(o *order) bool { return o.cert != nil && o.cert.SerialNumber.Cmp(serial) == 0 })]
}

func (c *fakeCA) advise(w http.ResponseWriter, o *order) {
	p := c.plans[o.domain]
	if !p.ari {
		http.Error(w, `{"type":"urn:ietf:params:acme:error:malformed"}`, http.StatusNotFound)
		return
	}
	start := o.cert.NotAfter.Add(-max(p.life/3, min(p.life/2, 5*day)))
	start = cmp.Or(o.revokedAt, start)
	w.Header().Set("Retry-After", "21600")
	fmt.Fprintf(w, `{"suggestedWindow":{"start":%q,"end":%q}}`, start.Format(time.RFC3339), start.Add(time.Hour).Format(time.RFC3339))
}

func (c *fakeCA) revokeAll() {
	for _, o := range c.orders {
		if o.cert != nil && time.Now().Before(o.cert.NotAfter) {
			o.revokedAt = cmp.Or(o.revokedAt, time.Now())
		}
	}
}

func (c *fakeCA) respond(_ http.Header, req *ocsp.Request) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	o := c.bySerial(req.SerialNumber)
	r := ocsp.Response{SerialNumber: req.SerialNumber, ThisUpdate: time.Now(), NextUpdate: time.Now().Add(c.plans[o.domain].stapleLife)}
	if !o.revokedAt.IsZero() {
		r.Status, r.RevokedAt = ocsp.Revoked, o.revokedAt
	}
	return c.issuer.Respond(c.issuer.Cert, r)
}

func (c *fakeCA) serveCRL(w http.ResponseWriter, _ *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	list := x509.RevocationList{Number: big.NewInt(time.Now().Unix()), NextUpdate: time.Now().Add(9 * day)}
	for _, o := range c.orders {
		if !o.revokedAt.IsZero() {
			list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, testpki.Listing(0, o.cert)...)
		}
	}
	_, _ = w.Write(c.issuer.CRL(list))
}
