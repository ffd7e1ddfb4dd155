package e2e

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// secondCA returns another CA that validates through w's name server, and its section.
func (w *world) secondCA() (*world, string) {
	second := newWorldWith(w.t, lab.Options{TokenService: w.TokenURL, Pebble: lab.PebbleOptions{Resolver: w.DNSAddr}})
	return second, from("[[ca]]", second.DeviceConfig())
}

func TestCAsInOrder(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	second, section := w.secondCA()
	w.configure(section, certificate("web", ownNames))
	w.tokens.inject("/v1/challenges", answer(503, ""))
	w.once(1, "token service")
	w.once(1)
	w.tokens.inject("/v1/challenges", nil)
	w.certloop("renew", "web").Expect(0)
	second.expectIssued(0, 0)

	w.ca.inject(newOrderPath, problem(429, "rateLimited", "Retry-After", "3600"))
	second.ca.inject(directoryPath, answer(503, ""))
	w.certloop("renew", "web").Expect(1, w.DirectoryURL+": step 6", second.DirectoryURL+": step 0")
	w.ca.inject(newOrderPath, nil)
	second.ca.inject(directoryPath, nil)
	w.certloop("renew", "web").Expect(0)
	h.Equal(t, "its CA", w.status().Certificates[0].CA, second.DirectoryURL)
	w.certloop("renew", "web").Expect(0)
	h.Equal(t, "its CA", w.status().Certificates[0].CA, w.DirectoryURL)
	h.Equal(t, `"replaces" across CAs`, strings.Contains(second.ca.accepted(newOrderPath)[0]+w.ca.accepted(newOrderPath)[1], "replaces"), false)
}

func TestCAsWhoseClocksDisagree(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	second, section := w.secondCA()
	second.ca.inject("/", func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		rw.Header().Set("Date", time.Now().Add(80*day).UTC().Format(http.TimeFormat))
		next.ServeHTTP(rw, r)
	})
	w.configure(section, certificate("web", ownNames))
	w.ca.inject(newOrderPath, problem(500, "serverInternal"))
	w.once(0)
	h.Check(t, os.RemoveAll(w.path("state", "clock.json")))
	daemon := w.certloop("run").AwaitOutput("renewal window")
	time.Sleep(time.Second) // for a loop to show itself
	daemon.Stop()
	h.Equal(t, "few requests", w.ca.count(directoryPath)+second.ca.count(directoryPath) < 12, true)
}

func TestAccountKeyRollover(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.certloop("rotate-account-key").Expect(1, "no account")
	w.once(0)
	account := func() (key, registration string) {
		files, _ := filepath.Glob(w.path("state", "accounts", "*", "key.pem"))
		return string(h.Read(t, files[0])), string(h.Read(t, filepath.Join(filepath.Dir(files[0]), "account.json")))
	}
	for n, f := range []fault{nil, loseReply, answer(503, ""), nil} {
		key, registration := account()
		w.ca.inject("/rollover-account-key", f)
		h.Equal(t, "success", w.certloop("rotate-account-key").Wait() == 0, f == nil)
		w.certloop("renew", "web").Expect(0)
		newKey, newRegistration := account()
		h.Equal(t, fmt.Sprint("a new key in round ", n), newKey != key, n != 2)
		h.Equal(t, "the account", newRegistration, registration)
	}
}

func TestBlockedAddressKeepsTheAccount(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.once(0)
	for _, f := range []fault{problem(403, "unauthorized"), nil} {
		w.ca.inject(newOrderPath, f)
		w.ca.inject(accountPath, f)
		h.Equal(t, "success", w.certloop("renew", "web").Wait() == 0, f == nil)
	}
	retired, _ := filepath.Glob(w.path("state", "accounts", "*", "retired-*"))
	h.Equal(t, "retired keys, and accounts", fmt.Sprint(len(retired), w.ca.count(accountPath)), "0 1")
}

func TestMustStapleGoesLiveOnlyWithItsStaple(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.once(0)
	before := w.live("web")
	w.configure(certificate("web", ownNames, "must_staple = true"))
	w.ocsp.inject("/", answer(500, ""))
	w.once(1, "waits for its first OCSP response")
	h.Equal(t, "the old one stays", w.live("web").Equal(before), true)
	w.ocsp.inject("/", nil)
	w.endBackoff()
	w.once(0)
	h.Equal(t, "with the extension and a staple", pki.MustStaple(w.live("web")) && exists(w.livePath("web", "ocsp.der")), true)
	w.expectIssued(2, 2)
}

func TestRevokeDuringARenewalHitsTheOneMeant(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.once(0)
	meant := w.live("web")
	w.certloop("renew", "web").Expect(0)
	between := w.live("web")
	revoked := w.isRevokedAtCA
	// The command reads the serial first, and then waits its turn, as this one is given it.
	w.certloop("revoke", "web", "--serial", pki.Serial(meant)).Expect(0)
	h.Equal(t, "the one meant, and no other", fmt.Sprint(revoked(meant), revoked(between), w.live("web").Equal(between)), "true false true")
	w.certloop("revoke", "web", "--serial", pki.Serial(meant), "--reason", "keyCompromise").Expect(0)
	h.Equal(t, "after a compromise", fmt.Sprint(revoked(between), revoked(w.live("web"))), "true false")
}

func TestClockBeforeTheCertificate(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.once(0)
	w.ca.inject("/", answer(503, ""))
	h.Write(t, w.path("state", "clock.json"), `{"offset_seconds":-800000000}`)
	w.once(1, "set this device's clock")
	w.certloop("status").Expect(1, "before the certificate was issued")
	w.expectIssued(1, 1)
}

func TestOutdatedClockOffsetHidesNoRevocation(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.ca.inject(directoryPath, hide("renewalInfo"))
	w.once(0)
	w.revokeAtCA(w.live("web"))
	h.Write(t, w.path("state", "clock.json"), `{"offset_seconds":260000}`)
	w.once(0, "it is revoked")
	w.expectIssued(2, 2)
}

func TestRevocationOnAFullDisk(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.once(0)
	w.revokeAtCA(w.live("web"))
	h.Start(t, "sh", "-c", `trap "" XFSZ; ulimit -f 0; exec "$0" "$@"`, binaries.Path(t, "certloop"), "run", "--once", "--config", w.config).Expect(1, "file too large")
	h.Equal(t, "state", w.status().Certificates[0].State, agent.Revoked)
	h.Equal(t, "a staple", exists(w.livePath("web", "ocsp.der")), false)
}

func TestOrderThatCannotBeFetchedIsGivenUp(t *testing.T) {
	t.Parallel()
	for _, command := range [][]string{{"renew", "web"}, {"run", "--once"}} {
		w := newWorld(t, lab.PebbleOptions{})
		w.stopAfter(6, (*agent.Agent).RunOnce)
		file := w.path("state", "certificates", "web", "progress.json")
		w.ca.inject(string(regexp.MustCompile(orderPath+`[^"]+`).Find(h.Read(t, file))), problem(500, "serverInternal"))
		h.Write(t, file, bytes.Replace(h.Read(t, file), []byte(`"placed": "20`), []byte(`"placed": "19`), 1))
		if command[0] == "run" {
			w.once(1, "giving up on an order")
			w.endBackoff()
		}
		w.certloop(command...).Expect(0, "installed")
	}
}

func TestCAThatLeavesAFailedChallengePending(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	var answers atomic.Int32
	w.ca.inject(challengePath, func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		answers.Add(1)
		answer(200, "{}")(rw, r, next)
	})
	w.ca.inject(authzPath, rewrite(func(body []byte) []byte {
		if answers.Load() == 0 {
			return body
		}
		return bytes.Replace(body, []byte(`"dns-01",`), []byte(`"dns-01", "error": {"type": "dns", "detail": "no TXT record"},`), 1)
	}))
	w.configure(certificate("web", `"mail.example.test"`))
	w.once(1, "still failing: dns: no TXT record", "CNAME")
	h.Equal(t, "answers", answers.Load(), 3)
}

func TestBrokenAlternativeChainDoesNotBlock(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{AlternateRoots: 1})
	w.ca.inject(certPath, func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.URL.Path, "alternate") {
			next = http.NotFoundHandler()
		}
		next.ServeHTTP(rw, r)
	})
	w.configure(certificate("web", ownNames, fmt.Sprintf("preferred_chain = %q", w.Pebble().Roots[1].Subject.CommonName)))
	w.once(0, "taking its default")
}

func TestExpiredIssuerIsNotValid(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.reissue(testpki.NewRoot("short", func(c *x509.Certificate) { c.NotAfter = time.Now().Add(10 * day) }), testpki.WithOCSP())
	w.once(0)
	w.certloop("status").Expect(0, "its issuer expires first")
	h.Write(t, w.path("state", "clock.json"), `{"offset_seconds":950000}`)
	w.certloop("status").Expect(1, "expired", "its issuer has expired")
}

func TestRootLeavesAUsersStateUsable(t *testing.T) {
	t.Parallel()
	h.NeedRoot(t)
	w := newWorld(t, lab.PebbleOptions{})
	program := w.path("certloop")
	h.Check(t, os.WriteFile(program, h.Read(t, binaries.Path(t, "certloop")), 0o755))
	asNobody := func(args ...string) {
		t.Helper()
		h.Eventually(t, "the copy to be closed", exec.Command(program, "--version").Run)
		h.StartCmd(t, h.Unprivileged(t, w.Dir, program, append(args, "--config", w.config)...)).Expect(0)
	}
	asNobody("run", "--once")
	w.certloop("renew", "web").Expect(0)
	asNobody("renew", "web")
}
