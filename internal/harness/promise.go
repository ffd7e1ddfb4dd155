package harness

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/internal/wait"
)

// WatchPromise keeps asking both name servers for the tokens that had been promised before it asked.
func (c *Cluster) WatchPromise(tb testing.TB, name string) (promise func(token string), answers *atomic.Int32) {
	tb.Helper()
	var mu sync.Mutex
	var promised []string
	answers = new(atomic.Int32)
	check := func(server string) {
		mu.Lock()
		want := slices.Clone(promised)
		mu.Unlock()
		client := dns.Client{Net: "tcp", Timeout: 300 * time.Millisecond}
		reply, _, err := client.Exchange(new(dns.Msg).SetQuestion(name+".", dns.TypeTXT), server)
		if err != nil || reply.Rcode == dns.RcodeServerFailure {
			return
		}
		answers.Add(1)
		if have := Values(reply); slices.ContainsFunc(want, func(token string) bool { return !slices.Contains(have, token) }) {
			tb.Errorf("%s answers with %d of %d promised tokens", server, len(have), len(want))
		}
	}
	for _, server := range c.DNS {
		Background(tb, func(ctx context.Context) {
			for wait.For(ctx, 10*time.Millisecond) == nil {
				check(server)
			}
		})
	}
	return func(token string) {
		mu.Lock()
		defer mu.Unlock()
		promised = append(promised, token)
	}, answers
}
