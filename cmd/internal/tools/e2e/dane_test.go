package e2e

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const smtpTLSA = "_25._tcp.mail." + ownZone

// mailZone is a signed zone at Knot. The device's resolver caches and validates.
type mailZone struct{ *ownDNS }

func newMailZone(t *testing.T) mailZone {
	t.Helper()
	d, forCA := &ownDNS{primary: h.Address(t)}, h.Address(t)
	h.Knot{Address: d.primary, Zone: ownZone, Signed: true, Records: h.LongLivedZone("127.0.0.1")}.Start(t)
	h.Unbound(t, forCA, map[string][]string{ownZone: {d.primary}}, "")
	d.resolver = h.CachingUnbound(t, map[string]string{ownZone: d.primary}, trustAnchors(d.primary)...)
	d.world = newWorld(t, lab.PebbleOptions{Resolver: forCA, OCSP: true})
	return mailZone{d}
}

func trustAnchors(server string) (anchors []string) {
	for _, key := range testpki.Must(h.Ask(server, ownZone, dns.TypeDNSKEY)).Answer {
		anchors = append(anchors, key.String())
	}
	return anchors
}

func (z mailZone) use(settings, daneSettings string) {
	z.configureAlone(z.resolverSettings(), certificate("web", `"mail.own.test"`, settings, z.rfc2136(), "[certificate.dane]", daneSettings))
}

func (z mailZone) byRFC2136() string { return strings.TrimPrefix(z.rfc2136(), "[certificate.dns]") }

func (z mailZone) byHand() dane.RFC2136 {
	return dane.RFC2136{Server: z.primary, KeyName: h.TSIGName, KeySecret: testpki.Must(base64.StdEncoding.DecodeString(h.TSIGSecret))}
}

func (z mailZone) publish(digests ...string) {
	for _, digest := range digests {
		h.Check(z.t, z.byHand().Publish(z.t.Context(), dane.Record{Name: smtpTLSA, Digest: digest, TTL: time.Hour}))
	}
}

func (z mailZone) withdraw(digest string) error {
	return z.byHand().Retire(z.t.Context(), dane.Record{Name: smtpTLSA, Digest: digest})
}

func (z mailZone) expectRecords(digests ...string) {
	z.t.Helper()
	got := h.Values(testpki.Must(h.Ask(z.primary, smtpTLSA, dns.TypeTLSA)))
	slices.Sort(got)
	slices.Sort(digests)
	h.Equal(z.t, "the TLSA records", strings.ReplaceAll(fmt.Sprint(got), "3 1 1 ", ""), fmt.Sprint(digests))
}

// age makes all that the device has seen of the records a thousand years older.
func (z mailZone) age() {
	file := z.path("state", "certificates", "web", "dane.json")
	h.Write(z.t, file, regexp.MustCompile(`"2(\d{3}-)`).ReplaceAll(h.Read(z.t, file), []byte(`"1$1`)))
}

func (z mailZone) expect(standing dane.Standing, warnings ...string) agent.CertificateStatus {
	z.t.Helper()
	s := z.status().Certificates[0]
	h.Equal(z.t, fmt.Sprint("the standing, with ", s.Error, s.Warnings), s.DANE, standing)
	h.Contains(z.t, strings.Join(s.Warnings, "\n"), warnings...)
	return s
}

// start gets a first certificate, whose keys both have old records.
func (z mailZone) start() agent.CertificateStatus {
	z.t.Helper()
	z.once(0)
	s := z.status().Certificates[0]
	z.publish(s.KeyDigest, s.NextKeyDigest)
	z.certloop("rehearse", "web").Expect(0)
	z.age()
	return z.expect(dane.Ready)
}

// renewTo renews, and expects a new certificate for this key.
func (z mailZone) renewTo(digest string) {
	z.t.Helper()
	old := z.live("web")
	z.certloop("renew", "web").Expect(0)
	h.Equal(z.t, "it is the same certificate", z.live("web").Equal(old), false)
	h.Equal(z.t, "the live key", digestOfKey(z.live("web")), digest)
}

func digestOfKey(leaf *x509.Certificate) string {
	return fmt.Sprintf("%x", sha256.Sum256(leaf.RawSubjectPublicKeyInfo))
}

func TestDANEKeepsTheOldKeyUntilTheNextIsReady(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	z.use("", "")
	z.once(0)
	first := z.expect(dane.Missing, "has no TLSA record for the live certificate")
	z.publish(first.KeyDigest)
	advice := "add the record: " + smtpTLSA + ". IN TLSA 3 1 1 " + first.NextKeyDigest

	z.renewTo(first.KeyDigest)
	kept := z.expect(dane.Missing, "kept the old key", advice)
	h.Equal(t, "the next key, and whether all is well", fmt.Sprint(kept.NextKeyDigest, kept.OK), fmt.Sprint(first.NextKeyDigest, true))
	z.certloop("rehearse", "web").Expect(1, "TLSA at "+smtpTLSA, "would keep the old key", first.NextKeyDigest)
	z.doctor().Expect(1, "FAIL  TLSA at "+smtpTLSA)

	z.publish(first.NextKeyDigest)
	z.certloop("rehearse", "web").Expect(0, "DNSSEC for "+smtpTLSA)
	z.renewTo(first.KeyDigest)
	z.expect(dane.Waiting, "younger than its TTL")

	z.age()
	z.renewTo(first.NextKeyDigest)
	second := z.expect(dane.Missing, "a renewal now would keep the old key")
	z.certloop("tlsa").Expect(0, second.NextKeyDigest+" ; web, next")

	h.Check(t, z.withdraw(second.KeyDigest))
	z.once(1, "clients that check DANE refuse this server", second.KeyDigest)
	h.Equal(t, "all is well", z.expect(dane.Refused).OK, false)
}

func TestDANEHasAWayOutOfDamage(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	z.use("", "")
	z.once(0)
	first := z.status().Certificates[0]
	z.publish(first.KeyDigest)
	for _, file := range []string{"cert.pem", "fullchain.pem"} {
		h.Write(t, z.livePath("web", file), "damaged")
	}
	z.certloop("renew", "web").Expect(1, "privkey.pem away and renew")
	h.Check(t, os.Remove(z.livePath("web", "privkey.pem")))
	z.certloop("renew", "web").Expect(1, "waits for DANE", first.NextKeyDigest)

	z.publish(first.NextKeyDigest)
	z.certloop("renew", "web").Expect(1, "waits for DANE", "younger than its TTL")
	z.age()
	z.certloop("renew", "web").Expect(0)
	h.Equal(t, "the live key", digestOfKey(z.live("web")), first.NextKeyDigest)
}

func TestDANELooksAgainBeforeTheSwitch(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	z.use("", "")
	first := z.start()
	z.ca.inject(finalizePath, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if err := z.withdraw(first.NextKeyDigest); err != nil {
			t.Error(err)
		}
		next.ServeHTTP(w, r)
	})
	z.renewTo(first.KeyDigest)
	z.expectIssued(3, 3)
	h.Equal(t, "the next key", z.expect(dane.Missing).NextKeyDigest, first.NextKeyDigest)
}

func TestDANERenewsWithTheOldKeyWhenItCannotLook(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	z.use("", "")
	first := z.start()
	z.use("", fmt.Sprintf("wait_for = %q", h.Address(t)))
	z.renewTo(first.KeyDigest)
	z.expect(dane.NotChecked, "kept the old key", "does not answer")
}

func TestDANEFinishesAnOrderWithTheKeyThatItWasFor(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	z.use("", "")
	z.once(0)
	first := z.status().Certificates[0]
	z.publish(first.KeyDigest, first.NextKeyDigest)
	z.ca.inject(certPath, problem(http.StatusForbidden, "unauthorized"))
	z.certloop("renew", "web").Expect(1, "step 14")
	z.ca.inject(certPath, nil)
	z.age()
	z.renewTo(first.KeyDigest)
	z.expectIssued(2, 2)
	z.renewTo(first.NextKeyDigest)
}

func TestDANEHoldsBackAChangeOfKeyType(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	z.use(`key_policy = "reuse"`, z.byRFC2136())
	z.once(0)
	first := z.expect(dane.Ready)
	z.expectRecords(first.KeyDigest)

	z.use("key_policy = 'reuse'\nkey_type = 'ecdsa-p384'", z.byRFC2136())
	z.once(0)
	waiting := z.expect(dane.Waiting, "the change of key type to ecdsa-p384 waits")
	z.expectRecords(first.KeyDigest, waiting.NextKeyDigest)
	z.expectIssued(1, 1)
	z.renewTo(first.KeyDigest)

	z.age()
	z.once(0)
	changed := z.expect(dane.Ready)
	h.Equal(t, "the live key", fmt.Sprint(changed.KeyType, " ", changed.KeyDigest), "ecdsa-p384 "+waiting.NextKeyDigest)
	z.expectIssued(3, 3)
}

func TestDANEReplacesARevokedKeyAllTheSame(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	z.use("", "")
	z.once(0)
	first := z.status().Certificates[0]
	z.publish(first.KeyDigest)
	z.revokeAtCA(z.live("web"))
	z.once(1, "replacing a revoked certificate", "clients that check DANE refuse this server")
	h.Equal(t, "the live key", z.expect(dane.Refused).KeyDigest, first.NextKeyDigest)

	// After a compromise the next key goes too, so its successor's record is published on the way to the switch.
	z.use("", z.byRFC2136())
	z.once(0)
	second := z.status().Certificates[0]
	z.certloop("revoke", "web", "--reason", "keyCompromise").Expect(0)
	z.once(0)
	third := z.expect(dane.Waiting)
	h.Equal(t, "it has a key from before", third.KeyDigest == second.KeyDigest || third.KeyDigest == second.NextKeyDigest, false)
	z.expectRecords(first.KeyDigest, second.NextKeyDigest, third.KeyDigest, third.NextKeyDigest)
}

func TestDANEHoldsBackAFirstCertificateThatClientsWouldRefuse(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	z.publish(strings.Repeat("ab", sha256.Size))
	z.use("", z.byRFC2136())
	z.once(1, "it is issued, and waits for DANE", "younger than its TTL")
	h.Equal(t, "it is live", exists(z.livePath("web", "cert.pem")), false)
	z.age()
	z.endBackoff()
	z.once(0)
	z.expectIssued(1, 1)
}

func TestDANERecordsByACommandOutliveAFailingReload(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	const script = `action=add; [ "$1" = publish ] || action=delete
printf 'server 127.0.0.1 %s\nzone own.test.\nupdate %s %s %s TLSA %s\nsend\n' "$PORT" $action "$2" "$CERTLOOP_TTL" "$3" | "$0" -y "$KEY"`
	command := config.Quote("env", "PORT="+h.Port(z.primary), "KEY=hmac-sha256:"+h.TSIGName+":"+h.TSIGSecret, "sh", "-c", script, h.Need(t, "nsupdate"))
	use := func(reload string) {
		z.use(fmt.Sprintf("reload = [%q]", reload), "provider = 'command'\ncommand = ["+command+"]")
	}
	use("true")
	z.once(0, "published a TLSA record")
	first := z.expect(dane.Waiting)
	z.expectRecords(first.KeyDigest, first.NextKeyDigest)

	z.age()
	use("false")
	z.certloop("renew", "web").Expect(1)
	second := z.expect(dane.Waiting)
	z.age()
	z.once(1)
	z.expectRecords(first.KeyDigest, second.KeyDigest, second.NextKeyDigest)

	use("true")
	z.once(0)
	z.age()
	z.once(0, "retired a TLSA record")
	z.expectRecords(second.KeyDigest, second.NextKeyDigest)
}

func TestTheDaemonWakesWhenDANEIsReady(t *testing.T) {
	t.Parallel()
	z := newMailZone(t)
	settings := z.byRFC2136() + "\nttl = '1s'\nretire_after = '1s'"
	z.use("", settings)
	z.once(0)
	first := z.live("web")
	z.use("key_type = 'ecdsa-p384'", settings)
	daemon := z.certloop("run")
	z.awaitNew("web", first)
	h.Until(t, "two old records to go", func() bool { return strings.Count(daemon.Output(), "retired a TLSA record") == 2 })
	s := z.status().Certificates[0]
	z.expectRecords(s.KeyDigest, s.NextKeyDigest)
}
