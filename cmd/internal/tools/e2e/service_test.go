package e2e

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// service is a whole token service in one certloop-server process.
type service struct {
	*h.Node
	dir, url, dns string
}

// newService writes the configuration. Keys at the start of more belong to [api].
func newService(t *testing.T, more ...string) *service {
	t.Helper()
	s, api := &service{dir: h.PublicDir(t), dns: h.Address(t)}, h.Address(t)
	s.url = "http://" + api
	s.Node = h.NewNode(t, binaries.Path(t, "certloop-server"), filepath.Join(s.dir, "server.toml"), fmt.Sprintf(
		"zone = %q\ndatabase = \"server.db\"\n[dns]\nlisten = %q\nnameservers = [\"ns1.test\"]\n[api]\nlisten = %q\n%s\n", lab.Zone, s.dns, api, strings.Join(more, "\n")))
	return s
}

func (s *service) append(t *testing.T, lines ...string) {
	t.Helper()
	h.Write(t, s.Config, string(h.Read(t, s.Config))+strings.Join(lines, "\n")+"\n")
}

// installation uses the token service through the devices' own client.
type installation struct {
	dnschallenge.Installation
	t      *testing.T
	secret string
}

func client(t *testing.T, url string) *dnschallenge.Service {
	t.Helper()
	c := testpki.Must(dnschallenge.NewService(url, nil))
	t.Cleanup(c.Close)
	return c
}

func enrol(t *testing.T, url, code string) *installation {
	t.Helper()
	i := &installation{t: t, secret: dnschallenge.NewSecret()}
	var err error
	i.Installation, err = client(t, url).Enrol(t.Context(), code, i.secret)
	h.Check(t, err)
	return i
}

func (i *installation) publish(url string) (token string, err error) {
	token = dnschallenge.NewSecret()
	return token, client(i.t, url).Publish(i.t.Context(), i.secret, []dnschallenge.Record{{Name: i.Name, Value: token}})
}

func (i *installation) mustPublish(url string, servers ...string) string {
	i.t.Helper()
	token, err := i.publish(url)
	h.Check(i.t, err)
	for _, server := range servers {
		h.Equal(i.t, "the token is at "+server, slices.Contains(h.TXT(i.t, server, i.Name), token), true)
	}
	return token
}

func awaitHealthy(t *testing.T, url string) {
	t.Helper()
	h.Until(t, "a healthy service", func() bool {
		status, _, _ := h.HTTP(http.MethodGet, url+"/healthz", "")
		return status == http.StatusOK
	})
}

func TestServiceLifecycle(t *testing.T) {
	t.Parallel()
	metrics := h.Address(t)
	s := newService(t, "open_registration = false", "[metrics]", fmt.Sprintf("listen = %q", metrics))
	code := s.Line("enroll-code", "--uses", "2", "--expires", "1d")
	s.Start()
	i := enrol(t, s.url, code)
	token := i.mustPublish(s.url, s.dns)
	h.Contains(t, h.Get(t, "http://"+metrics+"/metrics"), `certloop_api_request_seconds_count{route="POST /v1/challenges",status="200"} 1`,
		"certloop_dns_records 1", `certloop_nameserver_up{nameserver="local"} 1`, `certloop_dns_responses_total{rcode="NOERROR"} 1`)

	s.Signal(syscall.SIGTERM)
	s.Expect(0, "stored tokens")
	h.Equal(t, "a secret in the log", strings.Contains(s.Output(), code) || strings.Contains(s.Output(), i.secret), false)
	s.Start()
	awaitHealthy(t, s.url)
	h.Equal(t, "after a restart", fmt.Sprint(h.TXT(t, s.dns, i.Name)), "["+token+"]")

	s.Command("installations", "disable", i.Name).Expect(0, "disabled an installation")
	s.Command("installations", "list").Expect(0, i.ID+"  disabled")
	_, err := i.publish(s.url)
	h.Fails(t, err, "401", "disabled")
	h.Until(t, "its token to go", func() bool { return len(h.TXT(t, s.dns, i.Name)) == 0 })
	s.Command("installations", "enable", i.ID).Expect(0)
	i.mustPublish(s.url, s.dns)
	s.Command("installations", "delete", i.ID).Expect(0)
	s.Command("installations", "delete", i.ID).Expect(1, "no installation")

	s.Command("codes", "list", "--json").Expect(0, `"state":"usable"`, `"used":"1"`)
	h.Equal(t, "the code in the log", strings.Contains(s.Command("codes", "cancel", code).Expect(0).Output(), code), false)
	_, err = client(t, s.url).Enrol(t.Context(), code, dnschallenge.NewSecret())
	h.Fails(t, err, "cancelled")
	for _, args := range [][]string{{"enroll-code", "--uses", "0"}, {"enroll-code", "--expires", "7"}, {"codes"}, {"codes", "nope"}} {
		s.Command(args...).Expect(2)
	}
}

func TestTokensExpire(t *testing.T) {
	t.Parallel()
	s := newService(t, `token_lifetime = "1s"`)
	i := enrol(t, s.url, s.Start().Line("enroll-code"))
	i.mustPublish(s.url)
	h.Until(t, "the token to expire", func() bool { return len(h.TXT(t, s.dns, i.Name)) == 0 })
}

func TestDeviceAddressesAndRotation(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	plain := string(h.Read(t, w.config))
	h.Write(t, w.config, strings.Replace(plain, "[token_service]", "[token_service]\naddresses = [\"192.0.2.7\"]", 1))
	address := func() string {
		w.once(0)
		return fmt.Sprint(h.Values(testpki.Must(h.Ask(w.DNSAddr, "www."+w.status().Installation, dns.TypeA))))
	}
	h.Equal(t, "its own address", address(), "[192.0.2.7]")
	h.Write(t, w.config, plain)
	h.Equal(t, "the default", address(), "[127.0.0.1]")

	// Whether the service has heard of the new secret or not, the device finds its way back in.
	for _, f := range []fault{nil, answer(503, ""), func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		record(next, r)
		rw.WriteHeader(http.StatusBadGateway)
	}} {
		var before struct{ Secret string }
		h.Check(t, json.Unmarshal(h.Read(t, w.path("state", "installation.json")), &before))
		w.tokens.inject("/v1/secret", f)
		h.Equal(t, "success", w.certloop("rotate-secret").Wait() == 0, f == nil)
		w.tokens.inject("/v1/secret", nil)
		w.configure(certificate("web", fmt.Sprintf(`"n%d.{installation}"`, w.ca.count(newOrderPath))))
		w.once(0, "installed")
		h.Fails(t, client(t, w.TokenURL).SetAddresses(t.Context(), before.Secret, nil), "401")
	}
}

func handshake(address string, config *tls.Config) (tls.ConnectionState, error) {
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: h.Patience}, "tcp", address, config)
	if err != nil {
		return tls.ConnectionState{}, err
	}
	defer conn.Close()
	return conn.ConnectionState(), nil
}

func TestAPIGetsAndRenewsItsOwnCertificate(t *testing.T) {
	t.Parallel()
	s := newService(t)
	w := newWorldWith(t, lab.Options{TokenService: s.url, Pebble: lab.PebbleOptions{Resolver: s.dns, Profiles: lifetime(6 * time.Second)}})
	w.ca.inject(directoryPath, answer(503, ""))
	s.append(t, "[api.acme]", `domains = ["api.`+lab.Zone+`"]`, `state_dir = "own"`, "accept_terms = true",
		fmt.Sprintf("directory = %q\ntrust = %q", w.DirectoryURL, w.TrustFile))
	s.Start().AwaitOutput("HTTP 503")
	h.Equal(t, "DNS without a certificate", testpki.Must(h.Ask(s.dns, lab.Zone, dns.TypeSOA)).Authoritative, true)
	w.ca.inject(directoryPath, hide("renewalInfo"))
	config := &tls.Config{ServerName: "api." + lab.Zone, RootCAs: pki.Pool(w.Pebble().Roots[0])}
	serials := map[string]bool{}
	h.Until(t, "two certificates in turn", func() bool {
		if state, err := handshake(strings.TrimPrefix(s.url, "http://"), config); err == nil {
			serials[state.PeerCertificates[0].SerialNumber.String()] = true
		}
		return len(serials) == 2
	})
}

func TestAPITakesCertificateFiles(t *testing.T) {
	t.Parallel()
	s, ca := newService(t, `tls_certificate = "api.pem"`, `tls_key = "api.pem"`), testpki.NewRoot("ca")
	s.Start().AwaitOutput("no such file")
	h.Equal(t, "DNS without a certificate", testpki.Must(h.Ask(s.dns, lab.Zone, dns.TypeSOA)).Authoritative, true)
	for range 2 {
		leaf := ca.Issue("api")
		h.Write(t, filepath.Join(s.dir, "api.pem"), append(leaf.KeyPEM(), leaf.CertPEM()...))
		h.Until(t, "the new certificate", func() bool {
			state, err := handshake(strings.TrimPrefix(s.url, "http://"), &tls.Config{RootCAs: ca.Pool()})
			return err == nil && state.PeerCertificates[0].Equal(leaf.Cert)
		})
	}
}

func TestInitAndDoctor(t *testing.T) {
	t.Parallel()
	h.Need(t, "knotd")
	parent, resolver := h.Address(t), h.Address(t)
	own := "127.0.0.2:" + h.Port(parent)
	n := h.NewNode(t, binaries.Path(t, "certloop-server"), filepath.Join(t.TempDir(), "server.toml"), "")
	h.Check(t, os.Remove(n.Config))
	n.Command("init", "--zone", lab.Zone, "--nameserver", "ns1."+lab.Zone).Expect(2, "needs an address")
	n.Command("init", "--zone", lab.Zone, "--nameserver", "ns1.test", "--api-listen", "nope").Expect(2, "nothing was written")
	printed := n.Command("init", "--zone", "Dev.Certloop.Test.", "--nameserver", "ns1."+lab.Zone+"=127.0.0.2", "--dns-listen", own, "--api-listen", h.Address(t)).Expect(0)
	records := regexp.MustCompile(`(?m)^  (\S+\. (NS|A) .*)$`).FindAllStringSubmatch(printed.Output(), -1)
	n.Command("init", "--zone", "other.test").Expect(0, "Kept", records[0][1])

	h.Knot{Address: parent, Zone: "certloop.test", Records: "@ NS ns\nns A 127.0.0.1\n" + records[0][1] + "\n" + records[1][1]}.Start(t)
	h.Unbound(t, resolver, map[string][]string{"certloop.test": {parent}, lab.Zone: {own}}, "")
	doctor := func() *h.Process { return n.Command("doctor", "--resolver", resolver, "--dns-port", h.Port(parent)) }
	doctor().Expect(1, "ok    delegation", "FAIL  this name server", "expected:", "found:", "fix:      start certloop-server run", "FAIL  publish a probe token")
	n.Start().AwaitOutput("up to date")
	doctor().Expect(0, "over UDP", "over TCP", "ok    probe token through the resolver")
	h.Equal(t, "installations left", n.Command("installations", "list", "--json").Expect(0).Output(), "")

	h.Write(t, n.Config, strings.Replace(string(h.Read(t, n.Config)), "nameservers = [", `nameservers = ["ns2.test", `, 1))
	doctor().Expect(1, "FAIL  delegation", lab.Zone+". NS ns2.test.")
}

func TestPushToKnot(t *testing.T) {
	t.Parallel()
	primary, secondary, api := h.Address(t), h.Address(t), h.Address(t)
	h.Knot{Address: primary, Zone: "certloop.test", Records: "@ NS ns.invalid.", Secondary: secondary}.Start(t)
	follower := h.Knot{Address: secondary, Zone: "certloop.test", Primary: primary}.Start(t)
	config := fmt.Sprintf("zone = %q\ndatabase = \"db\"\n[api]\nlisten = %q\n[[kvpsend.rfc2136]]\nserver = %q\nzone = \"certloop.test\"\nwait_for = [%[3]q, %q]\ntsig_name = %q\ntsig_secret = ",
		lab.Zone, api, primary, secondary, h.TSIGName)
	n := h.NewNode(t, binaries.Path(t, "certloop-server"), filepath.Join(t.TempDir(), "server.toml"), config+`"d3Jvbmc="`)
	n.Start().AwaitOutput("check the zone's name, the TSIG key").Stop()
	h.Write(t, n.Config, config+`"`+h.TSIGSecret+`"`)
	url, code := "http://"+api, n.Start().Line("enroll-code", "--uses", "2")
	i := enrol(t, url, code)
	i.mustPublish(url, primary, secondary)

	follower.Signal(syscall.SIGSTOP)
	published := make(chan error)
	go func() {
		_, err := i.publish(url)
		published <- err
	}()
	h.Until(t, "the token at the primary", func() bool { return len(h.TXT(t, primary, i.Name)) == 2 })
	select {
	case err := <-published:
		t.Fatalf("answered before the secondary had the token: %v", err)
	case <-time.After(300 * time.Millisecond):
	}
	follower.Signal(syscall.SIGCONT)
	h.Check(t, <-published)
	h.Equal(t, "tokens at the secondary", len(h.TXT(t, secondary, i.Name)), 2)

	newWorldWith(t, lab.Options{TokenService: url, Code: code, Pebble: lab.PebbleOptions{Resolver: secondary}}).once(0)

	n.Stop()
	n.Command("installations", "delete", i.ID).Expect(0)
	n.Start()
	h.Until(t, "what was deleted meanwhile to go", func() bool { return len(testpki.Must(h.Ask(primary, i.Name, dns.TypeTXT)).Answer) == 0 })
}

func TestKeysArePinnedBothWays(t *testing.T) {
	t.Parallel()
	dir, program := t.TempDir(), binaries.Path(t, "certloop-server")
	node := func(name, config string) *h.Node { return h.NewNode(t, program, filepath.Join(dir, name), config) }
	keys := map[string]string{}
	for _, name := range []string{"sender", "ns", "other"} {
		keys[name] = node("none", "").Line("keygen", filepath.Join(dir, name+".key"))
	}
	node("none", "").Command("keygen", filepath.Join(dir, "ns.key")).Expect(1, "exists")
	h.Equal(t, "fingerprint", node("none", "").Line("keygen", "--show", filepath.Join(dir, "ns.key")), keys["ns"])
	address, sync := h.Address(t), h.Address(t)
	ns := node("ns", fmt.Sprintf("zone = \"a.test\"\n[dns]\nlisten = %q\nnameservers = \"ns.test\"\nsync_listen = %q\nkey = \"ns.key\"\nsenders = [%q]", address, sync, keys["sender"])).Start()
	sender := func(zone, key, pin string) *h.Node {
		return node("sender", fmt.Sprintf("zone = %q\ndatabase = \"db\"\n[kvpsend]\nkey = \"%s.key\"\nreceivers = [{address = %q, fingerprint = %q}]", zone, key, sync, keys[pin])).Start()
	}
	stranger := sender("a.test", "other", "ns")
	ns.AwaitOutput("fingerprint " + keys["other"])
	stranger.Stop()
	sender("a.test", "sender", "other").AwaitOutput("fingerprint " + keys["ns"]).Stop()
	sender("b.test", "sender", "ns").AwaitOutput("it serves the zone").Stop()
	_, err := handshake(sync, &tls.Config{InsecureSkipVerify: true, MaxVersion: tls.VersionTLS12})
	h.Fails(t, err, "protocol version")
	h.Equal(t, "without a sender", testpki.Must(h.Ask(address, "x.a.test", dns.TypeTXT)).Rcode, dns.RcodeServerFailure)
	sender("a.test", "sender", "ns").AwaitOutput("up to date")
	h.Equal(t, "tokens", len(h.TXT(t, address, "x.a.test")), 0)
}
