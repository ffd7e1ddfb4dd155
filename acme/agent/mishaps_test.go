package agent_test

import (
	"context"
	"crypto/x509"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const only = "a.test"

// withOne runs a test on a device that has got one 90-day certificate.
func withOne(t *testing.T, test func(*testing.T, *simulation)) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(t, map[string]plan{only: {life: 90 * day, stapleLife: 4 * day}})
		time.Sleep(time.Minute)
		test(t, s)
	})
}

// restart makes a change while the agent is stopped, and gives it a minute.
func (s *simulation) restart(change func(*agent.Certificate)) {
	s.stop()
	s.ca.change(func() { change(&s.options.Certificates[0]) })
	s.start()
	time.Sleep(time.Minute)
}

func (s *simulation) status() agent.CertificateStatus {
	synctest.Wait()
	return testpki.Must(s.agent.Status(s.t.Context())).Certificates[0]
}

func (s *simulation) path(name string) string { return filepath.Join(s.options.StateDir, name) }

// The fake CA itself fails the test at more than five certificates a week.
func TestCAThatIssuesUpToAFixedDay(t *testing.T) {
	withOne(t, func(t *testing.T, s *simulation) {
		end := time.Now().Add(100 * day)
		var expiring atomic.Bool
		s.restart(func(*agent.Certificate) {
			s.options.Notify = func(_ context.Context, e agent.Event) error {
				expiring.CompareAndSwap(false, e.Kind == agent.EventExpiring)
				return nil
			}
			s.ca.alter = func(_ *order, c *x509.Certificate) { c.NotAfter = wait.Earlier(c.NotAfter, end) }
		})
		time.Sleep(time.Until(end) - 9*day)
		h.Equal(t, "all is well nine days before", s.status().OK, false)
		h.Contains(t, s.status().Error, "all expire at")
		time.Sleep(6 * day)
		h.Equal(t, "told of the expiry three days before", expiring.Load(), true)
		time.Sleep(3*day - time.Minute)
		s.ca.change(func() { s.ca.alter = nil })
		h.Check(t, s.agent.Renew(t.Context(), only))
		h.Equal(t, "all is well after a longer one", s.status().OK, true)
	})
}

func TestCAThatHandsBackTheLiveOrder(t *testing.T) {
	for _, policy := range []acme.KeyPolicy{acme.NewKey, acme.ReuseKey, acme.KeyAhead} {
		withOne(t, func(t *testing.T, s *simulation) {
			s.restart(func(c *agent.Certificate) { c.KeyPolicy, s.ca.repeats = policy, true })
			before := s.status()
			h.Fails(t, s.agent.Renew(t.Context(), only), "installed already")
			h.Equal(t, "renewal time", s.status().RenewAt, before.RenewAt)
			h.Equal(t, "next key", s.status().NextKeyDigest, before.NextKeyDigest)
		})
	}
}

func TestCAThatRevokesEachNewCertificate(t *testing.T) {
	withOne(t, func(t *testing.T, s *simulation) {
		time.Sleep(8 * day)
		s.restart(func(*agent.Certificate) {
			s.ca.alter = func(o *order, _ *x509.Certificate) { o.revokedAt = time.Now() }
			s.ca.revokeAll()
		})
		time.Sleep(14 * day)
		h.Equal(t, "state", s.status().State, agent.Revoked)
		s.ca.change(func() {
			keys := map[string]bool{}
			for _, o := range s.ca.orders {
				keys[string(o.cert.RawSubjectPublicKeyInfo)] = true
			}
			h.Equal(t, "keys", len(keys), len(s.ca.orders))
			s.ca.alter = nil
		})
		time.Sleep(2 * day)
		h.Equal(t, "state once the CA has mended", s.status().State, agent.Valid)
	})
}

func TestMustStapleMovesOnToTheNextCA(t *testing.T) {
	withOne(t, func(t *testing.T, s *simulation) {
		s.restart(func(c *agent.Certificate) {
			c.MustStaple, s.options.CAs = true, append(s.options.CAs, acme.CA{Directory: caBase + "/dir/second"})
			s.net.Serve("limited.test", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTooManyRequests) }))
			s.ca.alter = func(_ *order, c *x509.Certificate) {
				if c.ExtraExtensions = append(c.ExtraExtensions, pki.MustStapleExtension()); len(s.ca.orders) == 2 {
					c.OCSPServer = []string{"http://limited.test"}
				}
			}
		})
		h.Equal(t, "CA", s.status().CA, caBase+"/dir/second")
		h.Equal(t, "all is well", s.status().OK, true)
	})
}

func TestReusedKeyOutlastsDamage(t *testing.T) {
	live := filepath.Join("live", only)
	for name, test := range map[string]struct {
		emptied []string
		kept    bool
	}{
		"the link":            {nil, true},
		"the chain":           {[]string{"fullchain.pem"}, true},
		"the key":             {[]string{"privkey.pem"}, false},
		"a revoked one's too": {[]string{"fullchain.pem", "revoked"}, false},
	} {
		withOne(t, func(t *testing.T, s *simulation) {
			key := s.status().KeyDigest
			s.restart(func(c *agent.Certificate) {
				if c.KeyPolicy = acme.ReuseKey; test.emptied == nil {
					h.Check(t, os.Remove(s.path(live)))
				}
				for _, file := range test.emptied {
					h.Write(t, filepath.Join(s.path(live), file), "")
				}
			})
			h.Check(t, s.agent.Renew(t.Context(), only))
			h.Equal(t, "kept the key after damage to "+name, s.status().KeyDigest == key, test.kept)
			h.Equal(t, "warned after damage to "+name, strings.Contains(s.log.String(), "TLSA"), !test.kept)
		})
	}
}

// slowPublisher takes half a minute for each token, and never manages the one with the value "0".
type slowPublisher struct{ noPublisher }

func (slowPublisher) Delete(ctx context.Context, tokens []state.Token) error {
	for _, token := range tokens {
		if err := wait.For(ctx, 30*time.Second); err != nil || token.Value == "0" {
			return errors.Join(err, errors.New("not deleted"))
		}
	}
	return nil
}

func TestSlowPublisherGetsRidOfItsTokens(t *testing.T) {
	withOne(t, func(t *testing.T, s *simulation) {
		withFiles := func(do func(*state.Certificate, *state.Progress)) {
			s.restart(func(c *agent.Certificate) {
				c.Publisher = slowPublisher{}
				dir := testpki.Must(state.Open(s.options.StateDir))
				defer dir.Close()
				files := testpki.Must(dir.Certificate(only))
				do(files, testpki.Must(files.Progress()))
			})
		}
		withFiles(func(files *state.Certificate, p *state.Progress) {
			for value := range strings.SplitSeq("0123456789", "") {
				p.Tokens = append(p.Tokens, state.Token{Value: value})
			}
			h.Check(t, files.SaveProgress(p))
		})
		time.Sleep(time.Hour)
		withFiles(func(_ *state.Certificate, p *state.Progress) { h.Equal(t, "tokens left", len(p.Tokens), 1) })
	})
}

func TestBackOffHoldsWhenItCannotBeStored(t *testing.T) {
	withOne(t, func(t *testing.T, s *simulation) {
		s.restart(func(c *agent.Certificate) {
			c.Name = "unwritable"
			h.Check(t, os.Symlink("nowhere", s.path("certificates/unwritable")))
		})
		before := s.net.Requests("ca.test")
		time.Sleep(time.Hour)
		h.Contains(t, s.log.String(), "step 6")
		h.Equal(t, "few requests in an hour", s.net.Requests("ca.test")-before < 20, true)
	})
}

func TestDamageAfterAFailedDeploymentMakesNoBusyLoop(t *testing.T) {
	for _, file := range []string{"live/" + only + "/fullchain.pem", "certificates/" + only + "/deployment.json"} {
		withOne(t, func(t *testing.T, s *simulation) {
			var looks atomic.Int32
			s.restart(func(c *agent.Certificate) {
				c.Deploy = []agent.Target{{Name: "x", Outputs: []agent.Output{{Content: "leaf", Path: s.path("format/below a file")}}}}
				s.options.Now = func() time.Time {
					looks.Add(1)
					return wait.Now()
				}
			})
			h.Equal(t, "deployment", s.status().Deploy, "pending")
			h.Write(t, s.path(file), "")
			looks.Store(0)
			time.Sleep(10 * time.Minute)
			h.Equal(t, "few looks at the clock after damage to "+file, looks.Load() < 3000, true)
		})
	}
}

func TestRetiredKeyIsNotBroughtBack(t *testing.T) {
	withOne(t, func(t *testing.T, s *simulation) {
		retired := s.status().KeyDigest
		h.Check(t, s.agent.Renew(t.Context(), only))
		s.restart(func(c *agent.Certificate) {
			c.KeyPolicy = acme.ReuseKey
			h.Write(t, s.path("live/"+only+"/privkey.pem"), "")
		})
		h.Check(t, s.agent.Renew(t.Context(), only))
		h.Equal(t, "the retired key is live", s.status().KeyDigest == retired, false)
	})
}

func TestKeyRevokedWhileItsFilesAreDamagedIsNotReused(t *testing.T) {
	withOne(t, func(t *testing.T, s *simulation) {
		s.restart(func(c *agent.Certificate) { c.KeyPolicy = acme.ReuseKey })
		key := s.status().KeyDigest
		h.Write(t, s.path("live/"+only+"/fullchain.pem"), "")
		s.ca.change(s.ca.revokeAll)
		time.Sleep(3 * day)
		h.Check(t, s.agent.Renew(t.Context(), only))
		h.Equal(t, "the revoked key is live", s.status().KeyDigest == key, false)
	})
}

func TestRevokedKeyIsNotTakenFromALeftover(t *testing.T) {
	// Each is what a crash may leave: just after the switch, and just before it.
	for leftover, policy := range map[string]acme.KeyPolicy{
		"next-key.pem":                   acme.NewKey,
		"generations/000002/privkey.pem": acme.ReuseKey,
	} {
		withOne(t, func(t *testing.T, s *simulation) {
			key, live := s.status().KeyDigest, s.path("live/"+only)
			s.restart(func(c *agent.Certificate) {
				c.KeyPolicy = policy
				h.Write(t, s.path("certificates/"+only+"/"+leftover), h.Read(t, live+"/privkey.pem"))
				h.Write(t, live+"/revoked", "")
				h.Write(t, live+"/privkey.pem", "")
			})
			h.Check(t, s.agent.Renew(t.Context(), only))
			h.Equal(t, "the revoked key is live, from "+leftover, s.status().KeyDigest == key, false)
		})
	}
}

func TestFixedDayAtOneCAMovesOnToTheNext(t *testing.T) {
	withOne(t, func(t *testing.T, s *simulation) {
		end := s.status().NotAfter
		s.restart(func(*agent.Certificate) {
			s.options.CAs = append(s.options.CAs, acme.CA{Directory: caBase + "/dir/second"})
			s.ca.alter = func(_ *order, c *x509.Certificate) {
				if len(s.ca.orders) == 2 {
					c.NotAfter = end
				}
			}
		})
		time.Sleep(time.Until(end) - 9*day)
		h.Equal(t, "CA", s.status().CA, caBase+"/dir/second")
	})
}
