// Package tlsa keeps track of a certificate's TLSA records: what the name servers have and since when, whether
// clients would accept a key, and which records to publish and retire. Package dane says what that is for.
package tlsa

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	lookTimeout    = 30 * time.Second // for all names together
	maxLooksAtOnce = 8
	// A look that seems to lie further ahead than this was timed by a wrong clock.
	clockSlack = time.Minute
)

// Tracker is one certificate's records. Only Look, Write and Checks make requests.
type Tracker struct {
	options dane.Options
	names   []string // those that clients ask for
	files   *state.Certificate
	now     func() time.Time

	known  state.DANE
	damage error // of the stored file, which is then left alone
}

// Load reads what is known of the records. domains are the certificate's, in canonical form.
// Damage to the file is no error here, since it must not stop a renewal: Report has it.
func Load(o dane.Options, domains []string, files *state.Certificate, now func() time.Time) (*Tracker, error) {
	names, err := namesOf(o, domains)
	if err != nil {
		return nil, err
	}
	t := &Tracker{options: o, names: names, files: files, now: now}
	t.known, t.damage = files.DANE()
	return t, nil
}

func namesOf(o dane.Options, domains []string) (names []string, err error) {
	hosts, ports := o.Hosts, o.Ports
	if len(hosts) == 0 {
		hosts = slices.DeleteFunc(slices.Clone(domains), func(d string) bool { return !isHost(d) })
	}
	if len(hosts) == 0 {
		return nil, errors.New("DANE needs hosts: a wildcard or an IP address has no TLSA records")
	}
	if len(ports) == 0 {
		ports = []uint16{dane.DefaultPort}
	}
	for _, given := range hosts {
		host, err := dnsname.Identifier(given)
		if err != nil || !isHost(host) {
			return nil, fmt.Errorf("the DANE host %q: expected a domain name that is no wildcard", given)
		}
		for _, port := range ports {
			if name := fmt.Sprintf("_%d._tcp.%s", port, host); !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return names, nil
}

func isHost(domain string) bool { return !strings.HasPrefix(domain, "*") && !dnsname.IsAddress(domain) }

// Save stores what is known.
func (t *Tracker) Save() error {
	if t.damage != nil {
		return t.damage
	}
	return t.files.SaveDANE(t.known)
}

// Look asks the name servers about every name. A failure becomes part of what is known.
func (t *Tracker) Look(ctx context.Context) {
	limited, cancel := wait.Within(ctx, lookTimeout)
	defer cancel()
	resolver := dnsclient.Resolver{Address: t.options.Resolver, Port: t.options.DNSPort, Fallback: t.options.WaitFor}
	sets := make([]state.TLSASet, len(t.names))
	var looks errgroup.Group
	looks.SetLimit(maxLooksAtOnce)
	for n, name := range t.names {
		looks.Go(func() error {
			found, err := resolver.ReadSet(limited, name, dns.TypeTLSA)
			sets[n] = follow(t.known.Sets[name], found, err, t.now().UTC())
			return nil
		})
	}
	_ = looks.Wait() // none fails
	if ctx.Err() != nil {
		return // being stopped says nothing about the records
	}
	t.known.Sets = map[string]state.TLSASet{}
	for n, name := range t.names {
		t.known.Sets[name] = sets[n]
	}
}

// follow is what is known of a name after a look. A record's age counts from the first look at which every name
// server had it, and the longest TTL under which a cache may still hold an earlier answer must pass.
func follow(last state.TLSASet, found dnsclient.Set, err error, now time.Time) state.TLSASet {
	if last.Looked.After(now.Add(clockSlack)) {
		last = state.TLSASet{}
	}
	if err != nil {
		last.Error, last.Broken = err.Error(), errors.Is(err, dnsclient.ErrDNSSEC)
		return last
	}
	longestTTL := max(found.TTL, found.AliasTTL, ttlOf(last))
	set := state.TLSASet{
		Looked:      now,
		Owner:       found.Owner,
		Wildcard:    found.Wildcard,
		TTL:         int(found.TTL.Seconds()),
		Records:     map[string]time.Time{},
		CachedUntil: wait.Later(last.CachedUntil, now.Add(longestTTL)),
		Signed:      found.Signed,
		Trusted:     found.Trusted,
	}
	partial := map[string]bool{}
	for _, record := range slices.Concat(found.ByServer...) {
		lacksIt := func(records []string) bool { return !slices.Contains(records, record) }
		switch since, known := last.Records[record]; {
		case slices.ContainsFunc(found.ByServer, lacksIt):
			partial[record] = true
		case known:
			set.Records[record] = since
		default:
			set.Records[record] = set.CachedUntil
		}
	}
	set.Partial = slices.Sorted(maps.Keys(partial))
	return set
}

func ttlOf(set state.TLSASet) time.Duration { return time.Duration(set.TTL) * time.Second }

// isCurrent reports whether the latest look at a name has succeeded.
func isCurrent(set state.TLSASet) bool { return set.Error == "" && !set.Looked.IsZero() }
