package dnsclient

import (
	"context"
	"errors"
	"slices"

	"github.com/miekg/dns"
)

const maxAliases = 10

// walk follows the CNAMEs at name for as long as follow says so, and returns the last name and its answer.
func (r Resolver) walk(ctx context.Context, name string, kind uint16, ask asker, follow func(name, target string, found answer) (bool, error)) (string, answer, error) {
	at, near := name, name
	for range maxAliases {
		found, err := r.lookUp(ctx, near, at, kind, ask)
		if err != nil {
			return at, found, err
		}
		target := aliasIn(found.replies[0].Msg, at)
		if target == "" {
			return at, found, nil
		}
		if onward, err := follow(at, target, found); !onward || err != nil {
			return at, found, err
		}
		// The target may not exist until a token is put there, so the resolver must not hear of it.
		at, near = target, parent(target)
	}
	return at, answer{}, failure(ErrLoop, "the CNAMEs at %s go round in a circle", name)
}

// ReadTXT returns the TXT values that a CA would find at name now, sorted. A name without any is no error.
//
// It follows every CNAME, also one made by a wildcard. It asks all the name servers that this device can reach,
// and returns only values that each of them has, since a CA may ask any. In a signed zone it checks the signatures
// of the CNAMEs and the values. It leaves nothing in the resolver's cache that could mislead a CA later.
//
// If errors.Is(err, ErrCannotAsk), nothing is known about the name: there is no resolver, or port 53 is filtered.
// Any other error means that a CA would fail too, and is an ErrDNSSEC, an ErrNameServers or an ErrLoop.
func (r Resolver) ReadTXT(ctx context.Context, name string) ([]string, error) {
	end, found, err := r.walk(ctx, Name(name), dns.TypeTXT, askAll, func(name, _ string, found answer) (bool, error) {
		return true, r.checkSignatures(ctx, found, name, dns.TypeCNAME)
	})
	if err == nil {
		err = r.checkSignatures(ctx, found, end, dns.TypeTXT)
	}
	if ctx.Err() != nil {
		return nil, failure(ErrCannotAsk, "read the TXT records at %s: %s", name, context.Cause(ctx))
	}
	if err != nil {
		return nil, err
	}
	values := Values(recordsAt(found.replies[0].Answer, end, dns.TypeTXT), dns.TypeTXT)
	for _, other := range found.replies[1:] {
		theirs := Values(recordsAt(other.Answer, end, dns.TypeTXT), dns.TypeTXT)
		values = slices.DeleteFunc(values, func(value string) bool { return !slices.Contains(theirs, value) })
	}
	return values, nil
}

// Ask returns the reply at the end of name's CNAMEs. It asks the name servers, so that no cache is read or filled.
// Where they cannot be reached it asks the resolver, unless name is a challenge's or its zone is signed.
func (r Resolver) Ask(ctx context.Context, name string, kind uint16) (*dns.Msg, error) {
	_, found, err := r.walk(ctx, name, kind, askAny, func(string, string, answer) (bool, error) { return kind != dns.TypeCNAME, nil })
	if errors.Is(err, ErrCannotAsk) && name == domainOf(name) && !found.zone.signed {
		reply, err := r.askUnchecked(ctx, name, kind)
		return reply.Msg, err
	}
	if err != nil {
		return nil, err
	}
	return found.replies[0].Msg, nil
}

// Alias returns the target of the CNAME at name, or nothing. The CNAME may be a wildcard's: see FromWildcard.
func (r Resolver) Alias(ctx context.Context, name string) (string, error) {
	found, err := r.lookUp(ctx, name, name, dns.TypeCNAME, askAny)
	if err != nil {
		return "", err
	}
	return aliasIn(found.replies[0].Msg, name), nil
}

// FromWildcard reports whether the CNAME from name to target is made by a wildcard, and so is no delegation.
// A wildcard below _acme-challenge, as for dns-account-01, can only be meant as one, and does not count.
func (r Resolver) FromWildcard(ctx context.Context, name, target string) (bool, error) {
	found, err := r.lookUp(ctx, name, name, dns.TypeCNAME, askAny)
	if err != nil {
		return false, err
	}
	return r.fromWildcard(ctx, found.zone, name, target)
}

// A wildcard also answers for made-up names beside the name and below it. It does not answer below a name
// that exists (RFC 4592), which tells a record of the name's own from a wildcard with the same target.
func (r Resolver) fromWildcard(ctx context.Context, zone Zone, name, target string) (bool, error) {
	above := domainOf(name)
	if above == name {
		above = parent(name)
	}
	for _, probe := range []string{randomLabel() + "." + above, randomLabel()[:9] + "." + name} {
		if _, fits := dns.IsDomainName(probe); !fits {
			continue
		}
		reply, err := r.probe(ctx, zone, probe)
		if err != nil || aliasIn(reply, probe) != target {
			return false, err
		}
	}
	return true, nil
}

// probe asks for the CNAME at a made-up name, whose absence anybody may cache.
func (r Resolver) probe(ctx context.Context, zone Zone, name string) (*dns.Msg, error) {
	replies, err := askAny(ctx, slices.Concat(zone.authorities(), Listed(r.Fallback)), Question(name, dns.TypeCNAME, false))
	if err == nil {
		return replies[0].Msg, nil
	}
	reply, err := r.askUnchecked(ctx, name, dns.TypeCNAME)
	return reply.Msg, err
}

// Locate returns the name at which a token for name must be written, and its zone.
// That is the end of the CNAMEs, but for one made by a wildcard: a record written in its place overrides it.
func (r Resolver) Locate(ctx context.Context, name string) (string, Zone, error) {
	end, found, err := r.walk(ctx, name, dns.TypeCNAME, askAny, func(name, target string, found answer) (bool, error) {
		wildcard, err := r.fromWildcard(ctx, found.zone, name, target)
		return !wildcard, err
	})
	return end, found.zone, err
}

// ZoneFor returns the zone that holds a name that may not exist yet.
func (r Resolver) ZoneFor(ctx context.Context, name string) (Zone, error) {
	found, err := r.lookUp(ctx, parent(name), name, dns.TypeCNAME, askAny)
	return found.zone, err
}

// Follow is Locate without the zone.
func (r Resolver) Follow(ctx context.Context, name string) (string, error) {
	end, _, err := r.Locate(ctx, name)
	return end, err
}
