package harness

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// LongLivedZone starts the records of a zone whose absences resolvers remember for an hour. Its name server is at ip.
func LongLivedZone(ip string) string {
	return "$TTL 3600\n@ SOA ns root 1 3600 3600 86400 3600\n@ NS ns\nns A " + ip + "\n"
}

// CachingUnbound starts a resolver that caches and validates as Debian's does, and returns its address.
// It asks only the given server for each zone, and is its own root. anchors are DNSKEY or DS records to trust.
func CachingUnbound(tb testing.TB, stubs map[string]string, anchors ...string) string {
	tb.Helper()
	program, dir, address := Need(tb, "unbound"), tb.TempDir(), Address(tb)
	Write(tb, filepath.Join(dir, "root.zone"), ". 3600 SOA ns.invalid. root.invalid. 1 60 60 60 3600\n. 3600 NS ns.invalid.\n")
	config := fmt.Sprintf(`server:
  interface: %s
  outgoing-interface: 127.0.0.1
  do-ip6: no
  username: ""
  chroot: ""
  pidfile: ""
  directory: %q
  use-syslog: no
  do-not-query-localhost: no
  local-zone: "test." nodefault
  aggressive-nsec: yes
  harden-below-nxdomain: yes
  ede: yes
`, strings.Replace(address, ":", "@", 1), dir)
	for _, anchor := range anchors {
		config += fmt.Sprintf("  trust-anchor: %q\n", strings.Join(strings.Fields(anchor), " "))
	}
	config += "auth-zone:\n  name: \".\"\n  zonefile: root.zone\n  for-downstream: no\n"
	for zone, server := range stubs {
		config += fmt.Sprintf("stub-zone:\n  name: %q\n  stub-addr: %s\n", zone, strings.Replace(server, ":", "@", 1))
	}
	Start(tb, program, "-d", "-c", Write(tb, filepath.Join(dir, "unbound.conf"), config)).AwaitPort(address)
	return address
}

// startBIND starts named on 127.0.0.1, with more options and statements.
func startBIND(tb testing.TB, dir, address, options, statements string) *Process {
	tb.Helper()
	_, port, _ := net.SplitHostPort(address)
	Write(tb, filepath.Join(dir, "no-roots"), ". 3600 NS ns.invalid.\n")
	config := fmt.Sprintf(`options {
  directory %q;
  pid-file none;
  session-keyfile none;
  listen-on port %s { 127.0.0.1; };
  listen-on-v6 { none; };
  dnssec-validation no;
  notify no;
  %s
};
controls { };
zone "." { type hint; file "no-roots"; };
%s
`, dir, port, options, statements)
	return Start(tb, Need(tb, "named"), "-g", "-n", "1", "-c", Write(tb, filepath.Join(dir, "named.conf"), config)).AwaitPort(address)
}

// CachingBIND starts a resolver in front of another, and returns its address.
// Unlike Unbound, it takes a name that is absent for one type as absent for all.
func CachingBIND(tb testing.TB, upstream string) string {
	tb.Helper()
	address := Address(tb)
	host, port, _ := net.SplitHostPort(upstream)
	startBIND(tb, tb.TempDir(), address, fmt.Sprintf("forward only; forwarders { %s port %s; };", host, port), "").AwaitOutput("running\n")
	return address
}

// BIND starts an authoritative server for one zone, which takes updates with the same key as Knot.
func BIND(tb testing.TB, address, zone, records string) {
	tb.Helper()
	dir := tb.TempDir()
	Write(tb, filepath.Join(dir, "zone"), zoneFile(records))
	statements := fmt.Sprintf(`key %[1]q { algorithm hmac-sha256; secret %[2]q; };
zone %[3]q { type primary; file "zone"; allow-update { key %[1]q; }; };`, TSIGName, TSIGSecret, zone)
	startBIND(tb, dir, address, "recursion no;", statements).Await("the zone", func() error {
		reply, err := Ask(address, zone, dns.TypeSOA)
		if err == nil && !reply.Authoritative {
			return errors.New("not loaded")
		}
		return err
	})
}
