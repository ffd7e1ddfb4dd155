package readback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// CannotAsk reports whether a DNS look-up has failed for a reason of this device's own, which a CA would not meet.
func CannotAsk(err error) bool { return errors.Is(err, dnsclient.ErrCannotAsk) }

// findInDNS reads the TXT records at the end of the name's CNAMEs.
func (r Reader) findInDNS(ctx context.Context, token state.Token) error {
	values, err := r.Resolver.ReadTXT(ctx, token.Name)
	if CannotAsk(err) {
		return fmt.Errorf("%w: %w", ErrCannotLook, err)
	}
	if r.PublicCA {
		if zone := r.privateZone(ctx, token.Domain); zone != "" {
			return fmt.Errorf("%w: here the zone %s has only private name servers, as with split DNS", ErrCannotLook, zone)
		}
	}
	if err != nil || slices.Contains(values, token.Value) {
		return err
	}
	if target, _ := r.Resolver.Alias(ctx, token.Name); target != "" {
		return fmt.Errorf("%s is a CNAME to %s, and the probe is not there", token.Name, text.Line(target))
	}
	return fmt.Errorf("%s has no CNAME, and no TXT record with the probe", token.Name)
}

// privateZone returns the zone that holds name if none of its name servers has a public address.
func (r Reader) privateZone(ctx context.Context, name string) string {
	zone, err := r.Resolver.ZoneFor(ctx, name)
	if err != nil {
		return ""
	}
	servers, _ := zone.Servers() // a zone whose servers cannot be found is broken, not private
	private := ""
	for _, server := range servers {
		for _, address := range server.Addresses {
			if a, err := netip.ParseAddrPort(address); err != nil || !isPrivate(a.Addr()) {
				return ""
			}
			private = zone.Name
		}
	}
	return private
}

// addresses looks a domain up in the DNS alone: a CA does not read this machine's /etc/hosts.
func (r Reader) addresses(ctx context.Context, domain string) (found []netip.Addr, err error) {
	if address, err := netip.ParseAddr(domain); err == nil {
		return []netip.Addr{address}, nil
	}
	for _, kind := range []uint16{dns.TypeA, dns.TypeAAAA} {
		reply, failed := r.Resolver.Ask(ctx, domain, kind)
		if CannotAsk(failed) {
			return nil, fmt.Errorf("%w: %w", ErrCannotLook, failed)
		}
		if failed != nil {
			err = failed
			continue
		}
		values := dnsclient.Values(reply.Answer, kind)
		for _, value := range values[:min(len(values), maxAddresses)] {
			if address, err := netip.ParseAddr(value); err == nil {
				found = append(found, address)
			}
		}
	}
	if len(found) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("%s has no address\n  give it an A or AAAA record that leads to this machine", domain))
	}
	return found, nil
}
