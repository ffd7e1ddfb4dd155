package compat

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
)

// fleet is a 2 x 2 on PostgreSQL that starts as the release, with one device that has an address.
// Both name servers are watched for a broken promise.
type fleet struct {
	*h.Cluster
	t            *testing.T
	name, secret string
	promise      func(token string)
}

const fleetAddress = "192.0.2.1"

func newFleet(t *testing.T) *fleet {
	t.Helper()
	current.program(t, "certloop-server") // built before anything waits for it
	f := &fleet{Cluster: h.StartCluster(t, released.program(t, "certloop-server"), lab.Zone, "2s"), t: t, secret: dnschallenge.NewSecret()}
	client, err := dnschallenge.NewService(f.URLs[0], nil)
	h.Check(t, err)
	t.Cleanup(client.Close)
	installation, err := client.Enrol(t.Context(), f.Code, f.secret)
	h.Check(t, err)
	h.Check(t, client.SetAddresses(t.Context(), f.secret, []netip.Addr{netip.MustParseAddr(fleetAddress)}))
	f.name = installation.Name
	f.promise, _ = f.WatchPromise(t, f.name)
	f.expectWorking()
	return f
}

// publish tries until an API has promised a token, as a device would.
func (f *fleet) publish(api int) string {
	f.t.Helper()
	token := dnschallenge.NewSecret()
	h.Eventually(f.t, "a publish", func() error {
		body := fmt.Sprintf(`{"records":[{"name":%q,"value":%q}]}`, f.name, token)
		status, reply, err := h.HTTP(http.MethodPost, f.URLs[api]+"/v1/challenges", body, "Authorization", "Bearer "+f.secret)
		if err == nil && status != http.StatusOK {
			err = fmt.Errorf("%d %s", status, reply)
		}
		return err
	})
	f.promise(token)
	return token
}

// expectWorking publishes at both APIs, and looks at both name servers.
func (f *fleet) expectWorking() {
	f.t.Helper()
	f.AwaitHealthy(f.t)
	f.publish(0)
	token := f.publish(1)
	for _, server := range f.DNS {
		awaitAnswer(f.t, server, f.name, dns.TypeA, fleetAddress)
		h.Until(f.t, "the token at "+server, func() bool {
			reply, err := h.Ask(server, f.name, dns.TypeTXT)
			return err == nil && slices.Contains(h.Values(reply), token)
		})
	}
}

// replace restarts a node as another version. An ordinary upgrade must never look like an operator's mistake.
func (f *fleet) replace(node *h.Node, v version) {
	f.t.Helper()
	node.Stop()
	for _, alarm := range []string{"rewound", "refuses this database", "refused a sender", "two name servers", "records differ", "do not serve"} {
		if strings.Contains(node.Output(), alarm) {
			f.t.Errorf("a false alarm from %s:\n%s", node.Config, node.Output())
		}
	}
	node.Program = v.program(f.t, "certloop-server")
	node.Start()
}

func TestRollingUpgradeAndBack(t *testing.T) {
	t.Parallel()
	for name, order := range map[string]func(*fleet) []*h.Node{
		"as the guide says": func(f *fleet) []*h.Node {
			return []*h.Node{f.Servers[0], f.Servers[1], f.Senders[0], f.APIs[0], f.Senders[1], f.APIs[1]}
		},
		"name servers last": func(f *fleet) []*h.Node {
			return []*h.Node{f.APIs[0], f.Senders[0], f.APIs[1], f.Servers[0], f.Senders[1], f.Servers[1]}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			for _, node := range order(f) {
				f.replace(node, current)
				f.expectWorking()
			}
			h.Equal(t, "rewinds", h.SQL(t, f.Database, "SELECT count(*) FROM rewinds"), "0")
			for _, node := range slices.Backward(order(f)) {
				f.replace(node, released)
				f.expectWorking()
			}
		})
	}
}

// Halfway through an upgrade, the node that is still the release names an empty database.
func TestReleasedSenderWithAnotherDatabase(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	for _, node := range []*h.Node{f.Servers[0], f.Servers[1], f.Senders[0], f.APIs[0]} {
		f.replace(node, current)
	}
	f.expectWorking()
	f.Senders[1].Stop()
	f.Senders[1].Edit(f.Database, f.Postgres.NewDatabase(t)).Start()
	for n, server := range f.Servers {
		server.AwaitOutput("refused a sender")
		f.publish(0)
		awaitAnswer(t, f.DNS[n], f.name, dns.TypeA, fleetAddress)
	}
	status, _, err := h.HTTP(http.MethodGet, f.Metrics[1]+"/healthz", "")
	h.Check(t, err)
	h.Equal(t, "the released sender's health", status, http.StatusServiceUnavailable)
}
