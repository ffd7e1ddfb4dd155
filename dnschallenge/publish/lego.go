package publish

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// Lego writes through any of lego's DNS providers. They are in the separate program certloop-dns,
// which it starts when needed and keeps running until the order's tokens are deleted.
// It cannot answer dns-account-01.
type Lego struct {
	// Name is one of LegoProviders, such as "route53".
	Name string
	// Env holds lego's own variables, such as AWS_ACCESS_KEY_ID. They are added to this process's environment.
	Env map[string]string
	// Dir is where relative paths in Env start. Empty means the current folder.
	Dir string
	// Program is the path of certloop-dns. Empty means beside this program, or else on the PATH.
	Program string

	once    sync.Once
	calling wait.Mutex // guards helper
	helper  *helper
	traits  atomic.Pointer[greeting] // from the latest start
}

const (
	// The longest default for DNS.Timeout. It leaves time to settle within one try at an order.
	longestLegoTimeout = 15 * time.Minute
	longestLegoSettle  = 2 * time.Minute
)

// Add has the provider create the record.
func (p *Lego) Add(ctx context.Context, r Record) error { return p.call(ctx, "present", r) }

// Remove has the provider delete the record. Some know only the records of their own process.
func (p *Lego) Remove(ctx context.Context, r Record) error {
	if err := p.call(ctx, "cleanup", r); err != nil {
		return fmt.Errorf("%w\n  if this goes on, delete the TXT record %s at %s by hand", err, r.Value, r.Name)
	}
	return nil
}

func (p *Lego) call(ctx context.Context, action string, r Record) error {
	return p.withHelper(ctx, func(h *helper) error {
		return h.call(ctx, helperRequest{Action: action, Domain: r.Domain, KeyAuthorization: r.KeyAuthorization, Name: r.Name, Zone: r.Zone})
	})
}

func (p *Lego) lock(ctx context.Context) error {
	p.once.Do(func() { p.calling = wait.NewMutex() })
	return p.calling.Lock(ctx)
}

// withHelper starts certloop-dns unless it runs, and lets one caller at a time use it.
func (p *Lego) withHelper(ctx context.Context, use func(*helper) error) error {
	if err := p.lock(ctx); err != nil {
		return err
	}
	defer p.calling.Unlock()
	if p.helper == nil || p.helper.hasExited() {
		started, hello, err := startHelper(ctx, p)
		if err != nil {
			return fmt.Errorf("the DNS provider %s: %w", p.Name, err)
		}
		p.helper = started
		p.traits.Store(&hello)
	}
	if err := use(p.helper); err != nil {
		return fmt.Errorf("the DNS provider %s: %w", p.Name, err)
	}
	return nil
}

func (p *Lego) prepare(ctx context.Context) error {
	if p.Name == "" {
		return errors.New("the DNS provider has no name")
	}
	if p.traits.Load() != nil {
		return nil
	}
	return p.withHelper(ctx, func(*helper) error { return nil })
}

// check sets the provider up in a process of its own, so that an order under way is not disturbed.
func (p *Lego) check(ctx context.Context) error {
	started, _, err := startHelper(ctx, p)
	if err != nil {
		return fmt.Errorf("the DNS provider %s: %w", p.Name, err)
	}
	started.stop()
	return nil
}

// Close ends certloop-dns, if it runs. A later call starts it again.
func (p *Lego) Close() error {
	if err := p.lock(context.Background()); err != nil {
		return err
	}
	defer p.calling.Unlock()
	if p.helper != nil {
		p.helper.stop()
		p.helper = nil
	}
	return nil
}

func (p *Lego) greeting() greeting {
	if hello := p.traits.Load(); hello != nil {
		return *hello
	}
	return greeting{}
}

func (p *Lego) room() room {
	hello := p.greeting()
	if !hello.Sequential {
		return room{}
	}
	account := sha256.Sum256(fmt.Append(nil, p.Env)) // maps are printed in the order of their keys
	return room{tokens: 1, account: fmt.Sprintf("%s %x", p.Name, account), pause: time.Duration(hello.PauseSeconds) * time.Second}
}

// Several of lego's providers, such as namecheap, read a whole zone and write it back, and each certificate has
// a process of its own. The two exceptions change single names, and their calls last until the change has spread.
func (p *Lego) changesWholeZone() bool { return p.Name != "route53" && p.Name != "gcloud" }

// defaults are variables that the environment and Env can override.
func (p *Lego) defaults() []string {
	switch p.Name {
	case "pdns":
		return []string{fmt.Sprint("PDNS_TTL=", selfHostedTTL)}
	case "rfc2136", "dnsupdate":
		return []string{fmt.Sprint("RFC2136_TTL=", selfHostedTTL)} // lego prefers DNSUPDATE_TTL, so either overrides it
	}
	return nil
}

func (p *Lego) timeout() time.Duration {
	return min(max(time.Duration(p.greeting().TimeoutSeconds)*time.Second, DefaultTimeout), longestLegoTimeout)
}

// settle is none for software that people run themselves. A host whose name servers
// lego expects to be slow gets more than others, since its nodes are further apart too.
func (p *Lego) settle() time.Duration {
	selfHosted := []string{
		"acme-dns", "acmedns", "bindman", "bluecat", "bluecatv2", "dnsupdate", "efficientip", "exec", "gravity",
		"httpreq", "infoblox", "mailinabox", "namesurfer", "pdns", "rfc2136", "technitium", "vinyldns",
	}
	switch {
	case slices.Contains(selfHosted, p.Name):
		return 0
	case slices.Contains([]string{"linode", "linodev4", "ovh"}, p.Name):
		return time.Minute // they load changes in batches, node by node
	}
	return min(max(time.Duration(p.greeting().TimeoutSeconds)*time.Second/20, anycastSettle), longestLegoSettle)
}
