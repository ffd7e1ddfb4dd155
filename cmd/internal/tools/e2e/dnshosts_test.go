package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func (d *ownDNS) resolverSettings() string {
	return fmt.Sprintf("resolver = %q\ndns_port = %s", d.resolver, h.Port(d.primary))
}

// doctor first hides the configuration, which holds a secret, from other users.
func (d *ownDNS) doctor() *h.Process {
	h.Check(d.t, os.Chmod(d.config, 0o600))
	return d.certloop("doctor")
}

// The CA and the device share a resolver that remembers an absence for an hour.
func TestASharedResolverAndAWildcardCNAME(t *testing.T) {
	t.Parallel()
	for name, records := range map[string]string{"plain": "", "wildcard": "* CNAME home.dyndns.test."} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := &ownDNS{primary: h.Address(t)}
			h.BIND(t, d.primary, ownZone, h.LongLivedZone("127.0.0.1")+records)
			dyndns := "127.0.0.2:" + h.Port(d.primary)
			h.Knot{Address: dyndns, Zone: "dyndns.test", Records: h.LongLivedZone("127.0.0.2") + "home A 127.0.0.1"}.Start(t)
			d.resolver = h.CachingBIND(t, h.CachingUnbound(t, map[string]string{ownZone: d.primary, "dyndns.test": dyndns}))
			d.world = newWorld(t, lab.PebbleOptions{Resolver: d.resolver})
			d.configureAlone(d.resolverSettings(), certificate("web", `["own.test", "*.own.test", "www.own.test"]`, d.rfc2136()))
			d.doctor().Expect(0)
			d.certloop("rehearse", "web").Expect(0)
			d.once(0)
			d.expectIssued(1, 1)
		})
	}
}

// The CA asks a node that gets each change two seconds after the one that the device asks.
func TestSettlingGrowsAfterALaggingNodeHasFailedAnOrder(t *testing.T) {
	t.Parallel()
	d, far, forCA := &ownDNS{primary: h.Address(t), resolver: h.Address(t)}, h.Address(t), h.Address(t)
	for _, node := range []string{d.primary, far} {
		h.Knot{Address: node, Zone: ownZone, Records: "@ NS ns\nns A 127.0.0.1"}.Start(t)
	}
	h.Unbound(t, d.resolver, map[string][]string{ownZone: {d.primary}}, "")
	h.Unbound(t, forCA, map[string][]string{ownZone: {far}}, "")
	d.world = newWorld(t, lab.PebbleOptions{Resolver: forCA})
	use := func(lagging string) {
		script := `action=add; [ "$1" = present ] || action=delete
update() { printf 'server 127.0.0.1 %s\nzone own.test.\nupdate %s %s 1 TXT "%s"\nsend\n' $1 $action "$CERTLOOP_RECORD" "$CERTLOOP_VALUE" | "$0" -y "$KEY"; }
` + fmt.Sprintf("update %s; (%s && update %s) >/dev/null 2>&1 &", h.Port(d.primary), lagging, h.Port(far))
		command := config.Quote("env", "KEY=hmac-sha256:"+h.TSIGName+":"+h.TSIGSecret, "sh", "-c", script, h.Need(t, "nsupdate"))
		d.configureAlone(d.resolverSettings(), certificate("web", `"own.test"`, "[certificate.dns]", "provider = 'command'", "command = ["+command+"]"))
	}
	use("false") // so that the first order fails however slow this machine is
	d.once(1, "waiting longer from now on", "settle=5s")
	use("sleep 2")
	d.endBackoff()
	d.once(0)
	d.live("web")
}

func TestAChallengeMethodForEachDomain(t *testing.T) {
	t.Parallel()
	d, port := &ownDNS{primary: h.Address(t), resolver: h.Address(t)}, h.Port(h.Address(t))
	second := "127.0.0.2:" + h.Port(d.primary)
	h.BIND(t, d.primary, ownZone, "@ NS ns\nns A 127.0.0.1\nwww A 127.0.0.1")
	h.Knot{Address: second, Zone: "second.test", Records: "@ NS ns\nns A 127.0.0.2"}.Start(t)
	d.world = newWorld(t, lab.PebbleOptions{Resolver: d.resolver, HTTPPort: testpki.Must(strconv.Atoi(port))})
	h.Unbound(t, d.resolver, map[string][]string{ownZone: {d.primary}, "second.test": {second}, lab.Zone: {d.DNSAddr}}, "")
	method := func(domains, section string) string {
		return "[[certificate.challenge]]\ndomains = " + domains + "\n" + strings.Replace(section, "certificate.", "certificate.challenge.", 1)
	}
	use := func(atSecond string) {
		d.configure("[rehearsal]\nhttp_port = "+port, certificate("web", `["{installation}", "own.test", "*.own.test", "*.second.test", "www.own.test"]`,
			method(`["own.test", "*.own.test"]`, d.rfc2136()),
			method(`"*.second.test"`, atSecond),
			method(`"www.own.test"`, "[certificate.http]\nlisten = '127.0.0.1:"+port+"'")))
		d.prepend(d.resolverSettings())
	}
	expectTidy := func() {
		t.Helper()
		h.Equal(t, "tokens at the service", d.storedTokens(), 0)
		h.Equal(t, "tokens at BIND", len(testpki.Must(h.Ask(d.primary, "_acme-challenge.own.test", dns.TypeTXT)).Answer), 0)
		h.Equal(t, "tokens at Knot", len(testpki.Must(h.Ask(second, "_acme-challenge.second.test", dns.TypeTXT)).Answer), 0)
	}
	atSecond := strings.Replace(d.rfc2136(), d.primary, second, 1)

	use(strings.Replace(atSecond, h.TSIGSecret, "d3Jvbmc=", 1))
	d.once(1, "step 8", "second.test")
	h.Equal(t, "challenges answered", d.ca.count(challengePath), 0)

	use(atSecond)
	d.endBackoff()
	d.once(0)
	h.Equal(t, "names", len(d.live("web").DNSNames), 5)
	d.expectIssued(1, 1)
	expectTidy()
}

// lego's rfc2136 takes one record at a time.
func TestAnOrderThroughCertloopDNS(t *testing.T) {
	t.Parallel()
	h.Need(t, "certloop-dns")
	d := newOwnDNS(t)
	variables := fmt.Sprintf("DNSUPDATE_NAMESERVER=%s\nDNSUPDATE_SEQUENCE_INTERVAL=0\nDNSUPDATE_TSIG_ALGORITHM=hmac-sha256.\nDNSUPDATE_TSIG_KEY=%s\nDNSUPDATE_TSIG_SECRET=%s\n",
		d.primary, h.TSIGName, h.TSIGSecret)
	d.use("[certificate.dns]", "provider = 'dnsupdate'", "[certificate.dns.env]", "DNSUPDATE_TSIG_SECRET = 'for all to read'")
	d.certloop("doctor").Expect(1, "FAIL  permissions")

	h.Write(t, d.path("dns.env"), "DNSUPDATE_TTL=1")
	d.use("[certificate.dns]", "provider = 'dnsupdate'", "env_file = 'dns.env'")
	d.doctor().Expect(1, "certloop-dns help dnsupdate")

	h.Write(t, d.path("dns.env"), variables)
	h.Equal(t, "the secret in the log", strings.Contains(d.once(0, "deleted the tokens").Output(), h.TSIGSecret), false)
	d.expectIssued(1, 1)
	h.Equal(t, "tokens left", len(testpki.Must(h.Ask(d.primary, "alias."+ownZone, dns.TypeTXT)).Answer), 0)
}

func TestDoctorTellsBrokenDNSSECFromADeadNameServer(t *testing.T) {
	t.Parallel()
	d := &ownDNS{primary: h.Address(t), world: newWorld(t, lab.PebbleOptions{})}
	h.Knot{Address: d.primary, Zone: ownZone, Signed: true, Records: h.LongLivedZone("127.0.0.1")}.Start(t)
	doctor := func(server string, anchors ...string) *h.Process {
		d.resolver = h.CachingUnbound(t, map[string]string{ownZone: server}, anchors...)
		d.configureAlone(d.resolverSettings(), certificate("web", `"own.test"`, d.rfc2136()))
		return d.doctor()
	}
	doctor(d.primary, trustAnchors(d.primary)...).Expect(0)

	broken := doctor(d.primary, ownZone+". DS 1 13 2 "+strings.Repeat("ab", 32)).Expect(1, "DNSSEC is broken", "DS record").Output()
	h.Equal(t, "it blames the name servers", strings.Contains(broken, "dead") || strings.Contains(broken, "make the zone's name servers answer"), false)

	dead := doctor(h.Address(t), trustAnchors(d.primary)...).Expect(1, "the name servers for own.test").Output()
	h.Equal(t, "it blames DNSSEC", strings.Contains(dead, "DNSSEC"), false)
}
