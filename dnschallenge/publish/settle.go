package publish

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/state"
)

const (
	// anycastSettle is the default for hosts that answer from many places.
	anycastSettle = 10 * time.Second

	// After each miss the time is tripled, within these bounds. From none, it reaches the longest in five
	// misses, which is how many failed validations Let's Encrypt allows in an hour.
	firstSettle   = 5 * time.Second
	longestSettle = 5 * time.Minute
)

// settleKey names what a settling time is learnt for.
func settleKey(p placement) string { return cmp.Or(p.Zone, p.Name) }

// settleFile is empty if there is nowhere to keep the time. The name may come from a CNAME, so it is checked.
func (d *DNS) settleFile(p placement) string {
	name, err := dnsname.Owner(settleKey(p))
	if err != nil || d.SettleDir == "" {
		return ""
	}
	return filepath.Join(d.SettleDir, name)
}

// settlingTime is the longer of the configured time and the learnt one.
func (d *DNS) settlingTime(p placement) time.Duration {
	configured := d.Settle
	if provider, ok := d.Provider.(settlingProvider); ok && configured == 0 {
		configured = provider.settle()
	}
	// A file that is missing or damaged costs only one more miss.
	data, _ := bounded.ReadFile(d.settleFile(p), 100)
	stored, _ := time.ParseDuration(strings.TrimSpace(string(data)))
	d.mu.Lock()
	defer d.mu.Unlock()
	return max(0, configured, min(stored, longestSettle), d.learnt[settleKey(p)])
}

// Missed hears that a CA did not find these tokens, which are still published. It lengthens the settling time
// of their zones, unless this device can see another cause, such as a missing CNAME or broken DNSSEC.
func (d *DNS) Missed(ctx context.Context, tokens []state.Token) {
	grown := map[string]bool{}
	for _, token := range tokens {
		p, known := d.recall(token)
		if !known {
			var err error
			if p, err = d.place(ctx, token); err != nil {
				continue
			}
		}
		if grown[settleKey(p)] {
			continue
		}
		// WaitFor would be no evidence, and would let the resolver be asked.
		resolver := d.resolver()
		resolver.Fallback = nil
		values, err := resolver.ReadTXT(ctx, token.Name)
		if slices.Contains(values, token.Value) || errors.Is(err, dnsclient.ErrCannotAsk) {
			grown[settleKey(p)] = true
			d.lengthenSettling(p)
		}
	}
}

func (d *DNS) lengthenSettling(p placement) {
	log := cmp.Or(d.Logger, slog.New(slog.DiscardHandler))
	before := d.settlingTime(p)
	longer := min(max(3*before, firstSettle), longestSettle)
	log.Warn("the CA missed a token that the name servers had; waiting longer from now on", "zone", settleKey(p), "settle", max(before, longer).String())
	if file := d.settleFile(p); file != "" {
		err := durable.MkdirAll(d.SettleDir, 0o755)
		if err == nil {
			err = durable.WriteFile(file, []byte(longer.String()+"\n"), 0o644)
		}
		if err == nil {
			return
		}
		log.Warn("could not store the settling time", "error", err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.learnt == nil {
		d.learnt = map[string]time.Duration{}
	}
	d.learnt[settleKey(p)] = longer
}
