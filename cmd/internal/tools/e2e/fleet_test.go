package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"runtime/pprof"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state/db"
)

// gauge reads one value of a node's metrics.
func gauge(t *testing.T, url, name string) int {
	t.Helper()
	match := regexp.MustCompile(`(?m)^` + name + ` (\d+)$`).FindStringSubmatch(h.Get(t, url+"/metrics"))
	h.Equal(t, "there is a metric "+name, match != nil, true)
	return testpki.Must(strconv.Atoi(match[1]))
}

// join runs one device's agent until it has its certificate and has cleaned up.
func (w *world) join(ctx context.Context, n int, url string) error {
	a, err := agent.New(agent.Options{
		StateDir: w.path("fleet", fmt.Sprint(n)), CAs: []acme.CA{{Directory: w.DirectoryURL, AcceptTerms: true, Roots: w.HTTPS.Pool()}},
		TokenService: agent.TokenService{URL: url, EnrollCode: w.Code},
		Certificates: []agent.Certificate{{Name: "device", Domains: []string{"{installation}", "*.{installation}"}}},
	})
	if err != nil {
		return err
	}
	defer a.Close()
	for {
		err := a.RunOnce(ctx)
		progress, _ := os.ReadFile(w.path("fleet", fmt.Sprint(n), "certificates", "device", "progress.json"))
		if err == nil && !strings.Contains(string(progress), "tokens") {
			return nil
		}
		if wait.For(ctx, 500*time.Millisecond) != nil {
			return fmt.Errorf("device %d did not finish: %w\n%s", n, err, progress)
		}
	}
}

// It does not run in parallel, because it counts this process's goroutines and descriptors.
func TestFleet(t *testing.T) {
	h.Need(t, "unbound")
	devices := h.Size(24, 1000)
	c, resolver := h.StartCluster(t, binaries.Path(t, "certloop-server"), lab.Zone, "2s"), h.Address(t)
	h.Unbound(t, resolver, map[string][]string{lab.Zone: c.DNS[:]}, "")
	w := newWorldWith(t, lab.Options{TokenService: c.URLs[0], Code: c.Code, Pebble: lab.PebbleOptions{Resolver: resolver}})
	descriptors := func() int {
		entries, _ := os.ReadDir("/dev/fd")
		return len(entries)
	}
	before, idle := descriptors(), map[string]int{}
	for _, name := range []string{"go_goroutines", "process_open_fds"} {
		for _, url := range c.AllMetrics {
			idle[url+" "+name] = gauge(t, url, name)
		}
	}

	ctx, cancel := context.WithTimeout(t.Context(), time.Duration(h.Size(2, 15))*time.Minute)
	defer cancel()
	var fleet errgroup.Group
	defer func() { cancel(); _ = fleet.Wait() }()
	var finished atomic.Int32
	parts := []*h.Node{c.APIs[0], c.Senders[1], c.Servers[0], c.APIs[1], c.Senders[0], c.Servers[1]}
	kills, start := h.Size(1, 3)*len(parts), time.Now()
	fleet.SetLimit(100)
	for n, killed := 0, 0; n < devices; n++ {
		fleet.Go(func() error {
			defer finished.Add(1)
			return w.join(ctx, n, c.URLs[n%2])
		})
		// The last kill leaves devices to come, so that the restarted parts have work too.
		if (n+1)*(kills+1) >= (killed+1)*devices && killed < kills {
			part := parts[killed%len(parts)]
			part.Kill()
			part.Start()
			c.AwaitHealthy(t)
			killed++
		}
	}
	h.Check(t, fleet.Wait())
	t.Logf("%d devices and %d kills in %s", finished.Load(), kills, time.Since(start).Round(time.Second))
	w.expectIssued(devices, devices)

	store := testpki.Must(db.Open(ctx, c.Database))
	records, _, err := store.Snapshot(ctx)
	h.Check(t, errors.Join(err, store.Close()))
	h.Equal(t, "tokens in the database", len(records), 0)
	h.Eventually(t, "all to be as before", func() error {
		var stacks strings.Builder
		_ = pprof.Lookup("goroutine").WriteTo(&stacks, 1)
		if regexp.MustCompile(`certloop/(acme|staple|dnschallenge)|persistConn`).MatchString(stacks.String()) || descriptors() > before {
			return fmt.Errorf("the agents have left %d descriptors, or goroutines:\n%s", descriptors()-before, &stacks)
		}
		for key, was := range idle {
			url, name, _ := strings.Cut(key, " ")
			if now := gauge(t, url, name); now > was+pooled {
				return fmt.Errorf("%s: %d, after %d at the start", key, now, was)
			}
		}
		for _, url := range c.AllMetrics[:2] {
			if n := gauge(t, url, "certloop_dns_records"); n > 0 {
				return fmt.Errorf("%s still has %d tokens", url, n)
			}
		}
		return nil
	})
}

// A node may keep this many idle connections to the database and to kvpsend.
const pooled = 16
