package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

func TestTwoByTwo(t *testing.T) {
	t.Parallel()
	h.Need(t, "unbound")
	c, resolver := h.StartCluster(t, binaries.Path(t, "certloop-server"), lab.Zone, "1500ms"), h.Address(t)
	h.Unbound(t, resolver, map[string][]string{lab.Zone: c.DNS[:]}, "")
	w := newWorldWith(t, lab.Options{TokenService: c.URLs[0], Code: c.Code, Pebble: lab.PebbleOptions{Resolver: resolver}})
	i := enrol(t, c.URLs[1], c.Code)
	promise, answers := c.WatchPromise(t, i.Name)
	// works shows that issuance goes on through one API.
	works := func(api int) {
		t.Helper()
		promise(i.mustPublish(c.URLs[api]))
		w.TokenURL = c.URLs[api]
		w.configure(certificate("web", fmt.Sprintf(`"n%d.{installation}"`, w.ca.count(newOrderPath))))
		w.once(0, "installed")
	}
	promise(i.mustPublish(c.URLs[0], c.DNS[:]...))
	works(0)

	t.Log("a name server is paused, and then finds itself behind")
	c.Servers[0].Signal(syscall.SIGSTOP)
	promise(i.mustPublish(c.URLs[1], c.DNS[1]))
	c.Servers[0].Signal(syscall.SIGCONT)
	c.AwaitHealthy(t)

	t.Log("one sender and one name server are killed")
	c.Senders[0].Kill()
	c.Servers[1].Kill()
	stored, err := i.publish(c.URLs[0])
	h.Fails(t, err, "HTTP 503", "asked to wait")
	status, _, _ := h.HTTP(http.MethodGet, c.URLs[0]+"/healthz", "")
	h.Equal(t, "health without kvpsend", status, http.StatusServiceUnavailable)
	works(1)
	h.Equal(t, "the token that got 503 was stored", slices.Contains(h.TXT(t, c.DNS[0], i.Name), stored), true)
	h.Contains(t, h.Get(t, c.Metrics[1]+"/healthz"), "connection refused")

	t.Log("they come back, and the other sender is paused")
	c.Servers[1].Start()
	c.Senders[0].Start()
	c.AwaitHealthy(t)
	c.Senders[1].Signal(syscall.SIGSTOP)
	c.APIs[1].Kill()
	works(0)
	c.Senders[1].Signal(syscall.SIGCONT)
	c.APIs[1].Start()

	t.Log("the database restarts")
	c.Postgres.Signal(syscall.SIGQUIT)
	c.Postgres.Wait()
	_, err = i.publish(c.URLs[0])
	h.Fails(t, err, "HTTP 503")
	h.Until(t, "the leases to run out", func() bool {
		reply, err := h.Ask(c.DNS[0], i.Name, dns.TypeTXT)
		return err == nil && reply.Rcode == dns.RcodeServerFailure
	})
	c.Postgres.Start()
	c.AwaitHealthy(t)
	works(1)
	h.Equal(t, "the name servers were watched", answers.Load() > 20, true)
}
