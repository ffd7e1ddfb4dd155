package e2e

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
)

func steps(log string) string {
	var numbers []string
	for _, m := range regexp.MustCompile(` step=(\d+)`).FindAllStringSubmatch(log, -1) {
		numbers = append(numbers, m[1])
	}
	return strings.Join(numbers, " ")
}

func TestFirstIssueThenNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.certloop("status").Expect(1, "missing")
	if _, err := os.Stat(w.path("state")); err == nil {
		t.Fatal("status created the state directory")
	}
	first := h.Start(t, "sh", "-c", `umask 0; exec "$0" "$@"`, binaries.Path(t, "certloop"), "run", "--once", "--config", w.config).Expect(0)
	h.Equal(t, "steps", steps(first.Output()), "0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16")
	h.Equal(t, "standard output", first.Stdout.String(), "")

	leaf, s := w.live("web"), w.status()
	h.Check(t, leaf.VerifyHostname(s.Installation))
	h.Check(t, leaf.VerifyHostname("www."+s.Installation))
	h.Equal(t, "curve", leaf.PublicKey.(*ecdsa.PublicKey).Params().Name, "P-256")
	c := s.Certificates[0]
	h.Equal(t, "status", fmt.Sprint(s.OK, c.State, c.Staple, c.Serial), fmt.Sprint(true, "valid", "good", pki.Serial(leaf)))
	w.expectNoTokens()

	var finalize struct{ CSR string }
	h.Check(t, json.Unmarshal([]byte(w.ca.accepted(finalizePath)[0]), &finalize))
	der, err := base64.RawURLEncoding.DecodeString(finalize.CSR)
	h.Check(t, err)
	csr, err := x509.ParseCertificateRequest(der)
	h.Check(t, err)
	h.Equal(t, "the CSR's subject", csr.Subject.String(), "")
	h.Equal(t, "the CSR's extensions", len(csr.Extensions), 1)

	var installation struct{ Secret string }
	h.Check(t, json.Unmarshal(h.Read(t, w.path("state", "installation.json")), &installation))
	for path, content := range snapshot(t, w.path("state")) {
		info, err := os.Stat(w.path("state", path))
		h.Check(t, err)
		if strings.Contains(content, "PRIVATE KEY") || strings.Contains(content, installation.Secret) {
			h.Equal(t, "the mode of "+path, info.Mode().Perm(), fs.FileMode(0o600))
		}
		h.Equal(t, "write access for others to "+path, info.Mode().Perm()&0o022, 0)
	}
	serverFiles, _ := filepath.Glob(w.path("server.db*"))
	for _, secret := range []string{installation.Secret, w.Code} {
		h.Equal(t, "a secret in the log", strings.Contains(first.Output(), secret), false)
		for _, file := range serverFiles {
			// By another process: closing the file here would drop the locks of this process's own connections.
			h.Start(t, "grep", "-qF", "--", secret, file).Expect(1)
		}
	}

	h.Equal(t, "steps of the second run", steps(w.once(0).Output()), "")
	w.expectIssued(1, 1)
	h.Equal(t, "the same certificate", w.live("web").Equal(leaf), true)

	t.Run("openssl", func(t *testing.T) {
		openssl, cert, chain := h.Need(t, "openssl"), w.livePath("web", "cert.pem"), w.livePath("web", "chain.pem")
		h.Start(t, openssl, "verify", "-CAfile", w.RootFile, "-untrusted", chain, "-verify_hostname", s.Installation, cert).Expect(0, ": OK")
		h.Start(t, openssl, "ocsp", "-respin", w.livePath("web", "ocsp.der"), "-issuer", chain, "-cert", cert,
			"-CAfile", w.RootFile, "-verify_other", chain, "-no_nonce").Expect(0, "Response verify OK", ": good")
	})
}

func TestNamesAndKeyTypes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	names := []string{"Bücher.{installation}.", "*.straße.{installation}", "{installation}", "*.{installation}"}
	for n := range 96 {
		names = append(names, fmt.Sprintf("n%d.{installation}", n))
	}
	w.configure(certificate("web", `["`+strings.Join(names, `", "`)+`"]`))
	quiet := w.once(0).Output()
	leaf, installation := w.live("web"), w.status().Installation
	h.Equal(t, "names", len(leaf.DNSNames), 100)
	h.Contains(t, strings.Join(leaf.DNSNames, " "), "xn--bcher-kva."+installation, "*.xn--strae-oqa."+installation)
	h.Equal(t, "long polls", w.tokens.count("/v1/challenges")-w.tokens.count("/v1/challenges/"), 1)
	h.Equal(t, "noise about a certificate without OCSP", regexp.MustCompile(`(?i)staple|ocsp|level=(WARN|ERROR)`).FindString(quiet), "")
	h.Equal(t, "staple", w.status().Certificates[0].Staple, "none")
	w.expectNoTokens()

	slices.Reverse(names)
	w.configure(certificate("web", `["`+strings.Join(names, `", "`)+`"]`))
	w.once(0)
	w.expectIssued(1, 1)

	w.configure(certificate("web", ownNames))
	w.certloop("status").Expect(1, "domains have changed")
	w.once(0, "domains have changed")
	h.Equal(t, "names", len(w.live("web").DNSNames), 2)

	for keyType, bits := range map[string]int{"ecdsa-p384": 384, "rsa-2048": 2048, "rsa-3072": 3072, "rsa-4096": 4096} {
		w.configure(certificate("web", ownNames, fmt.Sprintf("key_type = %q", keyType)))
		w.once(0, "key type has changed")
		switch key := w.live("web").PublicKey.(type) {
		case *ecdsa.PublicKey:
			h.Equal(t, keyType, key.Params().BitSize, bits)
		case *rsa.PublicKey:
			h.Equal(t, keyType, key.N.BitLen(), bits)
		}
	}
	generations, _ := filepath.Glob(w.path("state", "certificates", "web", "generations", "*"))
	h.Equal(t, "generations kept of 6", len(generations), 4)
}

func TestTwinCertificatesShareOneAccount(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{ReuseAuthz: true})
	w.configure(certificate("ec", ownNames), certificate("rsa", ownNames, `key_type = "rsa-2048"`), certificate("other", `"a.{installation}"`))
	w.once(0)
	h.Equal(t, "accounts", w.ca.newAccounts(), 1)
	h.Equal(t, "ec", w.live("ec").PublicKeyAlgorithm, x509.ECDSA)
	h.Equal(t, "rsa", w.live("rsa").PublicKeyAlgorithm, x509.RSA)
	w.expectIssued(3, 3)
}

func TestReusedAuthorizations(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{ReuseAuthz: true})
	w.once(0)
	h.Equal(t, "steps", steps(w.certloop("renew", "web").Expect(0).Output()), "0 1 5 6 7 11 12 13 14 15 16")
	w.configure(certificate("web", `["{installation}", "new.{installation}"]`))
	w.once(0, "valid=1 pending=1", "tokens=1")
	h.Equal(t, "challenges answered", w.ca.count(challengePath), 3)
}

func TestHalfOfAllNoncesRejected(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{RejectNonces: 50})
	w.configure(certificate("web", `["{installation}", "a.{installation}", "b.{installation}", "c.{installation}", "d.{installation}"]`))
	w.once(0)
	w.certloop("revoke", "web").Expect(0)
	w.live("web")
	w.expectIssued(2, 2)
}

func TestExternalAccountBindingAndTerms(t *testing.T) {
	t.Parallel()
	key := []byte("\xfb\xff an HMAC key that needs padding!")
	w := newWorld(t, lab.PebbleOptions{EAB: map[string]string{"kid-1": base64.RawURLEncoding.EncodeToString(key)}})
	h.Write(t, w.config, strings.Replace(string(h.Read(t, w.config)), "accept_terms = true", "", 1))
	w.once(1, "accept_terms = true")
	w.configure(certificate("web", ownNames))
	w.once(1, "requires external account binding")
	h.Write(t, w.path("eab"), base64.StdEncoding.EncodeToString(key)+"\r\n")
	w.configure(`eab_key_id = "kid-1"`, `eab_key_file = "eab"`, `email = "old@example.org"`, certificate("web", ownNames))
	w.once(0)

	w.configure(`email = "new@example.org"`, certificate("web", ownNames))
	w.certloop("renew", "web").Expect(0)
	h.Contains(t, strings.Join(w.ca.accepted("/my-account/"), ""), "mailto:new@example.org")
}

func TestProfileAndPreferredChain(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{AlternateRoots: 2, Profiles: map[string]time.Duration{"long": 90 * day, "shortlived": 6 * day}})
	w.configure(certificate("web", ownNames, `profile = "nope"`))
	w.once(1, `no profile "nope"; it offers [long, shortlived]`)

	root := w.Pebble().Roots[2]
	w.configure(certificate("web", ownNames, `profile = "shortlived"`, fmt.Sprintf("preferred_chain = %q", root.Subject.CommonName)))
	w.once(0)
	leaf := w.live("web")
	h.Equal(t, "lifetime", leaf.NotAfter.Sub(leaf.NotBefore).Round(time.Minute), 6*day)
	chain, err := pki.ParseCertificates(h.Read(t, w.livePath("web", "chain.pem")))
	h.Check(t, err)
	h.Check(t, chain[0].CheckSignatureFrom(root))

	w.configure(certificate("web", ownNames, `profile = "long"`, `preferred_chain = "No Such Root"`))
	w.once(0, "profile has changed", "does not offer the preferred chain")
}

func TestInvalidAuthorization(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("bad", `["mail.example.test", "{installation}"]`), certificate("good", `"good.{installation}"`))
	failed := w.once(1, `certificate "bad"`, "the authorization for mail.example.test is invalid", "DNS lookup")
	s := w.status()
	h.Contains(t, failed.Output(), "_acme-challenge.mail.example.test. CNAME "+s.Installation+".")
	h.Contains(t, s.Certificates[0].Error, "mail.example.test")
	if wait := s.Certificates[0].RetryAt.Sub(s.Time); wait < 3*time.Minute || wait > 7*time.Minute {
		t.Fatalf("backing off for %s", wait)
	}
	w.live("good")
	w.expectNoTokens()

	for range 3 {
		w.once(1, "backing off until", "certloop renew bad")
	}
	w.expectIssued(2, 1)
	w.certloop("renew", "bad").Expect(1, "is invalid")
	w.expectIssued(3, 1)

	w.configure(certificate("bad", `"{installation}"`))
	w.once(0)
}

func TestDelegatedDomain(t *testing.T) {
	t.Parallel()
	resolver := h.Address(t)
	w := newWorld(t, lab.PebbleOptions{Resolver: resolver})
	w.ca.inject("/", answer(503, ""))
	w.once(1, "enrolled")
	w.ca.inject("/", nil)
	h.Unbound(t, resolver, map[string][]string{lab.Zone: {w.DNSAddr}}, "_acme-challenge.mail CNAME "+w.status().Installation+".")
	w.configure(certificate("web", `["mail.example.test", "*.mail.example.test", "{installation}"]`))
	w.once(0)
	h.Check(t, w.live("web").VerifyHostname("mail.example.test"))
	w.expectNoTokens()
}
