package compat

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
)

// A token passes from the agent to the API, the sender and the name server. Each of the three steps is
// taken from the release to this tree, and the other way round.
func TestMixedTokenService(t *testing.T) {
	t.Parallel()
	for _, mix := range []struct{ agent, api, sender, nameServer version }{
		{released, current, current, released},
		{current, released, released, current},
		{released, current, released, current},
		{current, released, current, released},
	} {
		t.Run(fmt.Sprintf("%+v", mix), func(t *testing.T) {
			t.Parallel()
			dir, api, sync, s := h.PublicDir(t), h.Address(t), h.Address(t), service{dns: h.Address(t)}
			node := func(v version, name, config string) *h.Node {
				return h.NewNode(t, v.program(t, "certloop-server"), filepath.Join(dir, name+".toml"), fmt.Sprintf("zone = %q\n%s", lab.Zone, config))
			}
			keygen := func(v version, name string) string {
				return node(v, "keygen", "").Line("keygen", filepath.Join(dir, name+".key"))
			}
			nameServer := node(mix.nameServer, "ns", fmt.Sprintf(
				`dns = { listen = %q, nameservers = "ns.test", sync_listen = %q, key = "ns.key", senders = %q }`, s.dns, sync, keygen(mix.sender, "sender")))
			sender := node(mix.sender, "sender", fmt.Sprintf(`database = "server.db"
				kvpsend = { key = "sender.key", listen = "sender.sock", receivers = [{ address = %q, fingerprint = %q }] }`, sync, keygen(mix.nameServer, "ns")))
			nameServer.Start()
			sender.Start()
			s.code = node(mix.api, "api", fmt.Sprintf(`database = "server.db"
				api = { listen = %q, kvpsend = "sender.sock" }`, api)).Start().Line("enroll-code")
			s.url = "http://" + api
			awaitAnswer(t, s.dns, lab.Zone, dns.TypeTXT)

			d := newDevice(t, s)
			d.certloop(mix.agent, "run", "--once").Expect(0)
			name := strings.TrimPrefix(d.deployed().DNSNames[0], "*.")
			awaitAnswer(t, s.dns, name, dns.TypeA, "127.0.0.7")
			awaitAnswer(t, s.dns, "_acme-challenge."+name, dns.TypeTXT)

			t.Log("a name server that starts again needs a snapshot")
			nameServer.Stop()
			nameServer.Start()
			awaitAnswer(t, s.dns, name, dns.TypeA, "127.0.0.7")
			d.certloop(mix.agent, "rotate-secret").Expect(0)
			d.expectReplaced(mix.agent, "renew", "web")
		})
	}
}

// awaitAnswer waits until a name server answers with exactly these values.
func awaitAnswer(t *testing.T, server, name string, kind uint16, values ...string) {
	t.Helper()
	h.Eventually(t, fmt.Sprint(name, " to have ", values), func() error {
		reply, err := h.Ask(server, name, kind)
		if err == nil && (reply.Rcode != dns.RcodeSuccess || !slices.Equal(h.Values(reply), values)) {
			return fmt.Errorf("it answers %s", reply)
		}
		return err
	})
}

// After an upgrade the old daemon runs until it is restarted, and a container may be older than its host's command.
func TestCommandsReachTheOtherVersionsDaemon(t *testing.T) {
	t.Parallel()
	for command, daemon := range map[version]version{released: current, current: released} {
		t.Run(fmt.Sprintf("%s command, %s daemon", command, daemon), func(t *testing.T) {
			t.Parallel()
			d := newDevice(t, service{})
			running := d.certloop(daemon, "run").AwaitOutput("deployed")
			d.expectReplaced(command, "renew", "web")
			d.certloop(command, "rotate-secret").Expect(0)
			d.certloop(command, "rotate-account-key").Expect(0)
			d.expectReplaced(command, "revoke", "web", "--reason", "superseded")
			h.Until(t, "a good status", func() bool { return d.certloop(command, "status").Wait() == 0 })
			d.certloop(command, "status", "--json").Expect(0, pki.Serial(d.deployed()))
			h.Equal(t, "the daemon has ended", running.Exited(), false)
			h.Equal(t, "accounts", d.accounts.Load(), 1)
		})
	}
}
