// Package publish has the ways to answer a challenge other than the token service. Each is an acme.Publisher.
package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// DefaultTimeout is how long name servers get to catch up.
const DefaultTimeout = 5 * time.Minute

// Provider changes single TXT records in somebody's DNS.
type Provider interface {
	// Target returns where a challenge's name leads if the provider knows that by itself, and else nothing.
	Target(name string) string
	// Set adds or deletes the token's value at target. Other values there stay.
	Set(ctx context.Context, target string, token state.Token, present bool) error
}

// DNS publishes through a Provider, and waits until every authoritative server has the tokens.
type DNS struct {
	Provider Provider
	Resolver dnsclient.Resolver
	WaitFor  []string // addresses of the servers; empty means those of the zone's NS records
	Timeout  time.Duration
}

func (d *DNS) target(ctx context.Context, token state.Token) (string, error) {
	if target := d.Provider.Target(token.Name); target != "" {
		return target, nil
	}
	return d.Resolver.Follow(ctx, token.Name)
}

// placed is a token, and who must serve it.
type placed struct {
	record  dnsclient.Record
	servers []dnsclient.Server
}

func (p placed) check(ctx context.Context) error {
	return dnsclient.Serves(ctx, p.servers, []dnsclient.Record{p.record})
}

// Publish adds all tokens before it waits for any. If time runs out, it names a server that lags.
func (d *DNS) Publish(ctx context.Context, tokens []state.Token) error {
	timeout := cmp.Or(d.Timeout, DefaultTimeout)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var all []placed
	for _, token := range tokens {
		target, err := d.target(ctx, token)
		p := placed{dnsclient.Record{Name: target, Type: "TXT", Value: token.Value}, dnsclient.Listed(d.WaitFor)}
		if err == nil && len(p.servers) == 0 {
			p.servers, err = d.Resolver.Authorities(ctx, target)
		}
		if err != nil {
			return err
		}
		// After a restart it may be there already, and some providers refuse a record that they have.
		if err := d.Provider.Set(ctx, target, token, true); err != nil && p.check(ctx) != nil {
			return err
		}
		all = append(all, p)
	}
	var lagging error
	for n := 1; len(all) > 0; {
		err := all[0].check(ctx)
		if err == nil {
			all = all[1:]
			continue
		}
		if deadline, _ := ctx.Deadline(); lagging == nil || time.Now().Before(deadline) {
			lagging = err
		}
		if n++; wait.For(ctx, wait.Backoff(n, 10*time.Millisecond, 5*time.Second)) != nil {
			if errors.Is(ctx.Err(), context.Canceled) {
				return context.Cause(ctx)
			}
			return fmt.Errorf("after %s, %w", timeout, lagging)
		}
	}
	return nil
}

// Room is two at acme-dns, where a third token pushes out the first.
func (d *DNS) Room() int {
	if _, rolling := d.Provider.(ACMEDNS); rolling {
		return 2
	}
	return 0
}

// Delete tries every token, whatever happens to the others.
func (d *DNS) Delete(ctx context.Context, tokens []state.Token) (err error) {
	for _, token := range tokens {
		if token.Name == "" {
			continue // from when the certificate had another kind of challenge
		}
		target, failed := d.target(ctx, token)
		if failed == nil {
			failed = d.Provider.Set(ctx, target, token, false)
		}
		err = cmp.Or(err, failed)
	}
	return err
}

// Advise names the CNAME, where one is needed.
func (d *DNS) Advise(token state.Token) string {
	if target := d.Provider.Target(token.Name); target != "" && target != token.Name {
		return dnsname.AdviseCNAME(token.Name, target)
	}
	return "the name servers had the token: check that they are the ones that the world sees for " + token.Name
}
