package e2e

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/web"
)

// addressWorld has a CA that validates at two free ports.
type addressWorld struct {
	*world
	http, tls string
}

func newAddressWorld(t *testing.T) addressWorld {
	t.Helper()
	plain, secure := h.Address(t), h.Address(t)
	return addressWorld{newWorld(t, lab.PebbleOptions{HTTPPort: portOf(plain), TLSPort: portOf(secure)}), plain, secure}
}

// use writes a configuration whose rehearsals look at the CA's two ports.
func (w addressWorld) use(certificates ...string) {
	rehearsal := fmt.Sprintf("[rehearsal]\nhttp_port = %s\ntls_port = %s", h.Port(w.http), h.Port(w.tls))
	sections := rehearsal + "\n" + strings.Join(certificates, "\n")
	if strings.Contains(sections, agent.InstallationName) {
		h.Write(w.t, w.config, w.ResolverConfig()+w.DeviceConfig()+sections)
	} else {
		w.configureAlone(w.ResolverConfig(), sections)
	}
}

func listenAt(section, address string) string {
	return fmt.Sprintf("[certificate.%s]\nlisten = %q", section, address)
}

// proveAddress gets a certificate for an address in each way, and each under another spelling.
func (w addressWorld) proveAddress(address string, spellings ...string) {
	w.t.Helper()
	plain, secure := net.JoinHostPort(address, h.Port(w.http)), net.JoinHostPort(address, h.Port(w.tls))
	for n, challenge := range []string{listenAt("http", plain), listenAt("tls_alpn", secure)} {
		name := fmt.Sprint("c", n)
		w.use(certificate(name, config.Quote(spellings[n]), challenge))
		w.once(0)
		leaf := w.live(name)
		h.Check(w.t, leaf.VerifyHostname(address))
		w.certloop("rehearse", name).Expect(0, "for "+address)
		w.once(0)
		h.Equal(w.t, "the same after another run", w.live(name).Equal(leaf), true)
		status := w.status().Certificates[0]
		h.Equal(w.t, "status", fmt.Sprint(status.OK, status.Domains, status.Rehearsal.Result), fmt.Sprint(true, []string{address}, agent.RehearsalPassed))
		w.certloop("status", name).Expect(0, address)
		w.certloop("doctor").Expect(0)
		w.certloop("renew", name).Expect(0)
	}
}

func TestIPv4Address(t *testing.T) {
	t.Parallel()
	w := newAddressWorld(t)
	w.proveAddress("127.0.0.1", " 127.0.0.1", "::ffff:127.0.0.1")
	w.certloop("check", w.livePath("c1", "fullchain.pem")).Expect(4, "127.0.0.1") // Pebble offers no way to ask
}

func TestIPv6Address(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skip("this machine has no IPv6 loopback")
	}
	h.Check(t, l.Close())
	newAddressWorld(t).proveAddress("::1", "[::1]", "0:0:0:0:0:0:0:0001")
}

func TestAddressesThatCannotBeProven(t *testing.T) {
	t.Parallel()
	w := newAddressWorld(t)
	w.use(certificate("web", `"127.0.0.1"`))
	w.once(2, "can be proven only by")
	for _, address := range []string{"0.0.0.0", "::", "fe80::1%lo", "127.0.0.0/8", "127.0.0.1:443", "127.0.0.01", "127.1", "*.127.0.0.1"} {
		w.use(certificate("web", config.Quote(address), listenAt("http", w.http)))
		w.once(2, "certificate.domains", address, "expected a domain name or an IP address")
	}
}

func TestAddressBesideAWildcard(t *testing.T) {
	t.Parallel()
	w := newAddressWorld(t)
	w.use(certificate("web", `["127.0.0.1", "*.{installation}"]`, `reload = ["sh", "-c", "env > reload"]`, `after_validation = ["sh", "-c", "env > after"]`,
		"[[certificate.challenge]]", `domains = "127.0.0.1"`, listenAt("challenge.http", w.http)))
	w.once(0)
	wildcard := "*." + w.status().Installation
	h.Equal(t, "names", fmt.Sprint(pki.Names(w.live("web"))), "["+wildcard+" 127.0.0.1]")
	h.Contains(t, string(h.Read(t, w.path("reload"))), "CERTLOOP_DOMAINS="+wildcard+" 127.0.0.1\n", "RENEWED_DOMAINS="+wildcard+" 127.0.0.1\n")
	h.Contains(t, string(h.Read(t, w.path("after"))), "RENEWED_DOMAINS=127.0.0.1 "+wildcard+"\n")
	records := w.certloop("tlsa").Expect(0, "_25._tcp.HOST.").Output()
	h.Equal(t, "a TLSA record for the address", strings.Contains(records, "_tcp.127.0.0.1"), false)
	w.expectSettled(1)
}

func TestEmbeddedServerOnAnAddress(t *testing.T) {
	t.Parallel()
	w, server := newAddressWorld(t), h.Address(t)
	w.use(certificate("named", ownNames), certificate("address", `"127.0.0.1"`, fmt.Sprintf("verify = %q", server), listenAt("tls_alpn", w.tls)))
	a := w.embed(slog.DiscardHandler)
	defer a.Close()
	listener := testpki.Must(net.Listen("tcp", server))
	defer h.Background(t, func(ctx context.Context) {
		_ = web.Serve(ctx, listener, a.TLSConfig(), http.NotFoundHandler(), slog.New(slog.DiscardHandler))
	})()
	h.Check(t, a.RunOnce(t.Context()))
	h.Check(t, a.Renew(t.Context(), "address"))

	for name, host := range map[string]string{"address": "127.0.0.1", "named": testpki.Must(a.Enrol(t.Context()))} {
		seen, err := handshake(server, &tls.Config{ServerName: host, RootCAs: pki.Pool(w.Pebble().Roots...)})
		h.Check(t, err)
		h.Equal(t, "the certificate for "+host, seen.PeerCertificates[0].Equal(w.live(name)), true)
	}
	h.Equal(t, "served", testpki.Must(a.Status(t.Context())).Certificates[1].Served, agent.ServedYes)
}
