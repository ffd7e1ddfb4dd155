package e2e

import (
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/text"
)

const day = 24 * time.Hour

func window(from, to time.Duration) string {
	return fmt.Sprintf(`{"suggestedWindow":{"start":%q,"end":%q}}`, text.Time(time.Now().Add(from)), text.Time(time.Now().Add(to)))
}

func lifetime(d time.Duration) map[string]time.Duration {
	return map[string]time.Duration{"default": d}
}

func (w *world) revokeAtCA(leaf *x509.Certificate) {
	h.Check(w.t, w.Pebble().Revoke(w.t.Context(), leaf.SerialNumber))
}

func expectNewKey(t *testing.T, old, next *x509.Certificate) {
	t.Helper()
	if pki.SameKey(old.PublicKey, next.PublicKey) {
		t.Fatal("the key has not changed")
	}
}

func TestRenewalByARI(t *testing.T) {
	t.Parallel()
	for name, refusal := range map[string]fault{
		"accepted": nil, "alreadyReplaced": problem(409, "alreadyReplaced"), "conflict": problem(409, "conflict"),
		"malformed": problem(400, "malformed"), "serverInternal": problem(500, "serverInternal"),
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, lab.PebbleOptions{})
			w.once(0)
			old := w.live("web")
			h.Check(t, w.Pebble().DB.SetARIResponse(old.SerialNumber, window(-2*time.Hour, -time.Hour)))
			w.ca.inject(newOrderPath, func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
				if refusal != nil && strings.Contains(payload(r), `"replaces"`) {
					refusal(rw, r, next)
				} else {
					next.ServeHTTP(rw, r)
				}
			})
			w.once(0, "the CA's renewal window")
			expectNewKey(t, old, w.live("web"))
			w.expectIssued(2, 2)
			h.Equal(t, "replaces", strings.Contains(w.ca.accepted(newOrderPath)[1], `"replaces"`), refusal == nil)
		})
	}
}

func TestBadARIIsNoReasonToRenew(t *testing.T) {
	t.Parallel()
	for name, f := range map[string]fault{
		"404": problem(404, "malformed"), "empty": answer(200, "{}"), "null": answer(200, "null"),
		"backwards": answer(200, window(-time.Hour, -2*time.Hour)),
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, lab.PebbleOptions{})
			w.ca.inject(ariPath, f)
			w.once(0)
			w.once(0, "no renewal information")
			w.expectIssued(1, 1)
			h.Equal(t, "reason", w.status().Certificates[0].RenewReason, "a third of its life is left")
		})
	}
}

func TestShortLivedCertificatesDoNotLoop(t *testing.T) {
	t.Parallel()
	for _, life := range []time.Duration{10 * time.Minute, 6 * day} {
		w := newWorld(t, lab.PebbleOptions{Profiles: lifetime(life)})
		for range 3 {
			w.once(0)
		}
		w.expectIssued(1, 1)
		h.Equal(t, "questions about renewal", w.ca.count(ariPath), 1)
		c := w.status().Certificates[0]
		if age := c.RenewAt.Sub(c.NotBefore); age < life*3/10 || age > life*9/10 {
			t.Fatalf("a certificate of %s is renewed after %s", life, age)
		}
	}
}

func TestCAThatAlwaysSaysRenewNow(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.ca.inject(ariPath, answer(200, window(-2*time.Hour, -time.Hour)))
	for range 5 {
		w.once(0)
	}
	w.expectIssued(2, 2)
}

func TestDaemonRenewsWithoutARI(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{Profiles: lifetime(6 * time.Second)})
	w.ca.inject(directoryPath, hide("renewalInfo"))
	w.configure(certificate("web", ownNames, `reload = ["sh", "-c", "echo $CERTLOOP_SERIAL >> reloads"]`))
	daemon := w.certloop("run")
	second := w.awaitNew("web", w.awaitNew("web", nil))
	h.Until(t, "the reload", func() bool {
		reloads, _ := os.ReadFile(w.path("reloads"))
		return strings.Contains(string(reloads), pki.Serial(second))
	})
	daemon.Signal(syscall.SIGTERM)
	daemon.Expect(0, "half of its life is left")
}

func TestRetryAfterIsObeyedWhilePolling(t *testing.T) {
	t.Parallel()
	for name, spell := range map[string]func(http.Header){
		"seconds": func(header http.Header) { header.Set("Retry-After", "1") },
		"date": func(header http.Header) {
			now := time.Now().UTC()
			header.Set("Date", now.Format(http.TimeFormat))
			header.Set("Retry-After", now.Add(time.Second).Format(http.TimeFormat))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, lab.PebbleOptions{})
			w.configure(certificate("web", `"{installation}"`))
			var mu sync.Mutex
			var asked time.Time
			w.ca.inject("/", func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
				mu.Lock()
				defer mu.Unlock()
				if time.Since(asked) < time.Second {
					t.Errorf("%s came too soon", r.URL.Path)
				}
				if strings.HasPrefix(r.URL.Path, challengePath) || strings.HasPrefix(r.URL.Path, finalizePath) {
					asked = time.Now()
					spell(rw.Header())
				}
				next.ServeHTTP(rw, r)
			})
			w.once(0)
		})
	}
}

func TestRateLimitHoldsEvenRenew(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.ca.inject(newOrderPath, problem(429, "rateLimited", "Retry-After", time.Now().Add(3*time.Hour).UTC().Format(http.TimeFormat)))
	w.once(1, "rateLimited")
	w.ca.inject(newOrderPath, nil)
	w.once(1, "the CA asked to wait until")
	w.certloop("renew", "web").Expect(1, "the CA asked to wait until")
	w.expectIssued(0, 0)
}

func TestCommandsReachTheDaemon(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	// The path is too long for a socket address, and one certificate hangs throughout.
	deep := strings.Repeat("d", 120)
	h.Check(t, os.Mkdir(w.path(deep), 0o755))
	h.Check(t, os.Symlink(deep, w.path("state")))
	w.configure(certificate("stuck", `"stuck.{installation}"`), certificate("web", ownNames), certificate("fine", `"fine.{installation}"`))
	h.Write(t, w.config, strings.Replace(string(h.Read(t, w.config)), `"state"`, `"`+deep+`"`, 1))
	w.ca.inject(newOrderPath, func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(payload(r), "stuck.") {
			hang(rw, r, next)
		} else {
			next.ServeHTTP(rw, r)
		}
	})
	daemon := w.certloop("run")
	first := w.awaitNew("web", nil)
	w.awaitNew("fine", nil)
	w.certloop("run").Expect(1, "another certloop process")
	w.certloop("status").Expect(1, "stuck", "missing", "web", "valid")

	renewed := w.certloop("renew", "web").Expect(0)
	second := w.live("web")
	h.Contains(t, renewed.Stdout.String(), pki.Serial(second))
	expectNewKey(t, first, second)

	w.certloop("revoke", "web", "--reason", "superseded").Expect(0, "revoked and replaced")
	h.Equal(t, "reason", *w.Pebble().DB.GetRevokedCertificateBySerial(second.SerialNumber).Reason, 4)
	expectNewKey(t, second, w.live("web"))
	w.expectIssued(4, 4)
	daemon.Signal(syscall.SIGINT)
	daemon.Expect(0)
}

func TestRevokeWhenNoReplacementCanBeHad(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.configure(certificate("web", ownNames), certificate("old", `"old.{installation}"`))
	w.once(0)
	w.ca.inject(newOrderPath, problem(500, "serverInternal"))
	w.certloop("revoke", "web").Expect(1, "revoked, but its replacement is not in place")
	h.Equal(t, "state", w.status().Certificates[0].State, "revoked")
	h.Equal(t, `a "good" staple on a revoked certificate`, exists(w.livePath("web", "ocsp.der")), false)

	w.ca.inject(newOrderPath, nil)
	w.configure(certificate("web", ownNames))
	w.certloop("revoke", "web").Expect(0)
	h.Check(t, os.RemoveAll(w.path("state", "accounts")))
	w.certloop("revoke", "old").Expect(0, "old: revoked\n")
	h.Equal(t, "revoked by its own key", w.Pebble().DB.GetRevokedCertificateBySerial(w.live("old").SerialNumber) != nil, true)
	w.expectIssued(3, 3)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestStapleThroughRefreshOutageAndRevocation(t *testing.T) {
	t.Parallel()
	w := newWorldWith(t, lab.Options{Pebble: lab.PebbleOptions{OCSP: true}, StapleLife: 4 * time.Second})
	w.ca.inject(directoryPath, hide("renewalInfo"))
	w.certloop("run")
	leaf, file := w.awaitNew("web", nil), w.livePath("web", "ocsp.der")
	first := string(h.Read(t, file))
	var current []byte
	h.Until(t, "a refresh", func() bool {
		current, _ = os.ReadFile(file)
		return current != nil && string(current) != first
	})

	w.ocsp.inject("/", answer(200, string(ocsp.TryLaterErrorResponse)))
	staple, err := ocsp.ParseResponseForCert(current, leaf, w.Pebble().Issuer)
	h.Check(t, err)
	h.Until(t, "the withdrawal", func() bool { return !exists(file) })
	if time.Now().Before(staple.NextUpdate) {
		t.Fatal("the staple was withdrawn while it was valid")
	}
	h.Equal(t, "staple", w.status().Certificates[0].Staple, "missing")

	w.revokeAtCA(leaf)
	w.ocsp.inject("/", nil)
	expectNewKey(t, leaf, w.awaitNew("web", leaf))
	w.expectIssued(2, 2)
}

func TestOnceSeesARevocation(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.once(0)
	for range 3 {
		leaf := w.live("web")
		w.revokeAtCA(leaf)
		w.once(0, "it is revoked")
		expectNewKey(t, leaf, w.live("web"))
	}
	w.revokeAtCA(w.live("web"))
	w.once(1, "it is revoked, and so were the last few")
	w.expectIssued(4, 4)
}

func TestDeadResponderDoesNotBlock(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.ocsp.inject("/", hang)
	w.once(0, "going live without a staple")
	h.Equal(t, "a staple", exists(w.livePath("web", "ocsp.der")), false)
	w.ocsp.inject("/", nil)
	w.once(0)
	before := snapshot(t, w.livePath("web", ""))
	h.Equal(t, "a staple", before["ocsp.der"] != "", true)
	w.ocsp.inject("/", answer(200, "<html>"))
	w.once(0, "could not refresh the staple")
	expectUnchanged(t, w.livePath("web", ""), before)
}

func TestCertificateRevokedBeforeItGoesLive(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.once(0)
	before := snapshot(t, w.livePath("web", ""))
	var downloads atomic.Int32
	w.ca.inject(certPath, rewrite(func(chain []byte) []byte {
		downloads.Add(1)
		w.revokeAtCA(testpki.Must(pki.ParseCertificates(chain))[0])
		return chain
	}))
	w.certloop("renew", "web").Expect(1, "revoked already")
	h.Equal(t, "tries", downloads.Load(), 2)
	expectUnchanged(t, w.livePath("web", ""), before)
}

func TestCommandsWaitForTheDaemonToReload(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames))
	w.certloop("run").AwaitOutput("installed the certificate")
	w.configure(certificate("web", `"other.{installation}"`))
	w.certloop("renew", "web").Expect(1, "reload it first")
	w.configure(certificate("other", ownNames))
	w.certloop("revoke", "web").Expect(1, "reload it first")
	w.expectIssued(1, 1)
}

func TestKeyCompromiseTakesAllWithThatKeyDespiteDamage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames, `key_policy = "reuse"`))
	w.once(0)
	first := w.live("web")
	w.certloop("renew", "web").Expect(0)
	second := w.live("web")
	h.Write(t, w.livePath("web", "chain.pem"), "")
	w.certloop("revoke", "web", "--reason", "keyCompromise", "--serial", pki.Serial(second)).Expect(0, "serial="+pki.Serial(first), "serial="+pki.Serial(second))
	h.Equal(t, "the key is still live", pki.SameKey(w.live("web").PublicKey, first.PublicKey), false)
}
