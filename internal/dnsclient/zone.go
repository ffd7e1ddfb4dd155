package dnsclient

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

const challengeLabel = "_acme-challenge"

// Zone is a zone and its name servers.
type Zone struct {
	Name string

	servers     []Server      // those that have addresses
	unresolved  error         // why others have none
	resolver    string        // the recursive server's address, if that is itself authoritative
	negativeTTL time.Duration // how long resolvers remember an absence
	signed      bool          // it has DNSSEC signatures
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
	for at := name; at != ""; at = parent(at) {
		reply, err := Ask(ctx, server, at, dns.TypeSOA, false)
		if err != nil {
			return "", err
		}
		if soa := soaIn(reply, at); soa != nil {
			return Name(soa.Hdr.Name), nil
		}
	}
	return "", fmt.Errorf("no zone at %s holds %s", server, name)
}

// descent lists name and the names above it, from the one with two labels down.
func descent(name string) []string {
	names := []string{name}
	for at := parent(name); strings.Contains(at, "."); at = parent(at) {
		names = append(names, at)
	}
	slices.Reverse(names)
	return names
}

// findZone asks the resolver for a zone that holds name, or is above it, and for that zone's name servers.
//
// It never asks about a challenge's name, only about the domain. It works downwards and stops at a signed zone:
// from the proof that one record is absent there, resolvers conclude that whole ranges of names are (RFC 8198).
func (r Resolver) findZone(ctx context.Context, name string) (Zone, error) {
	resolvers, err := r.addresses()
	if err != nil {
		return Zone{}, err
	}
	name = domainOf(name)
	var last serverReply
	var soa *dns.SOA
	for _, at := range descent(name) {
		question := uncheckedQuestion(at, dns.TypeSOA)
		reply, ok := askInTurn(ctx, resolvers, question)
		if !ok && at != name {
			continue // a closed network's resolver knows nothing above its own zones
		}
		if !ok {
			if reply, err = diagnose(ctx, question, reply); err != nil {
				return Zone{}, err
			}
		}
		found := soaIn(reply.Msg, at)
		if found == nil {
			continue
		}
		last, soa = reply, found
		if hasSignatures(reply.Msg) && strings.Contains(Name(soa.Hdr.Name), ".") {
			break
		}
	}
	if soa == nil {
		return Zone{}, failure(ErrCannotAsk, "the resolver names no zone that holds %s", name)
	}
	return r.describeZone(ctx, last, soa)
}

// zoneAtCut is findZone for a name at which a zone is known to begin.
func (r Resolver) zoneAtCut(ctx context.Context, name string) (Zone, error) {
	reply, err := r.askUnchecked(ctx, name, dns.TypeSOA)
	if err != nil {
		return Zone{}, err
	}
	soa := soaIn(reply.Msg, name)
	if soa == nil || Name(soa.Hdr.Name) != name {
		return Zone{}, failure(ErrNameServers, "the delegation of %s is lame: the resolver finds no such zone", name)
	}
	return r.describeZone(ctx, reply, soa)
}

// describeZone looks up the name servers of the zone whose SOA record the resolver has sent.
func (r Resolver) describeZone(ctx context.Context, last serverReply, soa *dns.SOA) (Zone, error) {
	zone := Zone{Name: Name(soa.Hdr.Name), negativeTTL: time.Duration(soa.Minttl) * time.Second, signed: hasSignatures(last.Msg)}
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
		server, err := r.server(ctx, host, routable)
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
	zone, err := r.findZone(ctx, name)
	if err != nil {
		return nil, err
	}
	mayGoDeeper := zone.Name != name && (zone.signed || name != domainOf(name))
	if !mayGoDeeper {
		return zone.Servers()
	}
	found, err := r.descend(ctx, zone, name, dns.TypeCNAME, askAny)
	if err != nil {
		return nil, err
	}
	return found.zone.Servers()
}
