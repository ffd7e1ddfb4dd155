package nameserver

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/kvpsend"
	"github.com/certloop/certloop/state/db"
)

func testOptions(records *kvpsend.Receiver) Options {
	return Options{Records: records, Listen: []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:0")}, Zone: Zone{
		Name: "dev.test", Nameservers: []string{"ns1.dev.test", "ns2.elsewhere.test"}, Hostmaster: "first.last@example.test",
		Records:          []string{"ns1 A 192.0.2.1", "ns1 AAAA 2001:db8::1", `@ CAA 0 issue "ca.test"`, `@ TXT "v=spf1 -all"`, "www 60 CNAME example.test."},
		DefaultAddresses: []netip.Addr{netip.MustParseAddr("192.0.2.9")}, NamedRanges: PrivateRanges(),
	}}
}

func start(tb testing.TB, o Options) *Server {
	tb.Helper()
	s, err := Listen(o)
	h.Check(tb, err)
	h.Background(tb, s.Serve)
	return s
}

// fed returns a receiver with the tokens of the installation "one", and a function that stops its sender.
func fed(tb testing.TB, lease time.Duration) (*kvpsend.Receiver, func()) {
	tb.Helper()
	ctx := tb.Context()
	store := testpki.Must(db.Open(ctx, filepath.Join(tb.TempDir(), "db")))
	tb.Cleanup(func() { _ = store.Close() })
	testpki.Must(store.Enrol(ctx, db.Enrolment{WithoutCode: true, ID: "one", Secret: "s"}))
	tokens := []db.Token{{Name: "_acme-challenge.one.dev.test", Value: "a"}, {Name: "_acme-challenge.one.dev.test", Value: "b"}}
	for name, count := range map[string]int{"some.one.dev.test": 15, "many.one.dev.test": 256} {
		for n := range count {
			tokens = append(tokens, db.Token{Name: name, Value: fmt.Sprintf("%043d", n)})
		}
	}
	h.Check(tb, store.AddTokens(ctx, "one", tokens, time.Now().Add(time.Hour)))
	h.Check(tb, store.SetAddresses(ctx, "one", "one.dev.test", []netip.Addr{netip.MustParseAddr("2001:db8::7")}))
	r := kvpsend.NewReceiver("dev.test")
	sender := testpki.Must(kvpsend.NewSender(kvpsend.SenderOptions{Zone: "dev.test", Source: store, Lease: lease, Peers: []kvpsend.Peer{kvpsend.LocalPeer("r", r)}}))
	stop := h.Background(tb, sender.Run)
	ctx, cancel := context.WithTimeout(ctx, h.Patience)
	defer cancel()
	h.Check(tb, sender.Sync(ctx))
	return r, stop
}

func exchange(t *testing.T, s *Server, network string, m *dns.Msg) *dns.Msg {
	t.Helper()
	reply, _, err := (&dns.Client{Net: network, Timeout: h.Patience, UDPSize: 4096}).Exchange(m, s.Addrs()[0].String())
	h.Check(t, err)
	return reply
}

func question(name string, kind uint16) *dns.Msg { return new(dns.Msg).SetQuestion(name, kind) }

func summary(m *dns.Msg) string {
	values := h.Values(m)
	slices.Sort(values)
	if m.Rcode != dns.RcodeSuccess {
		return dns.RcodeToString[m.Rcode]
	}
	return cmp.Or(strings.Join(values, ", "), "NODATA")
}

func TestAnswers(t *testing.T) {
	records, _ := fed(t, time.Minute)
	s := start(t, testOptions(records))
	for _, test := range []struct {
		name string
		kind uint16
		want string
	}{
		{"_ACME-Challenge.oNe.DEV.test.", dns.TypeTXT, "a, b"},
		{"_acme-challenge.nobody.dev.test.", dns.TypeTXT, "NODATA"},
		{`_acme-challenge\.one.dev.test.`, dns.TypeTXT, "NODATA"},
		{"dev.test.", dns.TypeSOA, `ns1.dev.test. first\.last.example.test. 1 7200 3600 1209600 2`},
		{"Dev.Test.", dns.TypeNS, "ns1.dev.test., ns2.elsewhere.test."},
		{"dev.test.", dns.TypeCAA, "0 issue ca.test"},
		{"dev.test.", dns.TypeA, "NODATA"},
		{"ns1.dev.test.", dns.TypeA, "192.0.2.1"},
		{"www.dev.test.", dns.TypeAAAA, "example.test."},
		{"one.dev.test.", dns.TypeCAA, "NODATA"},
		{"one.dev.test.", dns.TypeNS, "NODATA"},
		{"one.dev.test.", dns.TypeSOA, "NODATA"},
		{"one.dev.test.", 65280, "NODATA"},
		{"many.one.dev.test.", dns.TypeANY, "RFC8482 "},
		{"other.dev.test.", dns.TypeA, "192.0.2.9"},
		{"other.dev.test.", dns.TypeAAAA, "NODATA"},
		{"_acme-challenge.other.dev.test.", dns.TypeA, "NODATA"},
		{"www.one.dev.test.", dns.TypeAAAA, "2001:db8::7"},
		{"one.dev.test.", dns.TypeA, "NODATA"},
		{"192-168-1-5.one.dev.test.", dns.TypeA, "192.168.1.5"},
		{"192-168-1-5.one.dev.test.", dns.TypeAAAA, "NODATA"},
		{"fd00--5.one.dev.test.", dns.TypeAAAA, "fd00::5"},
		{"203-0-113-5.other.dev.test.", dns.TypeA, "NODATA"},
		{"test.", dns.TypeNS, "REFUSED"},
		{".", dns.TypeNS, "REFUSED"},
		{"xdev.test.", dns.TypeTXT, "REFUSED"},
		{`x\.dev.test.`, dns.TypeTXT, "REFUSED"},
		{"dev.test.", dns.TypeAXFR, "REFUSED"},
		{"dev.test.", dns.TypeIXFR, "REFUSED"},
	} {
		for _, network := range []string{"udp", "tcp"} {
			what := fmt.Sprint(test.name, " ", test.kind, " over ", network)
			reply := exchange(t, s, network, question(test.name, test.kind))
			h.Equal(t, what, summary(reply), test.want)
			h.Equal(t, what+": question", reply.Question[0].Name, test.name)
			h.Equal(t, what+": AA, RD, RA", fmt.Sprint(reply.Authoritative, reply.RecursionDesired, reply.RecursionAvailable), fmt.Sprint(test.want != "REFUSED", true, false))
			if test.want == "NODATA" {
				soa := reply.Ns[0].Header()
				h.Equal(t, what+": authority", fmt.Sprint(strings.ToLower(soa.Name), soa.Rrtype, soa.Ttl), "dev.test.6 2")
			}
		}
	}
	h.Equal(t, "glue", len(exchange(t, s, "udp", question("dev.test.", dns.TypeNS)).Extra), 2)
}

func TestEDNSAndTruncation(t *testing.T) {
	records, _ := fed(t, time.Minute)
	s := start(t, testOptions(records))
	size := func(network string, m *dns.Msg) string {
		reply := exchange(t, s, network, m)
		return fmt.Sprint(reply.Truncated, len(reply.Answer), reply.IsEdns0() != nil)
	}
	h.Equal(t, "over 512 bytes", size("udp", question("some.one.dev.test.", dns.TypeTXT)), "true 0 false")
	h.Equal(t, "with EDNS", size("udp", question("some.one.dev.test.", dns.TypeTXT).SetEdns0(1232, false)), "false 15 true")
	h.Equal(t, "over the client's size", size("udp", question("some.one.dev.test.", dns.TypeTXT).SetEdns0(600, false)), "true 0 true")
	h.Equal(t, "over 1232 bytes", size("udp", question("many.one.dev.test.", dns.TypeTXT).SetEdns0(65000, false)), "true 0 true")
	h.Equal(t, "over TCP", size("tcp", question("many.one.dev.test.", dns.TypeTXT)), "false 256 false")

	m := question("dev.test.", dns.TypeCAA).SetEdns0(4096, true)
	m.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_LOCAL{Code: 65001, Data: []byte("x")}}
	opt := exchange(t, s, "udp", m).IsEdns0()
	h.Equal(t, "size, DO, options", fmt.Sprint(opt.UDPSize(), opt.Do(), len(opt.Option)), "1232 true 0")
	m.IsEdns0().SetVersion(1)
	reply := exchange(t, s, "udp", m)
	h.Equal(t, "EDNS version 1", fmt.Sprint(reply.Rcode, reply.IsEdns0().Version(), len(reply.Answer)), "16 0 0")

	for want, m := range map[string]*dns.Msg{
		"FORMERR": question("dev.test.", dns.TypeA).SetEdns0(512, false).SetEdns0(512, false),
		"NOTIMP":  new(dns.Msg).SetUpdate("dev.test."),
		"REFUSED": {Question: []dns.Question{{Name: "dev.test.", Qtype: dns.TypeTXT, Qclass: dns.ClassCHAOS}}},
	} {
		h.Equal(t, "code", summary(exchange(t, s, "udp", m)), want)
	}
	h.Equal(t, "a header alone", summary(exchange(t, s, "udp", new(dns.Msg))), "FORMERR")
}

func TestWithoutALease(t *testing.T) {
	empty := start(t, testOptions(kvpsend.NewReceiver("dev.test")))
	h.Equal(t, "TXT before a sync", summary(exchange(t, empty, "udp", question("one.dev.test.", dns.TypeTXT))), "SERVFAIL")
	h.Equal(t, "A before a sync", summary(exchange(t, empty, "udp", question("one.dev.test.", dns.TypeA))), "SERVFAIL")
	h.Equal(t, "static TXT", summary(exchange(t, empty, "udp", question("dev.test.", dns.TypeTXT))), "v=spf1 -all")

	records, stop := fed(t, time.Second)
	stale := start(t, testOptions(records))
	stop()
	h.Until(t, "the lease to end", func() bool {
		return summary(exchange(t, stale, "udp", question("_acme-challenge.one.dev.test.", dns.TypeTXT))) == "SERVFAIL"
	})
	h.Equal(t, "a stale address", summary(exchange(t, stale, "udp", question("one.dev.test.", dns.TypeAAAA))), "2001:db8::7")
}

func TestIPv6(t *testing.T) {
	if l, err := net.Listen("tcp6", "[::1]:0"); err != nil {
		t.Skip("this machine has no IPv6 loopback")
	} else {
		_ = l.Close()
	}
	o := testOptions(kvpsend.NewReceiver("dev.test"))
	o.Listen = []netip.AddrPort{netip.MustParseAddrPort("[::1]:0")}
	s := start(t, o)
	for _, network := range []string{"udp", "tcp"} {
		h.Equal(t, network, summary(exchange(t, s, network, question("ns1.dev.test.", dns.TypeAAAA))), "2001:db8::1")
	}
}

func TestRateLimit(t *testing.T) {
	l := newLimiter(10, false)
	count := func(address string, second time.Duration) string {
		var allowed, slipped int
		for range 30 {
			if ok, slip := l.admit(net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)), l.start.Add(second*time.Second)); ok {
				allowed++
			} else if slip {
				slipped++
			}
		}
		return fmt.Sprint(allowed, slipped)
	}
	h.Equal(t, "a burst", count("192.0.2.1:1", 0), "10 10")
	h.Equal(t, "its neighbour", count("192.0.2.200:1", 0), "0 15")
	h.Equal(t, "a second later", count("192.0.2.1:1", 1), "10 10")
	h.Equal(t, "IPv6", count("[2001:db8::1]:1", 2), "10 10")
	h.Equal(t, "in the same /56", count("[2001:db8:0:ff::1]:1", 2), "0 15")
	h.Equal(t, "loopback", count("127.0.0.1:1", 2), "30 0")

	o := testOptions(kvpsend.NewReceiver("dev.test"))
	o.RateLimit, o.LimitLoopback = 1, true
	s := start(t, o)
	conn := testpki.Must(dns.Dial("udp", s.Addrs()[0].String()))
	defer conn.Close()
	for range 20 {
		h.Check(t, conn.WriteMsg(question("dev.test.", dns.TypeCAA)))
	}
	h.Check(t, conn.SetDeadline(time.Now().Add(h.Patience)))
	h.Until(t, "a truncated reply", func() bool { return testpki.Must(conn.ReadMsg()).Truncated })
	h.Equal(t, "over TCP", summary(exchange(t, s, "tcp", question("dev.test.", dns.TypeCAA))), "0 issue ca.test")
}

func TestBadStaticRecords(t *testing.T) {
	for record, want := range map[string]string{
		"ns1 A": "expected a record", "ns1 A nope": "expected a record", "$INCLUDE /etc/passwd": "expected one record",
		"x.other.test. A 192.0.2.1": "outside the zone", "sub NS ns.other.test.": "cannot be set", "* A 192.0.2.1": "cannot be served",
		"@ CNAME other.test.": "CNAME and another",
	} {
		h.Fails(t, Zone{Name: "dev.test", Nameservers: []string{"ns.test"}, Records: []string{record}}.Check(), want)
	}
}

func FuzzRespond(f *testing.F) {
	records, _ := fed(f, 10*time.Minute)
	s := start(f, testOptions(records))
	for _, m := range []*dns.Msg{question("some.one.dev.test.", dns.TypeTXT).SetEdns0(900, true), question("fd00--1.a.dev.test.", dns.TypeAAAA), question("dev.test.", dns.TypeNS), {}} {
		f.Add(testpki.Must(m.Pack()))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		reply := s.respond(nil, packet, new(query), overUDP)
		if reply == nil {
			return
		}
		var m dns.Msg
		h.Check(t, m.Unpack(reply))
		h.Equal(t, "a response, with the query's id, that fits", m.Response && m.Id == uint16At(packet, 0) && len(reply) <= ednsSize, true)
	})
}
