package harness

import (
	"fmt"
	"path/filepath"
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
func Unbound(tb testing.TB, address string, stubs map[string][]string, records string) {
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
	Start(tb, program, "-d", "-c", Write(tb, filepath.Join(dir, "unbound.conf"), config)).AwaitPort(address)
}
