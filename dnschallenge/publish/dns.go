package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// DefaultTimeout is how long name servers get to catch up.
const DefaultTimeout = 5 * time.Minute

// DNS answers dns-01 and dns-account-01 through a Provider. It follows CNAMEs, except those that a wildcard makes,
// waits until every name server of the zone has the tokens, and then lets them settle.
//
// It asks the name servers themselves, so a CA that shares the device's resolver finds no stale answer there.
// Give each certificate a DNS of its own, and do not change the fields after the first call.
type DNS struct {
	Provider Provider

	// Resolver is the recursive server that finds a zone's name servers, as "host:port". Empty means the system's.
	Resolver string
	// Port is where name servers are asked. Empty means 53.
	Port string
	// WaitFor are the servers that must have the tokens, as "host:port". Empty means those of the zone's NS records.
	WaitFor []string
	// Timeout limits writing the tokens and waiting for the servers. 0 means DefaultTimeout, or more for a slow Lego provider.
	Timeout time.Duration

	// Settle is a further wait, for the nodes of an anycast network that this device cannot see.
	// 0 means the provider's default, and a negative time means none. It grows after a CA has missed a token.
	Settle time.Duration
	// SettleDir is a folder in which to keep what Settle has grown to. Empty means that only this process remembers.
	SettleDir string

	// Logger hears when Settle grows. nil means no logging.
	Logger *slog.Logger

	mu      sync.Mutex
	out     map[state.Token]placement // tokens that this process has written and not removed
	learnt  map[string]time.Duration  // settling times, by zone
	removed time.Time                 // when a token was last removed
}

// placement is a token's record, and the servers that must have it.
type placement struct {
	Record
	servers []dnsclient.Server
	pending bool // the provider took it, but the servers have not been seen with it
}

func (p placement) txt() dnsclient.Record {
	return dnsclient.Record{Name: p.Name, Type: "TXT", Value: p.Value}
}

func (p placement) served(ctx context.Context) error {
	return dnsclient.Serves(ctx, p.servers, []dnsclient.Record{p.txt()})
}

func (d *DNS) resolver() dnsclient.Resolver {
	r := dnsclient.Resolver{Address: d.Resolver, Port: d.Port, Fallback: d.WaitFor}
	if updates, ok := d.Provider.(RFC2136); ok {
		r.Primary = updates.Server
	}
	return r
}

func (d *DNS) timeout() time.Duration {
	if running, ok := d.Provider.(runningProvider); ok {
		return cmp.Or(d.Timeout, running.timeout())
	}
	return cmp.Or(d.Timeout, DefaultTimeout)
}

// Check finds what can be found without writing a record: that a Command's program, certloop-dns or a variable
// of a Lego provider is missing. Whether a DNS host takes the credentials shows only by publishing.
func (d *DNS) Check(ctx context.Context) error {
	switch provider := d.Provider.(type) {
	case Command:
		return provider.Program.Check()
	case *Lego:
		return cmp.Or(provider.check(ctx), acme.ErrNotChecked)
	}
	return acme.ErrNotChecked
}

func (d *DNS) prepare(ctx context.Context) error {
	if d.Provider == nil {
		return errors.New("the DNS publisher has no provider")
	}
	if running, ok := d.Provider.(runningProvider); ok {
		return running.prepare(ctx)
	}
	return nil
}

// Close ends the process of a Lego provider. Delete does that too, once no token is left.
func (d *DNS) Close() error {
	if running, ok := d.Provider.(runningProvider); ok {
		return running.Close()
	}
	return nil
}

// Target returns where the CNAMEs at a challenge's name must lead for this provider. It is empty if any place will do.
func (d *DNS) Target(name string) string {
	if fixed, ok := d.Provider.(fixedProvider); ok {
		return fixed.target(name)
	}
	return ""
}

// place works out where a token goes.
func (d *DNS) place(ctx context.Context, token state.Token) (placement, error) {
	p := placement{
		Record:  Record{Name: d.Target(token.Name), Value: token.Value, Domain: token.Domain, KeyAuthorization: token.KeyAuthorization},
		servers: dnsclient.Listed(d.WaitFor),
	}
	var zone dnsclient.Zone
	var err error
	switch {
	case p.Name == "":
		p.Name, zone, err = d.resolver().Locate(ctx, token.Name)
	case len(p.servers) == 0:
		zone, err = d.resolver().ZoneFor(ctx, p.Name)
	}
	p.Zone = zone.Name
	if err == nil && len(p.servers) == 0 {
		p.servers, err = zone.Servers()
	}
	if errors.Is(err, dnsclient.ErrCannotAsk) && len(d.WaitFor) == 0 {
		return p, fmt.Errorf("%w\n  check the setting resolver; if port 53 is filtered here, name servers that can be reached in wait_for", err)
	}
	return p, err
}

// Publish returns once every name server has the tokens and they have settled. If time runs out, it names a server that lags.
func (d *DNS) Publish(ctx context.Context, tokens []state.Token) error {
	if err := d.prepare(ctx); err != nil {
		return err
	}
	if err := d.makeRoom(ctx, tokens); err != nil {
		return err
	}
	placed, err := d.write(ctx, tokens)
	if err != nil {
		d.leaveRoom()
		return err
	}
	var settle time.Duration
	for _, p := range placed {
		settle = max(settle, d.settlingTime(p))
	}
	d.keepRoom(settle + validationTime)
	return wait.For(ctx, settle)
}

// write adds all tokens before it waits for any.
func (d *DNS) write(ctx context.Context, tokens []state.Token) ([]placement, error) {
	timeout := d.timeout()
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("timed out after %s", timeout))
	defer cancel()
	placed := make([]placement, len(tokens))
	for n, token := range tokens {
		p, err := d.place(ctx, token)
		if err != nil {
			return nil, err
		}
		if err := d.add(ctx, token, p); err != nil {
			return nil, d.explainAlias(token, p, err)
		}
		p.pending = true
		d.remember(token, p)
		placed[n] = p
	}
	for n, p := range placed {
		if err := awaitServers(ctx, p, timeout); err != nil {
			return nil, err
		}
		p.pending = false
		d.remember(tokens[n], p)
	}
	return placed, nil
}

// add is safe to repeat even where the provider would refuse a record that it has, or make a second one.
func (d *DNS) add(ctx context.Context, token state.Token, p placement) error {
	earlier, known := d.recall(token)
	if known && earlier.Name == p.Name && p.served(ctx) == nil {
		return nil
	}
	err := d.changeAlone(ctx, p.Record, d.Provider.Add)
	if err != nil && p.served(ctx) == nil {
		return nil
	}
	return err
}

// explainAlias adds to a provider's error that a CNAME chose the place, if it lies outside the domain.
func (d *DNS) explainAlias(token state.Token, p placement, err error) error {
	if d.Target(token.Name) != "" || p.Zone == "" || dnsname.Within(token.Name, p.Zone) {
		return err
	}
	return fmt.Errorf("%w\n  %s is a CNAME into the zone %s, so the provider must be able to write there", err, token.Name, p.Zone)
}

func awaitServers(ctx context.Context, p placement, timeout time.Duration) error {
	deadline, _ := ctx.Deadline()
	var lagging error
	for tries := 1; ; tries++ {
		err := p.served(ctx)
		if err == nil {
			return nil
		}
		// A question that the deadline cut short says nothing about the server.
		if lagging == nil || time.Now().Before(deadline) {
			lagging = err
		}
		if wait.For(ctx, wait.Backoff(tries, 20*time.Millisecond, 5*time.Second)) == nil {
			continue
		}
		if errors.Is(ctx.Err(), context.Canceled) {
			return context.Cause(ctx)
		}
		return fmt.Errorf("after %s, %w", timeout, lagging)
	}
}

func (d *DNS) remember(token state.Token, p placement) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.out == nil {
		d.out = map[state.Token]placement{}
	}
	d.out[token] = p
}

// recall returns where this process has put a token.
func (d *DNS) recall(token state.Token) (placement, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p, known := d.out[token]
	return p, known
}

// Delete tries every token, whatever happens to the others.
// It fails for a token that the provider would not delete, unless the name servers no longer have it.
func (d *DNS) Delete(ctx context.Context, tokens []state.Token) error {
	defer d.leaveRoom()
	var first error
	for _, token := range tokens {
		// A token without a name is from when the certificate had another kind of challenge.
		if token.Name != "" {
			first = cmp.Or(first, d.remove(ctx, token))
		}
	}
	if len(d.tokensOut()) == 0 {
		return cmp.Or(first, d.Close())
	}
	return first
}

func (d *DNS) tokensOut() []state.Token {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Keys(d.out))
}

func (d *DNS) remove(ctx context.Context, token state.Token) error {
	p, known := d.recall(token)
	if !known {
		var err error
		if p, err = d.place(ctx, token); err != nil {
			return err
		}
	}
	err := d.changeAlone(ctx, p.Record, d.Provider.Remove)
	if err != nil && p.pending {
		// It may yet appear. By the next try, its absence means something.
		p.pending = false
		d.remember(token, p)
		return err
	}
	if err != nil && dnsclient.ServesNone(ctx, p.servers, p.txt()) != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if known {
		d.removed = time.Now()
	}
	delete(d.out, token)
	return nil
}

// Advise says what to check after a CA has missed a token.
func (d *DNS) Advise(token state.Token) string {
	if target := d.Target(token.Name); target != "" && target != token.Name {
		return dnsname.AdviseCNAME(token.Name, target)
	}
	return "the name servers had the token: check that they are the ones that the world sees for " + token.Name +
		"; if they are, some of their nodes lag or the CA's resolver has cached an earlier answer, and certloop waits longer next time"
}
