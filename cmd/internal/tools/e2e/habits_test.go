package e2e

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

const (
	noncePath  = "/nonce-plz"
	revokePath = "/revoke-cert"
)

// habit is something that a real CA does and Pebble does not. A front before Pebble acts it out.
type habit struct {
	path   string // of the requests that front gets
	front  fault
	pebble lab.PebbleOptions
	expect func(*world)
}

func habits() map[string]habit {
	link := "https://ca.test/unpause?jwt=" + strings.Repeat("x", 410)
	longStory := strings.Repeat("This account is paused. ", 30)
	const paddedKey = "c2VjcmV0LXNlY3JldC1zZWNyZXQtc2VjcmV0LXNlY3JldA=="
	return map[string]habit{
		"Let's Encrypt limits requests for nonces": {
			path: noncePath, front: limited(20, 10, problem(503, "rateLimited", "Retry-After", "1")), expect: issuesInOneRun(5, 6),
		},
		"ZeroSSL takes 7 requests a second": {
			path: "/", front: limited(7, 7, answer(429, "<html>Too Many Requests</html>")), expect: issuesInOneRun(1, 6),
		},
		"step-ca fails a request when two writes conflict": {
			path: "/", front: onceForEachKind(problem(500, "serverInternal")), expect: issuesInOneRun(1, 2),
		},
		"a proxy loses the reply to a challenge": {path: challengePath, front: onceForEachKind(loseReply), expect: issuesInOneRun(1, 2)},
		"a proxy loses the reply to the CSR":     {path: finalizePath, front: onceForEachKind(loseReply), expect: issuesInOneRun(1, 2)},
		"replies bring no nonce":                 {path: authzPath, front: withoutNonce, expect: issuesInOneRun(1, 6)},
		"an order stays processing":              {path: orderPath, front: processingFor(5), expect: issuesInOneRun(1, 1)},

		"Vault sends two paths while it changes roots": {expect: installsBothPaths},
		"the chain comes root first":                   {path: certPath, front: rewrite(reverseChain), expect: issuesInOneRun(1, 1)},
		"www. is added to the order and certificate":   {expect: acceptsAddedName},

		"an extended key usage in the CSR is refused": {
			path: finalizePath, front: refuseCSR(problem(400, "badCSR"), func(csr *x509.CertificateRequest) bool { return len(csr.Extensions) > 1 }),
			expect: issuesInOneRun(1, 1),
		},
		"a CSR without a subject is refused": {
			path: finalizePath, front: refuseCSR(problem(400, "badCSR"), func(csr *x509.CertificateRequest) bool { return csr.Subject.CommonName == "" }),
			expect: issuesInOneRun(1, 1),
		},
		"a CSR without a subject is refused, and then the CA is down": {expect: keepsOrderThroughOutage},
		"a profile has no common name":                                {expect: reportsIgnored(`common_name = "{installation}"`, "ignored the common name")},
		"Must-Staple is ignored": {expect: func(w *world) {
			w.root = testpki.NewRoot("plain")
			w.reissue(w.root, testpki.WithOCSP())
			reportsIgnored("must_staple = true", "ignored must_staple")(w)
		}},
		"Let's Encrypt refuses Must-Staple": {path: finalizePath, front: problem(403, "unauthorized"), expect: func(w *world) {
			w.configure(certificate("web", ownNames, "must_staple = true"))
			w.once(1, "refuses must_staple", "remove the setting")
		}},

		"replaces is refused as a conflict": {path: newOrderPath, front: refuseField("replaces", problem(409, "conflict")), expect: renews},
		"replaces is refused as malformed":  {path: newOrderPath, front: refuseField("replaces", problem(400, "malformed")), expect: renews},
		"an EAB key has padding": {pebble: lab.PebbleOptions{EAB: map[string]string{"kid": strings.TrimRight(paddedKey, "=")}}, expect: func(w *world) {
			w.configure(`eab_key_id = "kid"`, fmt.Sprintf("eab_key = %q", paddedKey), certificate("web", ownNames))
			w.once(0)
		}},

		"OpenBao refuses every reason to revoke": {
			path: revokePath, front: refuseField("reason", problem(400, "badRevocationReason")), expect: revokesWithoutReason("keyCompromise"),
		},
		"Let's Encrypt refuses affiliationChanged": {
			path: revokePath, front: refuseField("reason", problem(400, "badRevocationReason")), expect: revokesWithoutReason("affiliationChanged"),
		},
		"a reason to revoke is refused as malformed": {
			path: revokePath, front: refuseField("reason", problem(400, "malformed")), expect: revokesWithoutReason("keyCompromise"),
		},
		"revoking is not offered": {path: revokePath, front: problem(501, "serverInternal"), expect: replacesKeyAndRevokesLater},

		"Let's Encrypt pauses an account, and links to the cure": {
			path: newOrderPath, front: problemWith(429, "rateLimited", "detail", longStory+"Visit "+link+" first.", "Retry-After", "3600"), expect: showsWhole(link),
		},
		"new terms are at the problem's instance": {path: newOrderPath, front: problemWith(403, "userActionRequired", "instance", link), expect: showsWhole(link)},
		"a failed validation holds a link":        {path: authzPath, front: failValidation(longStory + link), expect: showsWhole(link)},
	}
}

func TestHabitsOfOtherCAs(t *testing.T) {
	t.Parallel()
	for name, habit := range habits() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, habit.pebble)
			w.ca.inject(habit.path, habit.front)
			habit.expect(w)
		})
	}
}

func limited(perSecond rate.Limit, burst int, refuse fault) fault {
	limiter := rate.NewLimiter(perSecond, burst)
	return refuseIf(refuse, func(*http.Request) bool { return !limiter.Allow() })
}

func refuseIf(refuse fault, matches func(*http.Request) bool) fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if matches(r) {
			refuse(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

// onceForEachKind applies f to the first request for an account, the first for an order, and so on.
func onceForEachKind(f fault) fault {
	var mu sync.Mutex
	seen := map[string]bool{}
	return refuseIf(f, func(r *http.Request) bool {
		mu.Lock()
		defer mu.Unlock()
		kind := strings.Split(r.URL.Path, "/")[1]
		first := !seen[kind]
		seen[kind] = true
		return first
	})
}

func refuseField(field string, refuse fault) fault {
	return refuseIf(refuse, func(r *http.Request) bool { return strings.Contains(payload(r), `"`+field+`"`) })
}

func refuseCSR(refuse fault, matches func(*x509.CertificateRequest) bool) fault {
	return refuseIf(refuse, func(r *http.Request) bool {
		var finalize struct{ CSR string }
		_ = json.Unmarshal([]byte(payload(r)), &finalize)
		return matches(testpki.Must(x509.ParseCertificateRequest(testpki.Must(base64.RawURLEncoding.DecodeString(finalize.CSR)))))
	})
}

func loseReply(w http.ResponseWriter, r *http.Request, next http.Handler) {
	record(next, r)
	w.WriteHeader(http.StatusBadGateway)
}

func withoutNonce(w http.ResponseWriter, r *http.Request, next http.Handler) {
	reply := record(next, r)
	reply.Header().Del("Replay-Nonce")
	replay(w, reply)
}

func processingFor(polls int32) fault {
	var seen atomic.Int32
	return refuseIf(answer(200, `{"status":"processing"}`), func(*http.Request) bool { return seen.Add(1) <= polls })
}

func reverseChain(body []byte) []byte {
	chain := testpki.Must(pki.ParseCertificates(body))
	slices.Reverse(chain)
	return pki.EncodeCertificates(chain...)
}

func problemWith(status int, kind, field, value string, headers ...string) fault {
	return answer(status, fmt.Sprintf(`{"type":"urn:ietf:params:acme:error:%s",%q:%q}`, kind, field, value), headers...)
}

func failValidation(detail string) fault {
	return answer(200, fmt.Sprintf(`{"status":"invalid","identifier":{"value":"a.test"},"challenges":[{"error":{"type":"dns","detail":%q}}]}`, detail))
}

// expectSettled checks that a further run finds nothing to do, after so many certificates.
func (w *world) expectSettled(certificates int) {
	w.t.Helper()
	w.once(0)
	h.Equal(w.t, "status is OK", w.status().OK, true)
	w.expectIssued(certificates, certificates)
}

// manyCertificates configures c0, c1, ... with so many names each.
func manyCertificates(certificates, names int) (sections []string) {
	for c := range certificates {
		var domains []string
		for n := range names {
			domains = append(domains, fmt.Sprintf(`"c%dn%d.{installation}"`, c, n))
		}
		sections = append(sections, certificate(fmt.Sprint("c", c), "["+strings.Join(domains, ",")+"]"))
	}
	return sections
}

func issuesInOneRun(certificates, names int) func(*world) {
	return func(w *world) {
		w.configure(manyCertificates(certificates, names)...)
		w.once(0)
		for c := range certificates {
			h.Equal(w.t, "names", len(w.live(fmt.Sprint("c", c)).DNSNames), names)
		}
		w.expectSettled(certificates)
	}
}

func renews(w *world) {
	w.once(0)
	w.certloop("renew", "web").Expect(0, "ordering without")
	w.expectSettled(2)
}

func installsBothPaths(w *world) {
	rootA, rootB := testpki.NewRoot("A"), testpki.NewRoot("B")
	issuer := rootA.Issue("issuer", testpki.AsCA)
	crossSigned := rootB.Certify("issuer", issuer.Key.Public(), testpki.AsCA)
	w.reissue(issuer, testpki.WithOCSP())
	w.editAfter(certPath, func(body []byte) []byte {
		return append(body, pki.EncodeCertificates(rootA.Cert, crossSigned, rootB.Cert)...)
	})
	w.once(0)
	for _, w.root = range []*testpki.Identity{rootA, rootB} {
		w.live("web")
	}
	w.expectSettled(1)

	w.configure(certificate("web", ownNames, `preferred_chain = "B"`))
	w.certloop("renew", "web").Expect(0)
	chain := testpki.Must(pki.ReadCertificates(h.Read(w.t, w.livePath("web", "chain.pem"))))
	h.Equal(w.t, "the root of the first issuer", chain[0].Issuer.CommonName, "B")
}

// editAfter edits the replies of the fault that is on a path.
func (w *world) editAfter(path string, edit func([]byte) []byte) {
	inner := w.ca.faults[path]
	w.ca.inject(path, func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		rewrite(edit)(rw, r, http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) { inner(rw, r, next) }))
	})
}

func acceptsAddedName(w *world) {
	w.root = testpki.NewRoot("generous")
	w.reissue(w.root, func(c *x509.Certificate) { c.DNSNames = append(c.DNSNames, "www."+c.DNSNames[0]) })
	w.ca.inject(newOrderPath, rewrite(func(body []byte) []byte {
		return bytes.Replace(body, []byte(`"identifiers": [`), []byte(`"identifiers": [{"type":"dns","value":"www.added.test"},`), 1)
	}))
	w.configure(certificate("web", `"{installation}"`))
	w.once(0)
	h.Equal(w.t, "names", len(w.live("web").DNSNames), 2)
	w.expectSettled(1)

	w.configure(certificate("web", `["{installation}", "www.{installation}"]`))
	w.expectSettled(1)
	w.configure(certificate("web", `["{installation}", "mail.{installation}"]`))
	w.expectSettled(2)
}

func keepsOrderThroughOutage(w *world) {
	var requests atomic.Int32
	w.ca.inject(finalizePath, func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		if requests.Add(1) == 1 {
			problem(400, "badCSR")(rw, r, next)
		} else {
			answer(502, "")(rw, r, next)
		}
	})
	w.once(1, "HTTP 502")
	w.ca.inject(finalizePath, nil)
	w.endBackoff()
	w.expectSettled(1)
}

func reportsIgnored(setting, report string) func(*world) {
	return func(w *world) {
		w.configure(certificate("web", ownNames, setting))
		w.once(1, report)
		w.live("web")
		w.once(1, report)
		w.certloop("status").Expect(1, report)
		w.expectIssued(1, 1)
	}
}

func (w *world) isRevokedAtCA(leaf *x509.Certificate) bool {
	return w.Pebble().DB.GetRevokedCertificateBySerial(leaf.SerialNumber) != nil
}

func revokesWithoutReason(reason string) func(*world) {
	return func(w *world) {
		w.once(0)
		old := w.live("web")
		w.certloop("revoke", "web", "--reason", reason).Expect(0, "revoked without one")
		h.Equal(w.t, "revoked", w.isRevokedAtCA(old), true)
		expectNewKey(w.t, old, w.live("web"))
		w.expectSettled(2)
	}
}

func replacesKeyAndRevokesLater(w *world) {
	w.configure(certificate("web", ownNames, `key_policy = "reuse"`))
	w.once(0)
	old := w.live("web")
	w.certloop("revoke", "web", "--reason", "keyCompromise").Expect(1, "replaced under a new key", "not revoked yet")
	expectNewKey(w.t, old, w.live("web"))
	w.certloop("status").Expect(1, pki.Serial(old), "has not revoked it yet")

	w.ca.inject(revokePath, nil)
	file := w.path("state", "certificates", "web", "progress.json")
	h.Write(w.t, file, bytes.Replace(h.Read(w.t, file), []byte(`"tried": "20`), []byte(`"tried": "19`), 1))
	w.expectSettled(2)
	h.Equal(w.t, "revoked", w.isRevokedAtCA(old), true)
}

func showsWhole(link string) func(*world) {
	return func(w *world) {
		for _, args := range [][]string{{"run", "--once"}, {"run", "--once"}, {"status"}, {"status", "--json"}} {
			h.Contains(w.t, w.certloop(args...).Expect(1).Output(), link)
		}
	}
}

func TestMachineWithoutRoots(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	h.Write(t, w.config, strings.Replace(string(h.Read(t, w.config)), "trust =", "# trust =", 1))
	for roots, advice := range map[string]string{
		w.path("missing.pem"):               "no root certificates at all",
		h.Write(t, w.path("empty.pem"), ""): "no root certificates at all",
		w.RootFile:                          "if that is a private one",
	} {
		cmd := exec.Command(binaries.Path(t, "certloop"), "--config", w.config, "renew", "web")
		cmd.Env = append(cmd.Environ(), "SSL_CERT_FILE="+roots, "SSL_CERT_DIR="+t.TempDir())
		h.StartCmd(t, cmd).Expect(1, advice)
	}
}
