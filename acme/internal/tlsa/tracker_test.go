package tlsa

import (
	"context"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/acme/dane"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

const (
	zone = "own.test"
	smtp = "_25._tcp.mail.own.test"
	day  = 24 * time.Hour
)

// site is a signed zone at Knot, and a device with a clock that the test moves.
type site struct {
	t       *testing.T
	server  string
	options dane.Options
	dir     string
	files   *state.Certificate
	now     time.Time

	old, live, next crypto.PublicKey
}

func newKey() crypto.PublicKey { return testpki.NewRoot("any").Key.Public() }

func newSite(t *testing.T, records string) *site {
	t.Helper()
	s := &site{t: t, server: h.Address(t), dir: t.TempDir(), now: time.Now(), old: newKey(), live: newKey(), next: newKey()}
	h.Knot{Address: s.server, Zone: zone, Signed: true, Records: h.LongLivedZone("127.0.0.1") + records}.Start(t)
	var anchors []string
	for _, key := range testpki.Must(h.Ask(s.server, zone, dns.TypeDNSKEY)).Answer {
		anchors = append(anchors, key.String())
	}
	s.options = dane.Options{Resolver: h.CachingUnbound(t, map[string]string{zone: s.server}, anchors...), DNSPort: h.Port(s.server)}
	dir := testpki.Must(state.Open(s.dir))
	t.Cleanup(func() { h.Check(t, dir.Close()) })
	s.files = testpki.Must(dir.Certificate("mail"))
	return s
}

func writerAt(server string) dane.RFC2136 {
	return dane.RFC2136{Server: server, KeyName: h.TSIGName, KeySecret: testpki.Must(base64.StdEncoding.DecodeString(h.TSIGSecret))}
}

func (s *site) publish(key crypto.PublicKey, ttl time.Duration) {
	h.Check(s.t, writerAt(s.server).Publish(s.t.Context(), dane.Record{Name: smtp, Digest: digestOf(key), TTL: ttl}))
}

func (s *site) withdraw(key crypto.PublicKey) {
	h.Check(s.t, writerAt(s.server).Retire(s.t.Context(), dane.Record{Name: smtp, Digest: digestOf(key)}))
}

// after lets time pass, and looks with a new tracker, as after a restart.
func (s *site) after(d time.Duration) *Tracker {
	s.now = s.now.Add(d)
	tracker := testpki.Must(Load(s.options, []string{"mail." + zone, "*." + zone, "192.0.2.1"}, s.files, func() time.Time { return s.now }))
	tracker.Look(s.t.Context())
	_ = tracker.Save()
	return tracker
}

func (s *site) tend(d time.Duration, keys Keys) Report {
	tracker := s.after(d)
	tracker.Write(s.t.Context(), keys, slog.New(slog.DiscardHandler))
	_ = tracker.Save()
	return tracker.Report(Credential{Key: keys.Live}, keys.Next)
}

func (s *site) expectRecords(when, name string, keys ...crypto.PublicKey) {
	s.t.Helper()
	var want []string
	for _, key := range keys {
		want = append(want, "3 1 1 "+digestOf(key))
	}
	got := h.Values(testpki.Must(h.Ask(s.server, name, dns.TypeTLSA)))
	h.Equal(s.t, "the records "+when, fmt.Sprint(slices.Sorted(slices.Values(got))), fmt.Sprint(slices.Sorted(slices.Values(want))))
}

func TestAWildcardForWholeHostsIsNoDelegation(t *testing.T) {
	t.Parallel()
	s := newSite(t, "* CNAME home\nhome A 127.0.0.1")
	s.options.Writer = writerAt(s.server)
	keys := Keys{Live: s.live, Next: s.next, Served: true}
	s.tend(0, keys)
	s.expectRecords("that all hosts would share", "home."+zone)
	h.Fails(t, s.after(0).Ready(s.live), "a wildcard CNAME", "add the record: "+smtp+". IN TLSA 3 1 1 "+digestOf(s.live))
	h.Contains(t, fmt.Sprint(h.Values(testpki.Must(h.Ask(s.server, "mail."+zone, dns.TypeA)))), "127.0.0.1")
}

func TestWhereRecordsGoBesideWildcards(t *testing.T) {
	t.Parallel()
	for records, owner := range map[string]string{
		"* CNAME home":                           smtp,
		"*.mail CNAME home":                      smtp,
		"*._tcp.mail CNAME _dane":                "_dane." + zone,
		"* CNAME home\n*._tcp.mail CNAME _dane":  "_dane." + zone,
		"* CNAME home\n_25._tcp.mail CNAME tlsa": "tlsa." + zone,
	} {
		s := newSite(t, "mail A 127.0.0.1\nhome A 127.0.0.1\n"+records)
		s.options.Writer = writerAt(s.server)
		s.tend(0, Keys{Live: s.live, Next: s.next, Served: true})
		s.expectRecords("with "+records, owner, s.live, s.next)
	}
}

func TestAKeyIsReadyOnlyAfterItsTTL(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	s.publish(s.live, time.Hour)
	h.Fails(t, s.after(0).Ready(s.next), "add the record: "+smtp+". IN TLSA 3 1 1 "+digestOf(s.next))
	s.publish(s.next, time.Hour)
	h.Fails(t, s.after(day).Ready(s.next), "younger than its TTL")
	h.Fails(t, s.after(time.Hour-time.Second).Ready(s.next), "younger than its TTL")
	h.Check(t, s.after(time.Second).Ready(s.next))

	s.withdraw(s.next)
	h.Fails(t, s.after(0).Ready(s.next), "has no TLSA record")
	// Caches still hold the set without it, under the TTL from before.
	s.publish(s.next, time.Minute)
	s.after(0)
	h.Fails(t, s.after(59*time.Minute).Ready(s.next), "younger than its TTL")
	h.Check(t, s.after(time.Minute).Ready(s.next))
}

func TestALookByAWrongClockIsForgotten(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	s.publish(s.next, time.Hour)
	s.after(400 * day)
	h.Fails(t, s.after(-400*day).Ready(s.next), "younger than its TTL")
	h.Check(t, s.after(time.Hour).Ready(s.next))
}

func TestEveryNameServerAndPortMustHaveTheRecord(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	s.publish(s.next, time.Hour)
	s.after(0)
	h.Check(t, s.after(day).Ready(s.next))

	s.options.WaitFor = []string{s.server, h.Address(t)}
	failed := s.after(0)
	h.Fails(t, failed.Ready(s.next), "does not answer")
	h.Equal(t, "the check", failed.Checks(t.Context(), nil, nil)[0].Result, state.NotChecked)
	s.options.WaitFor = nil
	h.Check(t, s.after(0).Ready(s.next)) // a failed look does not make the record young again

	s.options.Ports = []uint16{25, 587}
	h.Fails(t, s.after(0).Ready(s.next), "_587._tcp.mail.own.test has no TLSA record")

	lagging := h.Address(t)
	h.Knot{Address: lagging, Zone: zone, Records: "@ NS ns.invalid."}.Start(t)
	s.options.Ports, s.options.WaitFor = nil, []string{s.server, lagging}
	h.Fails(t, s.after(0).Ready(s.next), "only some name servers")
}

func TestRecordsArePublishedAndRetiredInASafeOrder(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	s.options.Writer = writerAt(s.server)
	s.tend(0, Keys{Live: s.old, Next: s.live})
	s.expectRecords("before the server has the certificate", smtp)
	report := s.tend(0, Keys{Live: s.old, Next: s.live, Served: true})
	s.expectRecords("once it has", smtp, s.old, s.live)
	h.Equal(t, "the standing", report.Standing, dane.Waiting)
	h.Equal(t, "the next look", report.Next.Sub(s.now), dane.DefaultTTL)

	strangers := newKey()
	s.publish(strangers, time.Hour)
	renewed := Keys{Live: s.live, Next: s.next}
	s.tend(day, renewed)
	s.tend(30*day, renewed)
	s.expectRecords("while a reload fails", smtp, strangers, s.old, s.live, s.next)
	renewed.Served = true
	h.Equal(t, "the time to retire", s.tend(0, renewed).Next.Sub(s.now), day)
	s.tend(day-time.Second, renewed)
	s.expectRecords("just before that", smtp, strangers, s.old, s.live, s.next)
	h.Equal(t, "the standing", s.tend(time.Second, renewed).Standing, dane.Ready)
	s.expectRecords("after it", smtp, strangers, s.live, s.next)

	s.withdraw(s.live)
	h.Check(t, s.tend(0, renewed).Problem)
	s.expectRecords("after somebody has deleted one", smtp, strangers, s.live, s.next)

	s.tend(0, Keys{Live: s.live, Next: s.next, Revoked: true, Served: true})
	s.expectRecords("while the server has a revoked certificate", smtp, strangers, s.live, s.next)
	s.tend(0, Keys{Live: s.next, Served: true})
	s.expectRecords("as soon as it has another", smtp, strangers, s.next)
}

func TestNamesThatShareRecordsByCNAME(t *testing.T) {
	t.Parallel()
	s := newSite(t, "_25._tcp.mail 7200 CNAME tlsa\n_465._tcp.mail CNAME tlsa")
	s.options.Writer, s.options.Ports, s.options.TTL = writerAt(s.server), []uint16{25, 465}, time.Minute
	keys := Keys{Live: s.live, Next: s.next, Served: true}
	s.tend(0, keys)
	h.Fails(t, s.after(time.Hour).Ready(s.next), smtp, "younger") // the CNAME may be new too
	s.options.Ports = nil
	s.tend(day, keys)
	h.Equal(t, "the standing", s.tend(2*day, keys).Standing, dane.Ready)
	s.expectRecords("after one port has been dropped", "tlsa."+zone, s.live, s.next)
}

// refusing is a Writer that will not publish one key's record.
type refusing struct {
	dane.Writer
	digest string
}

func (w refusing) Publish(ctx context.Context, r dane.Record) error {
	if r.Digest == w.digest {
		return errors.New("not now")
	}
	return w.Writer.Publish(ctx, r)
}

func TestTheNextKeyIsNeverPublishedAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	s.options.Writer = refusing{writerAt(s.server), digestOf(s.live)}
	report := s.tend(0, Keys{Live: s.live, Next: s.next, Served: true})
	h.Fails(t, report.Problem, "publish "+smtp, "not now")
	h.Equal(t, "the next try", report.Next.Sub(s.now), retryInterval)
	s.expectRecords("after the failure", smtp)
}

func TestADamagedFileIsReportedAndLeftAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	s.publish(s.live, time.Hour)
	s.options.Writer = writerAt(s.server)
	file := h.Write(t, filepath.Join(s.dir, "certificates", "mail", "dane.json"), "{")
	h.Fails(t, s.tend(0, Keys{Live: s.live, Next: s.next, Served: true}).Problem, "dane.json", "move it away")
	h.Equal(t, "the file", string(h.Read(t, file)), "{")
}

func TestARecordForTheIssuerHoldsBackAnotherIssuersCertificate(t *testing.T) {
	t.Parallel()
	first, second := testpki.NewRoot("R10"), testpki.NewRoot("R11")
	s := newSite(t, smtp+". TLSA 2 1 1 "+digestOf(first.Key.Public()))
	from := func(issuer *testpki.Identity) Credential {
		return Credential{Key: s.live, Chain: []*x509.Certificate{issuer.Issue("mail." + zone).Cert, issuer.Cert}}
	}
	h.Check(t, s.after(0).AdmitsSuccessor(from(first), from(first)))
	h.Fails(t, s.after(day).AdmitsSuccessor(from(first), from(second)), "add the record", digestOf(s.live))
	s.publish(s.live, time.Hour)
	h.Fails(t, s.after(0).AdmitsSuccessor(from(first), from(second)), "younger")
	h.Check(t, s.after(time.Hour).AdmitsSuccessor(from(first), from(second)))
}

func TestChecksTellWhetherClientsTrustTheZone(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	s.publish(s.live, time.Hour)
	results := func() string {
		var all []string
		for _, check := range s.after(0).Checks(t.Context(), &Credential{Key: s.live}, nil) {
			all = append(all, string(check.Result))
		}
		return strings.Join(all, ", ")
	}
	h.Equal(t, "signed and validated", results(), "passed, passed")

	s.options.Resolver = h.CachingUnbound(t, map[string]string{zone: s.server})
	h.Equal(t, "without a DS record", results(), "passed, not checked")

	s.options.Resolver = h.CachingUnbound(t, map[string]string{zone: s.server}, zone+". DS 1 13 2 "+digestOf(s.old))
	h.Equal(t, "with a wrong one", results(), "failed")
	h.Fails(t, s.after(0).Report(Credential{Key: s.live}, s.next).Problem, "refuse this server", "DNSSEC is broken")

	s.server = h.Address(t)
	h.BIND(t, s.server, zone, h.LongLivedZone("127.0.0.1"))
	s.options = dane.Options{Resolver: h.CachingUnbound(t, map[string]string{zone: s.server}), DNSPort: h.Port(s.server), Writer: writerAt(s.server)}
	s.publish(s.live, time.Hour)
	h.Equal(t, "not signed", results(), "passed, failed, passed")
}
