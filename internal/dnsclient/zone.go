package dnsclient

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/internal/wait"
)

const (
	challengeLabel = "_acme-challenge"

	// An absence that is cached no longer than this can be waited out.
	briefAbsence = 2 * time.Second
)

// Zone is a zone and its name servers.
type Zone struct {
	Name string

	servers     []Server      // those that have addresses
	unresolved  error         // why others have none
	resolver    string        // the recursive server's address, if that is itself authoritative
	negativeTTL time.Duration // how long resolvers remember an absence
	secure      bool          // the resolver has validated the zone's signatures
}

// Servers returns all of the zone's name servers, or fails.
func (z Zone) Servers() ([]Server, error) { return z.servers, z.unresolved }

func (z Zone) authorities() []Server {
	if z.resolver != "" {
		return Listed([]string{z.resolver})
	}
	return z.servers
}

// domainOf returns the domain that a challenge's name belongs to, and any other name as it is.
func domainOf(name string) string {
	if _, domain, ok := strings.Cut("."+name, "."+challengeLabel+"."); ok {
		return domain
	}
	return name
}

// randomLabel is a label that no zone has.
func randomLabel() string { return "_" + strings.ToLower(rand.Text()) }

// enclosingSOA climbs from name until ask brings the SOA record of the zone that holds it.
func enclosingSOA(name string, ask func(name string) (*dns.Msg, error)) (*dns.SOA, error) {
	for at := name; ; at = parent(at) {
		reply, err := ask(at)
		if err != nil {
			return nil, err
		}
		if soa := soaIn(reply, at); soa != nil {
			return soa, nil
		}
		if at == "" {
			return nil, failure(ErrCannotAsk, "no zone holds %s", name)
		}
	}
}

// soaIn returns the SOA record of name's zone, or nil. Behind a CNAME, a reply's SOA is that of the target's zone.
func soaIn(reply *dns.Msg, name string) *dns.SOA {
	if aliasIn(reply, name) != "" {
		return nil
	}
	for _, section := range [][]dns.RR{reply.Answer, reply.Ns} {
		for _, rr := range section {
			soa, ok := rr.(*dns.SOA)
			if ok && within(name, Name(soa.Hdr.Name)) {
				return soa
			}
		}
	}
	return nil
}

// ZoneAt asks an authoritative server which of its zones holds name.
func ZoneAt(ctx context.Context, server, name string) (string, error) {
	soa, err := enclosingSOA(name, func(at string) (*dns.Msg, error) { return Ask(ctx, server, at, dns.TypeSOA, false) })
	if err != nil {
		return "", err
	}
	return Name(soa.Hdr.Name), nil
}

// findZone asks the resolver for the zone that holds name, and for its name servers.
// It never asks about a challenge's name, only about the domain above it.
func (r Resolver) findZone(ctx context.Context, name string) (Zone, error) {
	return r.zoneOf(ctx, domainOf(name))
}

func (r Resolver) zoneOf(ctx context.Context, name string) (Zone, error) {
	var last serverReply
	soa, err := enclosingSOA(name, func(at string) (_ *dns.Msg, err error) {
		last, err = r.askUnchecked(ctx, at, dns.TypeSOA)
		return last.Msg, err
	})
	if err != nil {
		return Zone{}, err
	}
	zone := Zone{Name: Name(soa.Hdr.Name), negativeTTL: time.Duration(soa.Minttl) * time.Second}
	if last.Authoritative {
		zone.resolver = last.server
	}
	// These records exist, so validating them is harmless, and it shows broken DNSSEC.
	reply, err := r.AskResolver(ctx, zone.Name, dns.TypeNS)
	if err != nil {
		return Zone{}, err
	}
	zone.secure = reply.AuthenticatedData
	hosts := Values(reply.Answer, dns.TypeNS)
	if len(hosts) == 0 {
		zone.unresolved = failure(ErrNameServers, "the zone %s has no NS records", zone.Name)
	}
	for _, host := range hosts[:min(len(hosts), maxAddresses)] {
		server, err := r.Server(ctx, host)
		if err != nil {
			zone.unresolved = fmt.Errorf("find the name servers of %s: %w", zone.Name, err)
			continue
		}
		zone.servers = append(zone.servers, server)
	}
	return zone, nil
}

// Authorities returns the name servers of the zone that holds name.
func (r Resolver) Authorities(ctx context.Context, name string) ([]Server, error) {
	if name != domainOf(name) {
		found, err := r.lookUp(ctx, name, name, dns.TypeCNAME, askAny)
		if err != nil {
			return nil, err
		}
		return found.zone.Servers()
	}
	zone, err := r.findZone(ctx, name)
	if err != nil {
		return nil, err
	}
	return zone.Servers()
}

// asker is askAny or askAll.
type asker func(context.Context, []Server, *dns.Msg) ([]serverReply, error)

// answer is what a zone says about one name.
type answer struct {
	zone    Zone
	replies []serverReply // at least one
	direct  bool          // they come from the zone's own name servers
}

// lookUp asks about name at the zone that holds it, and follows no CNAME.
// The resolver is asked about near, which is name or a name above it; from there, referrals lead down.
func (r Resolver) lookUp(ctx context.Context, near, name string, kind uint16, ask asker) (answer, error) {
	zone, err := r.findZone(ctx, near)
	if err != nil {
		return answer{}, err
	}
	for {
		found, err := r.askZone(ctx, zone, name, kind, ask)
		if err != nil {
			return answer{}, err
		}
		reply := found.replies[0]
		child := referral(reply.Msg, name)
		if soa := soaIn(reply.Msg, name); soa != nil && len(soa.Hdr.Name) > len(dns.Fqdn(zone.Name)) {
			child = Name(soa.Hdr.Name) // the same server holds a zone further down
		}
		if child == "" {
			return found, nil
		}
		above := zone.Name
		if zone, err = r.zoneOf(ctx, child); err != nil {
			return answer{}, err
		}
		if len(zone.Name) <= len(above) {
			return answer{}, failure(ErrNameServers, "the name server %s refers to the zone %s, which no server holds for %s: the delegation is lame", reply.server, child, name)
		}
	}
}

// askZone asks the zone's name servers. Where none can be reached, it tries the ways that do no harm.
func (r Resolver) askZone(ctx context.Context, zone Zone, name string, kind uint16, ask asker) (answer, error) {
	question := Question(name, kind, false)
	question.IsEdns0().SetDo()
	replies, unreachable := ask(ctx, zone.authorities(), question)
	if !errors.Is(unreachable, ErrCannotAsk) {
		return answer{zone, replies, true}, unreachable
	}
	if replies, err := askAny(ctx, Listed(r.Fallback), question); err == nil {
		return answer{zone: zone, replies: replies}, nil
	}
	if zone.negativeTTL <= briefAbsence || len(r.Fallback) > 0 {
		reply, err := r.askUnchecked(ctx, name, kind)
		if err == nil && aliasIn(reply.Msg, name) == "" && (kind == dns.TypeTXT || kind == dns.TypeCNAME) {
			err = wait.For(ctx, min(zone.negativeTTL, briefAbsence))
		}
		return answer{zone: zone, replies: []serverReply{reply}}, err
	}
	// No cache knows this name, so the resolver can answer only if it reaches the servers that this device cannot.
	if _, err := r.askUnchecked(ctx, strings.TrimSuffix(randomLabel()+"."+zone.Name, "."), dns.TypeSOA); errors.Is(err, ErrNameServers) {
		return answer{}, failure(ErrNameServers, "the name servers of %s are dead: neither this device nor its resolver gets an answer: %s", zone.Name, cmp.Or(zone.unresolved, unreachable))
	}
	return answer{}, failure(ErrCannotAsk, "this device cannot reach the name servers of %s, and does not ask its resolver about %s, which could cache its absence: %s",
		zone.Name, name, cmp.Or(zone.unresolved, unreachable))
}
