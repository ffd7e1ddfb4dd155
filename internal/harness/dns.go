package harness

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// Ask sends one query over TCP.
func Ask(server, name string, kind uint16) (*dns.Msg, error) {
	client := dns.Client{Net: "tcp", Timeout: 5 * time.Second}
	reply, _, err := client.Exchange(new(dns.Msg).SetQuestion(dns.Fqdn(name), kind), server)
	return reply, err
}

// Values returns the data of a reply's answers, without quotes.
func Values(reply *dns.Msg) []string {
	var values []string
	for _, rr := range reply.Answer {
		values = append(values, strings.ReplaceAll(strings.TrimPrefix(rr.String(), rr.Header().String()), `"`, ""))
	}
	return values
}

// TXT returns the TXT values at name. Anything but NOERROR fails the test.
func TXT(tb testing.TB, server, name string) []string {
	tb.Helper()
	reply, err := Ask(server, name, dns.TypeTXT)
	Check(tb, err)
	Equal(tb, "response code for "+name, dns.RcodeToString[reply.Rcode], "NOERROR")
	return Values(reply)
}

// Unbound starts a resolver at address that asks only the given servers for each zone. It serves the zone
// example.test itself, from records in zone file syntax, and is its own root, so that it asks nobody else.
func Unbound(tb testing.TB, address string, stubs map[string][]string, records string) *Process {
	tb.Helper()
	program, dir := Need(tb, "unbound"), tb.TempDir()
	apex := "@ 60 SOA ns.invalid. root.invalid. 1 60 60 60 1\n@ 60 NS ns.invalid.\n"
	Write(tb, filepath.Join(dir, "root.zone"), "$ORIGIN .\n"+apex)
	Write(tb, filepath.Join(dir, "example.zone"), "$ORIGIN example.test.\n$TTL 1\n"+apex+records+"\n")
	config := fmt.Sprintf(`server:
  interface: %s
  outgoing-interface: 127.0.0.1
  do-ip6: no
  username: ""
  chroot: ""
  pidfile: ""
  directory: %q
  use-syslog: no
  module-config: "iterator"
  do-not-query-localhost: no
  local-zone: "test." nodefault
  use-caps-for-id: yes
  cache-max-ttl: 0
  incoming-num-tcp: 500
  infra-host-ttl: 1
  infra-keep-probing: yes
  outbound-msg-retry: 20
  # Pebble waits only 2 s, which leaves no time to try a dead name server again and again.
  fast-server-permil: 1000
  fast-server-num: 1
  unknown-server-time-limit: 200
auth-zone:
  name: "."
  zonefile: "root.zone"
  for-downstream: no
auth-zone:
  name: "example.test."
  zonefile: "example.zone"
  for-downstream: no
`, strings.Replace(address, ":", "@", 1), dir)
	for zone, servers := range stubs {
		config += fmt.Sprintf("stub-zone:\n  name: %q\n", zone)
		for _, s := range servers {
			config += "  stub-addr: " + strings.Replace(s, ":", "@", 1) + "\n"
		}
	}
	return Start(tb, program, "-d", "-c", Write(tb, filepath.Join(dir, "unbound.conf"), config)).AwaitPort(address)
}

// The TSIG key that Knot takes updates with.
const (
	TSIGName   = "certloop"
	TSIGSecret = "Y2VydGxvb3AgdGVzdCBrZXksIG5vdCBhIHNlY3JldCE="
)

// Knot is one zone at an authoritative server.
type Knot struct {
	Address, Zone string
	Records       string // in zone file syntax; an SOA is added unless there is one
	Signed        bool   // with DNSSEC, under keys that Knot makes
	Primary       string // set at a secondary
	Secondary     string // set at its primary
}

func zoneFile(records string) string {
	if !slices.Contains(strings.Fields(records), "SOA") {
		records = "@ SOA ns.invalid. root.invalid. 1 1 1 600 1\n" + records
	}
	return "$TTL 1\n" + records + "\n"
}

// Start starts Knot DNS.
func (k Knot) Start(tb testing.TB) *Process {
	tb.Helper()
	program, dir := Need(tb, "knotd"), PublicDir(tb)
	at := func(address string) string { return strings.Replace(address, ":", "@", 1) }
	remote, role := "", "    file: zone\n"
	if other := k.Primary + k.Secondary; other != "" {
		remote, role = "remote:\n  - id: other\n    address: "+at(other)+"\n    key: "+TSIGName+"\n", role+"    notify: other\n"
	}
	if k.Primary != "" {
		role = "    master: other\n"
	}
	if k.Signed {
		role += "    dnssec-signing: on\n"
	}
	Write(tb, filepath.Join(dir, "zone"), zoneFile(k.Records))
	config := fmt.Sprintf(`server:
  listen: %[1]s
  rundir: %[2]s
log:
  - target: stderr
    any: info
database:
  storage: %[2]s
key:
  - id: %[3]s
    algorithm: hmac-sha256
    secret: %[4]s
%[5]sacl:
  - id: keyed
    key: %[3]s
    action: [update, transfer, notify]
zone:
  - domain: %[6]s
    storage: %[2]s
    acl: keyed
    zonefile-sync: -1
%[7]s`, at(k.Address), dir, TSIGName, TSIGSecret, remote, k.Zone, role)
	return Start(tb, program, "-c", Write(tb, filepath.Join(dir, "knot.conf"), config)).Await("the zone", func() error {
		reply, err := Ask(k.Address, k.Zone, dns.TypeSOA)
		if err == nil && !reply.Authoritative {
			return errors.New("not loaded")
		}
		return err
	})
}
