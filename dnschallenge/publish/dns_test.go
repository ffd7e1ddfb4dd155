package publish_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/dnschallenge/publish"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

func TestRFC2136BehindASharedResolver(t *testing.T) {
	t.Parallel()
	for _, software := range []string{"Knot", "BIND"} {
		t.Run(software, func(t *testing.T) {
			t.Parallel()
			l := newDNSLab(t, software)
			l.resolver = h.CachingBIND(t, l.resolver)
			l.expectOrder(l.publisher(l.rfc2136()))
		})
	}
}

func TestPowerDNS(t *testing.T) {
	t.Parallel()
	l := newDNSLab(t, "PowerDNS")
	l.expectOrder(l.publisher(publish.PowerDNS{URL: l.api, Key: apiSecret}))
	l.expectCertificatesToShareAName(func() publish.Provider { return publish.PowerDNS{URL: l.api, Key: apiSecret} })
	l.expectTokenTTL(publish.PowerDNS{URL: l.api, Key: apiSecret}, 1)
}

// expectTokenTTL checks for how long a CA's resolver may keep a token, and so hide the next one at its name.
func (l *dnsLab) expectTokenTTL(provider publish.Provider, seconds uint32) {
	l.t.Helper()
	d, tokens := l.publisher(provider), tokensFor("ttl."+zone)
	h.Check(l.t, d.Publish(l.t.Context(), tokens))
	h.Equal(l.t, "the token's TTL", testpki.Must(h.Ask(l.server, tokens[0].Name, dns.TypeTXT)).Answer[0].Header().Ttl, seconds)
	h.Check(l.t, d.Delete(l.t.Context(), tokens))
}

func TestCertificatesTakeTurnsInAPowerDNSZone(t *testing.T) {
	t.Parallel()
	l := newDNSLab(t, "PowerDNS")
	// The front refuses a change while another is under way, as PowerDNS does on SQLite without a write-ahead log.
	var changing sync.Mutex
	api := httputil.NewSingleHostReverseProxy(testpki.Must(url.Parse(l.api)))
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !changing.TryLock() {
			t.Error("two requests at once")
			http.Error(w, "database is locked", http.StatusInternalServerError)
			return
		}
		time.Sleep(20 * time.Millisecond)
		changing.Unlock()
		api.ServeHTTP(w, r)
	}))
	defer front.Close()
	tokens := tokensFor("a."+zone, "b."+zone, "c."+zone, "d."+zone)
	var all errgroup.Group
	for n := range tokens {
		d := l.publisher(publish.PowerDNS{URL: front.URL, Key: apiSecret})
		all.Go(func() error { return d.Publish(t.Context(), tokens[n:n+1]) })
	}
	h.Check(t, all.Wait())
	h.Equal(t, "tokens published", l.found(l.server, tokens), len(tokens))
}

func TestAFailureBehindACNAMENamesIt(t *testing.T) {
	t.Parallel()
	l := &dnsLab{t: t, server: h.Address(t)}
	elsewhere := "127.0.0.2:" + h.Port(l.server)
	h.Knot{Address: l.server, Zone: zone, Records: h.LongLivedZone("127.0.0.1") + "_acme-challenge.www CNAME token.other.test."}.Start(t)
	h.Knot{Address: elsewhere, Zone: "other.test", Records: h.LongLivedZone("127.0.0.2")}.Start(t)
	l.resolver = h.CachingUnbound(t, map[string]string{zone: l.server, "other.test": elsewhere})
	err := l.publisher(l.rfc2136()).Publish(t.Context(), tokensFor("www."+zone))
	h.Fails(t, err, "_acme-challenge.www.own.test is a CNAME into the zone other.test")
}

// expectCertificatesToShareAName has several certificates publish at one name at once, and then delete at once.
func (l *dnsLab) expectCertificatesToShareAName(provider func() publish.Provider) {
	tokens := tokensFor(zone, zone, zone, zone)
	var publishers []*publish.DNS
	for range tokens {
		publishers = append(publishers, l.publisher(provider()))
	}
	together := func(do func(*publish.DNS, context.Context, []state.Token) error) {
		var all errgroup.Group
		for n, d := range publishers {
			all.Go(func() error { return do(d, l.t.Context(), tokens[n:n+1]) })
		}
		h.Check(l.t, all.Wait())
	}
	together((*publish.DNS).Publish)
	h.Equal(l.t, "tokens published", l.found(l.server, tokens), len(tokens))
	together((*publish.DNS).Delete)
	h.Equal(l.t, "values left", fmt.Sprint(h.TXT(l.t, l.server, tokens[0].Name)), "[theirs]")
}

func cloudProviders() map[string]func(url, token string) publish.Provider {
	return map[string]func(url, token string) publish.Provider{
		"cloudflare":   func(url, token string) publish.Provider { return &publish.Cloudflare{URL: url, Token: token} },
		"digitalocean": func(url, token string) publish.Provider { return &publish.DigitalOcean{URL: url, Token: token} },
		"hetzner":      func(url, token string) publish.Provider { return publish.Hetzner{URL: url, Token: token} },
	}
}

func TestARefusedDeleteIsReportedAndRetried(t *testing.T) {
	t.Parallel()
	for name, provider := range cloudProviders() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, ctx := newDNSLab(t, "Knot"), t.Context()
			host := l.cloudHost()
			d := l.publisher(provider(host.url, apiSecret))
			tokens := tokensFor(zone, "www."+zone, "mail."+zone)
			h.Check(t, d.Publish(ctx, tokens))
			h.Equal(t, "tokens that the CA finds", l.found(l.resolver, tokens), 3)

			refusals := []int{http.StatusForbidden}
			if name != "digitalocean" {
				refusals = append(refusals, http.StatusOK) // these can report a failure in the body alone
			}
			for _, status := range refusals {
				host.refuseDeletes(status, len(tokens))
				h.Fails(t, d.Delete(ctx, tokens), name)
				h.Equal(t, "tokens left", l.found(l.server, tokens), 3)
			}
			host.refuseDeletes(http.StatusTooManyRequests, 1)
			h.Check(t, d.Delete(ctx, tokens[:1]))

			restarted := l.publisher(provider(host.url, apiSecret))
			h.Check(t, restarted.Delete(ctx, tokens))
			h.Equal(t, "tokens left", l.found(l.server, tokens), 0)

			err := l.publisher(provider(host.url, "a-wrong-token")).Publish(ctx, tokens)
			h.Fails(t, err, "HTTP 403", "who is Bearer [secret]")
		})
	}
}

// forgetful is a provider that finds no record again.
type forgetful struct{ publish.Provider }

func (forgetful) Remove(context.Context, publish.Record) error { return fmt.Errorf("unknown record") }

func TestATokenIsGoneOnlyWhenTheNameServersSaySo(t *testing.T) {
	t.Parallel()
	l, tokens := newDNSLab(t, "Knot"), tokensFor("www."+zone)
	d := l.publisher(forgetful{l.rfc2136()})
	h.Check(t, d.Publish(t.Context(), tokens))
	h.Fails(t, d.Delete(t.Context(), tokens), "unknown record")
	h.Check(t, l.publisher(l.rfc2136()).Delete(t.Context(), tokens))
	h.Check(t, d.Delete(t.Context(), tokens))
}

func TestSettlingGrowsOnlyAfterAMissThatLagExplains(t *testing.T) {
	t.Parallel()
	l, dir := newDNSLab(t, "Knot"), t.TempDir()
	restart := func() *publish.DNS {
		d := l.publisher(l.rfc2136())
		d.SettleDir = dir
		return d
	}
	stored := func() string { return strings.TrimSpace(string(h.Read(t, filepath.Join(dir, zone)))) }
	tokens := tokensFor(zone, "www."+zone)
	h.Check(t, restart().Publish(t.Context(), tokens))
	for _, want := range []string{"5s", "15s", "45s", "2m15s", "5m0s", "5m0s"} {
		restart().Missed(t.Context(), tokens)
		h.Equal(t, "the settling time", stored(), want)
	}

	h.Write(t, filepath.Join(dir, zone), "300ms")
	restart().Missed(t.Context(), tokensFor("never-published."+zone))
	h.Equal(t, "after a miss with another cause", stored(), "300ms")

	start := time.Now()
	h.Check(t, restart().Publish(t.Context(), tokens))
	h.Equal(t, "it has waited", time.Since(start) >= 300*time.Millisecond, true)

	h.Write(t, filepath.Join(dir, zone), "damaged")
	restart().Missed(t.Context(), tokens)
	h.Equal(t, "after damage", stored(), "5s")
}

func TestAnycastHostsSettleByDefault(t *testing.T) {
	t.Parallel()
	l := newDNSLab(t, "Knot")
	host := l.cloudHost()
	for name, provider := range cloudProviders() {
		d, tokens := l.publisher(provider(host.url, apiSecret)), tokensFor(name+"."+zone)
		h.Check(t, d.Publish(t.Context(), tokens))
		d.Settle, d.SettleDir = 0, t.TempDir()
		d.Missed(t.Context(), tokens)
		h.Equal(t, "three times the default of "+name, string(h.Read(t, filepath.Join(d.SettleDir, zone))), "30s\n")
	}
}

func TestBuiltInProvidersTakeAllTokensAtOnce(t *testing.T) {
	for _, provider := range []publish.Provider{publish.RFC2136{}, publish.Command{}, publish.PowerDNS{}, &publish.Cloudflare{}} {
		h.Equal(t, fmt.Sprintf("the room of %T", provider), (&publish.DNS{Provider: provider}).Room(), 0)
	}
}
