package agent_test

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

type noPublisher struct{}

func (noPublisher) Publish(context.Context, []state.Token) error { return nil }
func (noPublisher) Delete(context.Context, []state.Token) error  { return nil }
func (noPublisher) Advise(state.Token) string                    { return "" }

// simulation is a device and its CA on fake time, which is the true time.
type simulation struct {
	t       *testing.T
	ca      *fakeCA
	net     h.Network
	options agent.Options
	agent   *agent.Agent
	stop    func()
	log     h.Buffer
	skew    atomic.Int64 // of the device's clock

	silentFrom, silentUntil time.Time // the responder's latest outage
}

func simulate(t *testing.T, plans map[string]plan) *simulation {
	t.Helper()
	s := &simulation{t: t, ca: &fakeCA{t: t, issuer: testpki.NewRoot("Fake CA"), plans: plans, failed: map[string][]time.Time{}}}
	s.options = agent.Options{
		StateDir: t.TempDir(), CAs: []acme.CA{{Directory: caBase + "/dir", AcceptTerms: true}}, CATransport: &s.net,
		Now:    func() time.Time { return wait.Now().Add(time.Duration(s.skew.Load())) },
		Logger: slog.New(slog.NewTextHandler(&s.log, nil)),
	}
	s.options.Staples.Transport, s.options.CRLs.Transport = &s.net, &s.net
	for domain := range plans {
		s.options.Certificates = append(s.options.Certificates, agent.Certificate{Name: domain, Domains: []string{domain}, Publisher: noPublisher{}})
	}
	s.allUp()
	s.start()
	t.Cleanup(func() {
		if s.stop(); t.Failed() {
			log := s.log.String()
			t.Log(log[max(0, len(log)-4000):])
		}
	})
	return s
}

func (s *simulation) allUp() {
	s.net.Serve("ca.test", s.ca)
	s.net.Serve("ocsp.test", testpki.Responder(s.ca.respond))
	s.net.Serve("crl.test", http.HandlerFunc(s.ca.serveCRL))
	s.ca.change(func() { s.ca.failing = false })
}

func (s *simulation) start() {
	s.agent = testpki.Must(agent.New(s.options))
	stop := wait.Spawn(s.agent.Run)
	s.stop = func() {
		stop()
		h.Check(s.t, s.agent.Close())
	}
}

// pass lets time pass, and looks at what clients get on the way.
func (s *simulation) pass(d time.Duration) {
	s.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); {
		time.Sleep(20 * time.Minute)
		synctest.Wait()
		for domain, p := range s.ca.plans {
			s.look(domain, p)
		}
		if s.t.Failed() {
			s.t.FailNow()
		}
	}
}

func (s *simulation) look(domain string, p plan) {
	now := time.Now()
	cert, err := s.agent.TLSConfig(domain).GetCertificate(new(tls.ClientHelloInfo))
	h.Check(s.t, err)
	if now.After(cert.Leaf.NotAfter) {
		s.t.Errorf("%s: %s has expired", now, domain)
	}
	var o order
	s.ca.change(func() { o = *s.ca.bySerial(cert.Leaf.SerialNumber) })
	revokedAt := o.revokedAt
	// A CRL is fetched every six hours, and a staple five eighths of the way through its life at the latest.
	if limit := max(6*time.Hour, p.stapleLife*5/8) + time.Hour; !revokedAt.IsZero() && now.Sub(revokedAt) > limit {
		s.t.Errorf("%s: %s has been revoked since %s", now, domain, revokedAt)
	}
	file, _ := os.ReadFile(filepath.Join(s.options.StateDir, "live", domain, "ocsp.der"))
	switch {
	case string(file) != string(cert.OCSPStaple):
		s.t.Errorf("%s: the staple file of %s is not what is served", now, domain)
	case cert.OCSPStaple != nil:
		if r, err := ocsp.ParseResponseForCert(cert.OCSPStaple, cert.Leaf, nil); err != nil || r.Status != ocsp.Good || now.After(r.NextUpdate) {
			s.t.Errorf("%s: %s has a staple that is expired or wrong: %v", now, domain, err)
		}
	case now.Before(s.silentUntil.Add(time.Hour)) && (o.issued.After(s.silentFrom) || now.Sub(s.silentFrom) > p.stapleLife*3/8):
		// No staple can be had for a certificate that is newer than the outage, and an older one's runs out.
	case p.stapleLife > 0:
		s.t.Errorf("%s: %s has no staple", now, domain)
	}
}

func (s *simulation) outage(host string, handler http.Handler, d time.Duration) {
	before := s.net.Requests(host)
	if host == "ocsp.test" {
		s.silentFrom, s.silentUntil = time.Now(), time.Now().Add(d)
	}
	s.net.Serve(host, handler)
	s.pass(d)
	s.allUp()
	if n := s.net.Requests(host) - before; n > int(d/time.Minute) {
		s.t.Errorf("%d requests to %s in an outage of %s", n, host, d)
	}
}

func (s *simulation) wrongClock(by, lasting time.Duration) {
	s.skew.Store(int64(by))
	s.pass(lasting)
	s.skew.Store(0)
}

// troubles are each short enough for a six-day certificate to live through.
func (s *simulation) troubles() map[string]func() {
	return map[string]func(){
		"the CA is down":           func() { s.outage("ca.test", nil, 2*day+12*time.Hour) },
		"the CA hangs":             func() { s.outage("ca.test", http.HandlerFunc(h.Hang), 2*day) },
		"the responder is down":    func() { s.outage("ocsp.test", nil, day) },
		"the CRL cannot be had":    func() { s.outage("crl.test", nil, 3*day) },
		"the clock jumps ahead":    func() { s.wrongClock(400*day, 4*day) },
		"the clock jumps back":     func() { s.wrongClock(-30*day, 7*day) },
		"the clock is a bit ahead": func() { s.wrongClock(2*day, 4*day) },
		"the clock is a bit back":  func() { s.wrongClock(-2*day, 4*day) },
		"all is revoked":           func() { s.ca.change(s.ca.revokeAll); s.pass(3 * day) },
		"the responder stays down": func() { s.outage("ocsp.test", nil, 5*day) },
		"the CA limits the rate": func() {
			s.ca.change(func() { s.ca.limitedUntil, s.ca.told = time.Now().Add(day), map[string]bool{} })
			s.pass(day)
		},
		"validations fail": func() {
			s.ca.change(func() { s.ca.failing = true })
			s.pass(2 * day)
			s.allUp()
		},
		"the device restarts hourly": func() {
			for range 24 {
				s.stop()
				s.start()
				s.pass(time.Hour)
			}
		},
	}
}

// With -long it is a year, in which each trouble comes several times. Otherwise each comes once.
func TestSimulatedYear(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, start, random := simulate(t, map[string]plan{
			"short.test":   {life: 160 * time.Hour, stapleLife: 4 * day, ari: true},
			"crl.test":     {life: 90 * day, ari: true},
			"stapled.test": {life: 90 * day, stapleLife: 4 * day},
		}), time.Now(), rand.New(rand.NewPCG(1, 2))
		troubles := s.troubles()
		for time.Since(start) < time.Duration(h.Size(1, 365))*day {
			for _, name := range slices.Sorted(maps.Keys(troubles)) {
				s.pass(12*time.Hour + time.Duration(random.Int64N(int64(h.Size(1, 3))*int64(day))))
				t.Log(time.Now().Format(time.DateTime), name)
				troubles[name]()
			}
		}
		s.pass(day)
		h.Equal(t, "nobody needs to act", testpki.Must(s.agent.Status(t.Context())).OK, true)
		s.ca.change(func() {
			rounds := int(time.Since(start)/(50*day)) + 1
			for domain, p := range s.ca.plans {
				n := s.ca.issuedSince(domain, time.Time{})
				t.Logf("%s: %d certificates in %d days", domain, n, time.Since(start)/day)
				h.Equal(t, "no needless certificates for "+domain, n <= int(2*time.Since(start)/(p.life-2*time.Hour))+1+rounds, true)
			}
		})
	})
}

// The agent learns the true time from the CA a moment after each jump, which its parts may see or miss.
func TestClockJumpsAgainAndAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(t, map[string]plan{"a.test": {life: 90 * day, stapleLife: 4 * day, ari: true}, "b.test": {life: 90 * day, stapleLife: 4 * day, ari: true}})
		for range h.Size(50, 500) {
			s.pass(time.Minute)
			s.skew.Add(int64(100 * day))
		}
		s.ca.change(func() { h.Equal(t, "orders", len(s.ca.orders), 2) })
	})
}
