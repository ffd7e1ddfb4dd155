package e2e

import (
	"bytes"
	"context"
	"crypto/x509"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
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

// endless sends bytes until the client has had enough, which must be long before a gigabyte.
func endless(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	chunk := bytes.Repeat([]byte("x"), 1<<16)
	for range 1 << 14 {
		if _, err := w.Write(chunk); err != nil {
			return
		}
	}
}

func TestServersThatAnswerNonsense(t *testing.T) {
	t.Parallel()
	faults := []struct {
		fault fault
		want  string
	}{
		{answer(200, "<html>Sign in</html>"), "HTML"},
		{answer(502, "<html>Bad Gateway</html>"), "HTTP 502: an HTML page"},
		{answer(200, "null"), "null"},
		{answer(500, "null"), "HTTP 500: null"},
		{answer(500, `{"detail":"red \u001b[31m\nforged line"}`), "red [31m forged line"},
		{endless, "larger than the limit"},
		{func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }, "EOF"},
	}
	for _, path := range []string{directoryPath, newOrderPath, authzPath, "/v1/challenges", challengePath, finalizePath, orderPath, certPath} {
		t.Run(strings.Trim(path, "/"), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, lab.PebbleOptions{})
			w.tapTokens()
			w.configure(certificate("web", `"old.{installation}"`))
			w.once(0)
			before := snapshot(t, w.livePath("web", ""))
			w.configure(certificate("web", ownNames))
			a := w.embed(slog.DiscardHandler)
			defer a.Close()
			for _, f := range faults {
				w.ca.inject(path, f.fault)
				w.tokens.inject(path, f.fault)
				h.Fails(t, a.Renew(t.Context(), "web"), f.want)
				expectUnchanged(t, w.livePath("web", ""), before)
			}
			w.ca.inject(path, nil)
			w.tokens.inject(path, nil)
			h.Check(t, a.Renew(t.Context(), "web"))
			w.expectIssued(2, 2)
		})
	}
}

func TestDaemonRetriesAfterAnOutage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	w.tokens.inject("/", answer(503, ""))
	w.ca.inject("/", answer(503, ""))
	daemon := w.certloop("run").AwaitOutput("enrol: token service")
	h.Contains(t, w.status().Certificates[0].Error, "HTTP 503")
	w.tokens.inject("/", nil)
	daemon.AwaitOutput("fetch the directory")
	w.ca.inject("/", nil)
	w.awaitNew("web", nil)
}

func TestChainIsCheckedBeforeInstalling(t *testing.T) {
	t.Parallel()
	other := testpki.NewRoot("other")
	// reissue replaces the chain with one from another CA that links, and differs only by the edit.
	reissue := func(edit testpki.Edit) func([]*x509.Certificate) []byte {
		return func(chain []*x509.Certificate) []byte {
			return pki.EncodeCertificates(other.Certify("x", chain[0].PublicKey, func(c *x509.Certificate) {
				c.DNSNames, c.IPAddresses = chain[0].DNSNames, nil
			}, edit), other.Cert)
		}
	}
	for name, test := range map[string]struct {
		forge func([]*x509.Certificate) []byte
		want  string
	}{
		"no issuer":    {func(c []*x509.Certificate) []byte { return pki.EncodeCertificates(c[0]) }, "does not link"},
		"wrong issuer": {func(c []*x509.Certificate) []byte { return pki.EncodeCertificates(c[0], other.Cert) }, "does not link"},
		"cut short":    {func(c []*x509.Certificate) []byte { return pki.EncodeCertificates(c...)[:1000] }, "cut short"},
		"wrong key":    {func([]*x509.Certificate) []byte { return pki.EncodeCertificates(other.Issue("x").Cert, other.Cert) }, "not for our key"},
		"name missing": {reissue(func(c *x509.Certificate) { c.DNSNames = c.DNSNames[:1] }), "not the ones asked for"},
		"future":       {reissue(func(c *x509.Certificate) { c.NotBefore = time.Now().Add(day) }), "check the clock"},
		"past":         {reissue(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-10 * time.Minute) }), "check the clock"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, lab.PebbleOptions{})
			w.once(0)
			before := snapshot(t, w.livePath("web", ""))
			w.ca.inject(certPath, rewrite(func(body []byte) []byte { return test.forge(testpki.Must(pki.ParseCertificates(body))) }))
			w.certloop("renew", "web").Expect(1, test.want)
			w.endBackoff()
			w.once(1, "step 14", test.want)
			expectUnchanged(t, w.livePath("web", ""), before)
			w.ca.inject(certPath, nil)
			w.endBackoff()
			w.once(0, "installed")
			w.expectIssued(2, 2)
		})
	}
}

// endBackoff moves the end of the certificate's back-off into the past.
func (w *world) endBackoff() {
	file := w.path("state", "certificates", "web", "progress.json")
	h.Write(w.t, file, bytes.ReplaceAll(h.Read(w.t, file), []byte(`"retry_at": "2`), []byte(`"retry_at": "1`)))
}

// The CA's Date header and its certificates move together, which is how a wrong device clock looks from the device.
func TestWrongDeviceClock(t *testing.T) {
	t.Parallel()
	for direction, shift := range map[string]time.Duration{"behind": 200 * day, "ahead of": -200 * day} {
		t.Run(direction, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, lab.PebbleOptions{})
			var offset atomic.Int64
			offset.Store(int64(shift))
			issuer := testpki.NewRoot("shifted")
			w.ca.inject("/", func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
				now := time.Now().Add(time.Duration(offset.Load()))
				rw.Header().Set("Date", now.UTC().Format(http.TimeFormat))
				if !strings.HasPrefix(r.URL.Path, certPath) {
					hide("renewalInfo")(rw, r, next)
					return
				}
				rewrite(func(body []byte) []byte {
					leaf := testpki.Must(pki.ParseCertificates(body))[0]
					return pki.EncodeCertificates(issuer.Certify("x", leaf.PublicKey, func(c *x509.Certificate) {
						c.DNSNames, c.IPAddresses, c.NotBefore, c.NotAfter = leaf.DNSNames, nil, now, now.Add(90*day)
					}), issuer.Cert)
				})(rw, r, next)
			})
			w.once(0, "this device's clock is", direction+" the CA's", "installed")
			w.once(0)
			w.certloop("status").Expect(0, "this device's clock is")
			// What the device last learnt about its clock is lost, as it is when the clock jumps.
			h.Check(t, os.Remove(w.path("state", "clock.json")))
			w.once(0, "this device's clock is")
			w.expectIssued(1, 1)
		})
	}
}

func TestDamagedFilesAreNamedAndKept(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames, `reload = ["true"]`))
	w.once(0)
	w.stopAfter(11, func(a *agent.Agent, ctx context.Context) error { return a.Renew(ctx, "web") })
	progress := w.path("state", "certificates", "web", "progress.json")
	unfinished := h.Read(t, progress)
	for _, pattern := range []string{
		"format", "installation.json", "accounts/*/key.pem", "accounts/*/account.json",
		"certificates/web/progress.json", "certificates/web/next-key.pem",
		"live/web/privkey.pem", "live/web/cert.pem", "live/web/chain.pem", "live/web/fullchain.pem", "live/web/origin.json",
	} {
		files, _ := filepath.Glob(w.path("state", pattern))
		good := h.Read(t, files[0])
		for _, damage := range []string{"", "null", string(good[:len(good)/2])} {
			h.Write(t, files[0], damage)
			w.once(1, filepath.Base(pattern)+" is damaged")
			h.Equal(t, pattern, string(h.Read(t, files[0])), damage)
			h.Write(t, progress, unfinished)
		}
		h.Write(t, files[0], good)
	}
	w.expectIssued(2, 1)

	h.Write(t, w.livePath("web", "privkey.pem"), testpki.NewRoot("x").KeyPEM())
	w.certloop("status").Expect(1, "damaged", "not the key of cert.pem", "certloop renew web")
	w.certloop("renew", "web").Expect(0, "replacing a damaged certificate")
	w.live("web")

	h.Write(t, w.path("state", "format"), "certloop state 2\n")
	before := snapshot(t, w.path("state"))
	w.once(1, "use a newer certloop")
	expectUnchanged(t, w.path("state"), before)
}

func TestBadUsageWritesNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	for _, args := range [][]string{{}, {"nope"}, {"run", "--nope"}, {"renew"}, {"renew", "nope"}, {"revoke", "../x"}, {"revoke", "web", "--reason", "nope"}} {
		w.certloop(args...).Expect(2)
	}
	w.configure(certificate("../escape", ownNames))
	w.once(2, "certloop.toml:12: certificate.name")
	h.Equal(t, "a state directory", exists(w.path("state")), false)
}

func TestFailedReloadStaysPending(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames, `reload = ["cp", "gate", "$(touch shell); reloaded"]`))
	w.once(1, "reload: cp: exit status 1", "gate")
	w.certloop("status").Expect(1, "pending", "reload: cp")
	h.Write(t, w.path("gate"), "")
	w.once(0, "reloaded")
	h.Check(t, os.Remove(w.path("$(touch shell); reloaded")))
	w.once(0)
	h.Equal(t, "a second reload, or a shell", exists(w.path("$(touch shell); reloaded")) || exists(w.path("shell")), false)
	w.expectIssued(1, 1)
}
