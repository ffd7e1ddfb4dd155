package dnsclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/miekg/dns"
)

const maxAliases = 10

// Resolver finds its way through the DNS by asking a recursive server.
type Resolver struct {
	Address string // empty means those of /etc/resolv.conf
	Port    string // of authoritative servers; empty means 53
}

// Ask asks the resolver.
func (r Resolver) Ask(ctx context.Context, name string, kind uint16) (reply *dns.Msg, err error) {
	if r.Address != "" {
		return Ask(ctx, r.Address, name, kind, true)
	}
	system, err := dns.ClientConfigFromFile("/etc/resolv.conf")
	if err != nil {
		return nil, fmt.Errorf("find a resolver: %w", err)
	}
	err = errors.New("/etc/resolv.conf names no resolver")
	for _, server := range system.Servers {
		if reply, err = Ask(ctx, net.JoinHostPort(server, system.Port), name, kind, true); err == nil {
			break
		}
	}
	return reply, err
}

// Alias returns the target of the CNAME at name, or nothing.
func (r Resolver) Alias(ctx context.Context, name string) (string, error) {
	reply, err := r.Ask(ctx, name, dns.TypeCNAME)
	if err != nil {
		return "", err
	}
	for _, rr := range reply.Answer {
		if alias, ok := rr.(*dns.CNAME); ok && Name(alias.Hdr.Name) == name {
			return Name(alias.Target), nil
		}
	}
	return "", nil
}

// Follow returns where the CNAMEs at name lead, which without any is name.
func (r Resolver) Follow(ctx context.Context, name string) (string, error) {
	for range maxAliases {
		target, err := r.Alias(ctx, name)
		if err != nil || target == "" {
			return name, err
		}
		name = target
	}
	return "", fmt.Errorf("the CNAMEs at %s go round in a circle", name)
}

// Zone returns the zone that holds name, which must not be an alias.
func (r Resolver) Zone(ctx context.Context, name string) (string, error) {
	reply, err := r.Ask(ctx, name, dns.TypeSOA)
	if err != nil {
		return "", err
	}
	for _, rr := range append(reply.Answer, reply.Ns...) {
		if zone := Name(rr.Header().Name); rr.Header().Rrtype == dns.TypeSOA && (zone == "" || strings.HasSuffix("."+name, "."+zone)) {
			return zone, nil
		}
	}
	if _, parent, ok := strings.Cut(name, "."); ok {
		return r.Zone(ctx, parent)
	}
	return "", fmt.Errorf("no zone holds %s", name)
}

// Server looks up a name server's addresses.
func (r Resolver) Server(ctx context.Context, name string) (Server, error) {
	s := Server{Name: name}
	var errs []error
	for _, kind := range []uint16{dns.TypeA, dns.TypeAAAA} {
		reply, err := r.Ask(ctx, name, kind)
		if errs = append(errs, err); err == nil {
			for _, ip := range Values(reply.Answer, kind) {
				s.Addresses = append(s.Addresses, net.JoinHostPort(ip, cmp.Or(r.Port, "53")))
			}
		}
	}
	if len(s.Addresses) == 0 {
		return s, cmp.Or(append(errs, fmt.Errorf("%s has no address", name))...)
	}
	return s, nil
}

// Authorities returns the name servers of the zone that holds name.
func (r Resolver) Authorities(ctx context.Context, name string) ([]Server, error) {
	zone, err := r.Zone(ctx, name)
	if err != nil {
		return nil, err
	}
	reply, err := r.Ask(ctx, zone, dns.TypeNS)
	if err != nil {
		return nil, err
	}
	var servers []Server
	for _, host := range Values(reply.Answer, dns.TypeNS) {
		s, err := r.Server(ctx, host)
		if err != nil {
			return nil, fmt.Errorf("find the name servers of %s: %w", zone, err)
		}
		servers = append(servers, s)
	}
	if len(servers) == 0 {
		return nil, fmt.Errorf("the zone %s has no NS records", zone)
	}
	return servers, nil
}
