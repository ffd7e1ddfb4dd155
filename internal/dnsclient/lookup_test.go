package dnsclient_test

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/internal/dnsclient"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const zone = "own.test"

// beside is the same port at another loopback address.
func beside(t *testing.T, address string, host int) string {
	t.Helper()
	other := fmt.Sprintf("127.0.0.%d:%s", host, h.Port(address))
	l, err := net.Listen("tcp", other)
	if err != nil {
		h.Missing(t, "this machine has only one loopback address")
	}
	h.Check(t, l.Close())
	return other
}

func startZone(t *testing.T, records string, signed bool) (address string, knot *h.Process) {
	t.Helper()
	address = h.Address(t)
	return address, h.Knot{Address: address, Zone: zone, Records: h.LongLivedZone("127.0.0.1") + records, Signed: signed}.Start(t)
}

func resolverFor(t *testing.T, server string, anchors ...string) dnsclient.Resolver {
	t.Helper()
	return dnsclient.Resolver{Address: h.CachingUnbound(t, map[string]string{zone: server}, anchors...), Port: h.Port(server)}
}

// signingKey returns the key of a signed zone that its parent would vouch for.
func signingKey(t *testing.T, server string) *dns.DNSKEY {
	t.Helper()
	for _, rr := range testpki.Must(h.Ask(server, zone, dns.TypeDNSKEY)).Answer {
		if key, ok := rr.(*dns.DNSKEY); ok && key.Flags&dns.SEP != 0 {
			return key
		}
	}
	t.Fatal("the zone has no key")
	return nil
}

func strangersKey(t *testing.T, zone string) *dns.DNSKEY {
	t.Helper()
	key := &dns.DNSKEY{Hdr: dns.RR_Header{Name: zone + ".", Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET}, Flags: 257, Protocol: 3, Algorithm: dns.ECDSAP256SHA256}
	testpki.Must(key.Generate(256))
	return key
}

func addTXT(t *testing.T, server, name string) {
	t.Helper()
	key := dnsclient.TSIG{Name: h.TSIGName, Secret: testpki.Must(base64.StdEncoding.DecodeString(h.TSIGSecret))}
	h.Check(t, dnsclient.Update(t.Context(), server, zone, key, []dnsclient.Record{{Name: name, Type: "TXT", Value: "token"}}, nil))
}

func expectKind(t *testing.T, err, kind error, parts ...string) {
	t.Helper()
	h.Fails(t, err, parts...)
	for _, other := range []error{dnsclient.ErrCannotAsk, dnsclient.ErrDNSSEC, dnsclient.ErrNameServers, dnsclient.ErrLoop} {
		h.Equal(t, fmt.Sprintf("%q is %q", err, other), errors.Is(err, other), errors.Is(kind, other))
	}
}

// Each resolver is first shown to be one that a careless question does poison.
func TestNoLookUpPoisonsAResolver(t *testing.T) {
	t.Parallel()
	for _, software := range []string{"BIND", "validating Unbound"} {
		t.Run(software, func(t *testing.T) {
			t.Parallel()
			server, _ := startZone(t, "_acme-challenge.aliased CNAME target\nwww A 192.0.2.1\nzz A 192.0.2.1", true)
			r := resolverFor(t, server, signingKey(t, server).String())
			if software == "BIND" {
				r.Address = h.CachingBIND(t, r.Address)
			}
			ctx := t.Context()
			places := map[string]string{
				"_acme-challenge.own.test":            "",
				"_acme-challenge.www.own.test":        "",
				"_acme-challenge.no.such.own.test":    "",
				"_label._acme-challenge.www.own.test": "",
				"_acme-challenge.aliased.own.test":    "target.own.test",
			}
			for name := range places {
				testpki.Must(r.ReadTXT(ctx, name))
				testpki.Must(r.Alias(ctx, name))
				testpki.Must(r.Follow(ctx, name))
				testpki.Must(r.Authorities(ctx, name))
				testpki.Must(r.Ask(ctx, name, dns.TypeTXT))
				_, domain, _ := strings.Cut(name, "_acme-challenge.")
				testpki.Must(r.Ask(ctx, domain, dns.TypeCAA))
			}
			for name, target := range places {
				addTXT(t, server, cmp.Or(target, name))
			}
			for name := range places {
				h.Equal(t, "the CA finds "+name, slices.Contains(h.TXT(t, r.Address, name), "token"), true)
			}

			const careless = "_acme-challenge.zz.own.test"
			testpki.Must(r.AskResolver(ctx, careless, dns.TypeCNAME))
			addTXT(t, server, careless)
			h.Equal(t, "after a careless question", testpki.Must(h.Ask(r.Address, careless, dns.TypeTXT)).Rcode, dns.RcodeNameError)
		})
	}
}

func TestAWildcardIsFollowedByCAsButIsNoDelegation(t *testing.T) {
	t.Parallel()
	const records = `* CNAME home
home TXT "at home"
_acme-challenge.same CNAME home
*.same CNAME home
_acme-challenge.onward CNAME missing
*._acme-challenge.account CNAME home
_acme-challenge.loop CNAME _acme-challenge.loop
`
	for _, software := range []string{"Knot", "BIND"} {
		t.Run(software, func(t *testing.T) {
			t.Parallel()
			server := h.Address(t)
			if all := h.LongLivedZone("127.0.0.1") + records; software == "BIND" {
				h.BIND(t, server, zone, all)
			} else {
				h.Knot{Address: server, Zone: zone, Records: all}.Start(t)
			}
			r := resolverFor(t, server)
			for name, want := range map[string]string{
				"_acme-challenge":                "_acme-challenge",
				"_acme-challenge.deep.er":        "_acme-challenge.deep.er",
				"_label._acme-challenge.other":   "_label._acme-challenge.other",
				"_acme-challenge.same":           "home",
				"_acme-challenge.onward":         "missing",
				"_label._acme-challenge.account": "home",
			} {
				place, found, err := r.Locate(t.Context(), name+"."+zone)
				h.Check(t, err)
				h.Equal(t, "the place for "+name, place+" in "+found.Name, want+"."+zone+" in "+zone)
				h.Equal(t, "what a CA reads at "+name, fmt.Sprint(testpki.Must(r.ReadTXT(t.Context(), name+"."+zone))), "[at home]")
			}
			_, err := r.ReadTXT(t.Context(), "_acme-challenge.loop."+zone)
			expectKind(t, err, dnsclient.ErrLoop, "_acme-challenge.loop."+zone)
		})
	}
}

func TestReadTXTFollowsReferralsAndNeedsEveryServer(t *testing.T) {
	t.Parallel()
	const child = "_acme-challenge." + zone
	server, _ := startZone(t, "_acme-challenge NS a\n_acme-challenge NS b\na A 127.0.0.2\nb A 127.0.0.3", false)
	a, b := beside(t, server, 2), beside(t, server, 3)
	const servers = "@ SOA a.own.test. root 1 60 60 60 3600\n@ NS a.own.test.\n@ NS b.own.test.\n"
	h.Knot{Address: a, Zone: child, Records: servers + "@ TXT both\n@ TXT one"}.Start(t)
	second := h.Knot{Address: b, Zone: child, Records: servers + "@ TXT both"}.Start(t)
	r := dnsclient.Resolver{Address: h.CachingUnbound(t, map[string]string{zone: server, child: a}), Port: h.Port(server)}
	h.Equal(t, "at both", fmt.Sprint(testpki.Must(r.ReadTXT(t.Context(), child))), "[both]")
	h.Equal(t, "the servers", len(testpki.Must(r.Authorities(t.Context(), child))), 2)

	second.Stop()
	h.Equal(t, "with one server down", fmt.Sprint(testpki.Must(r.ReadTXT(t.Context(), child))), "[both one]")

	h.Knot{Address: b, Zone: "other.test", Records: "@ NS ns.invalid."}.Start(t)
	_, err := r.ReadTXT(t.Context(), child)
	expectKind(t, err, dnsclient.ErrNameServers, "b.own.test", "lame")
}

func TestErrorsSayWhoseFaultItIs(t *testing.T) {
	t.Parallel()
	const name = "_acme-challenge." + zone
	for _, c := range []struct {
		fault string
		start func(*testing.T) dnsclient.Resolver
		kind  error
		words string
	}{
		{"no resolver", func(t *testing.T) dnsclient.Resolver {
			return dnsclient.Resolver{Address: h.Address(t)}
		}, dnsclient.ErrCannotAsk, "the resolver does not answer"},

		{"port 53 is closed to the device", func(t *testing.T) dnsclient.Resolver {
			server, _ := startZone(t, "", false)
			return dnsclient.Resolver{Address: resolverFor(t, server).Address, Port: h.Port(h.Address(t))}
		}, dnsclient.ErrCannotAsk, "cannot reach the name servers of own.test"},

		{"a resolver intercepts port 53", func(t *testing.T) dnsclient.Resolver {
			server, _ := startZone(t, "", false)
			bind := h.CachingBIND(t, resolverFor(t, server).Address)
			return dnsclient.Resolver{Address: bind, Port: h.Port(bind)}
		}, dnsclient.ErrCannotAsk, "intercepts"},

		{"a dead name server", func(t *testing.T) dnsclient.Resolver {
			return resolverFor(t, h.Address(t))
		}, dnsclient.ErrNameServers, "name servers for own.test"},

		{"a name server that has died since the resolver asked", func(t *testing.T) dnsclient.Resolver {
			server, knot := startZone(t, "", false)
			r := resolverFor(t, server)
			testpki.Must(r.ReadTXT(t.Context(), name))
			knot.Stop()
			return r
		}, dnsclient.ErrNameServers, "are dead"},

		{"a lame name server", func(t *testing.T) dnsclient.Resolver {
			server := h.Address(t)
			h.Knot{Address: server, Zone: "other.test", Records: "@ NS ns.invalid."}.Start(t)
			return resolverFor(t, server)
		}, dnsclient.ErrNameServers, "dead or lame"},

		{"signatures by another key", func(t *testing.T) dnsclient.Resolver {
			server, _ := startZone(t, "", true)
			return resolverFor(t, server, strangersKey(t, zone).String())
		}, dnsclient.ErrDNSSEC, "DNSSEC is broken"},

		{"a record added to a zone that was signed beforehand", func(t *testing.T) dnsclient.Resolver {
			signed, _ := startZone(t, "", true)
			server := h.Address(t)
			h.Knot{Address: server, Zone: zone, Records: transfer(t, signed) + name + ". TXT token"}.Start(t)
			return resolverFor(t, server, signingKey(t, signed).String())
		}, dnsclient.ErrDNSSEC, "no valid signature for the TXT"},
	} {
		t.Run(c.fault, func(t *testing.T) {
			t.Parallel()
			_, err := c.start(t).ReadTXT(t.Context(), name)
			expectKind(t, err, c.kind, c.words)
		})
	}
}

// transfer returns the zone file of a server.
func transfer(t *testing.T, server string) string {
	t.Helper()
	client := &dns.Transfer{TsigSecret: map[string]string{h.TSIGName + ".": h.TSIGSecret}, ReadTimeout: h.Patience}
	request := new(dns.Msg).SetAxfr(zone+".").SetTsig(h.TSIGName+".", dns.HmacSHA256, 300, time.Now().Unix())
	var lines []string
	for part := range testpki.Must(client.In(request, server)) {
		h.Check(t, part.Error)
		for _, rr := range part.RR {
			lines = append(lines, rr.String())
		}
	}
	return strings.Join(lines[:len(lines)-1], "\n") + "\n" // without the closing SOA
}

func TestTheDSRecordIsCheckedWhereTheResolverDoesNotValidate(t *testing.T) {
	t.Parallel()
	for _, right := range []bool{true, false} {
		server, _ := startZone(t, "_acme-challenge TXT token", true)
		key := signingKey(t, server)
		if !right {
			key = strangersKey(t, zone)
		}
		above := beside(t, server, 2)
		h.Knot{Address: above, Zone: "test", Records: h.LongLivedZone("127.0.0.2") + "own NS ns.own\nns.own A 127.0.0.1\n" + key.ToDS(dns.SHA256).String()}.Start(t)
		r := dnsclient.Resolver{Address: h.CachingUnbound(t, map[string]string{zone: server, "test": above}), Port: h.Port(server)}
		values, err := r.ReadTXT(t.Context(), "_acme-challenge."+zone)
		if right {
			h.Equal(t, "the values", fmt.Sprint(values, err), "[token] <nil>")
		} else {
			expectKind(t, err, dnsclient.ErrDNSSEC, "DS record")
		}
	}
}

func TestWithPort53ClosedAFallbackServerIsAsked(t *testing.T) {
	t.Parallel()
	const name = "_acme-challenge." + zone
	server, _ := startZone(t, "* CNAME elsewhere.invalid.", false)
	r := dnsclient.Resolver{Address: resolverFor(t, server).Address, Port: h.Port(h.Address(t)), Fallback: []string{server}}
	h.Equal(t, "the place", testpki.Must(r.Follow(t.Context(), name)), name)
	addTXT(t, server, name)
	h.Equal(t, "what the CA finds", fmt.Sprint(h.TXT(t, r.Address, name)), "[token]")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := r.ReadTXT(ctx, name)
	expectKind(t, err, dnsclient.ErrCannotAsk, "canceled")
}

func TestZonesBelowASignedOneAreFound(t *testing.T) {
	t.Parallel()
	server, _ := startZone(t, "public NS ns.public\nns.public A 127.0.0.2", true)
	public, internal := beside(t, server, 2), beside(t, server, 3)
	h.Knot{Address: public, Zone: "public." + zone, Records: h.LongLivedZone("127.0.0.2")}.Start(t)
	h.Knot{Address: internal, Zone: "internal." + zone, Records: h.LongLivedZone("127.0.0.3")}.Start(t)
	stubs := map[string]string{zone: server, "public." + zone: public, "internal." + zone: internal}
	r := dnsclient.Resolver{Address: h.CachingUnbound(t, stubs), Port: h.Port(server), Primary: internal}
	for _, child := range []string{"public." + zone, "internal." + zone} {
		_, found, err := r.Locate(t.Context(), "_acme-challenge.www."+child)
		h.Check(t, err)
		h.Equal(t, "the zone", found.Name, child)
	}
}

func TestADeviceThatCannotReachASignedZoneLeavesTheResolverClean(t *testing.T) {
	t.Parallel()
	const name = "_acme-challenge." + zone
	server, _ := startZone(t, "", true)
	r := resolverFor(t, server, signingKey(t, server).String())
	r.Port = h.Port(h.Address(t))
	_, err := r.Alias(t.Context(), name)
	expectKind(t, err, dnsclient.ErrCannotAsk)
	_, err = r.Ask(t.Context(), zone, dns.TypeCAA)
	expectKind(t, err, dnsclient.ErrCannotAsk)
	addTXT(t, server, name)
	h.Equal(t, "what the CA finds", fmt.Sprint(h.TXT(t, r.Address, name)), "[token]")
}
