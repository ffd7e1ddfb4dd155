package dnsclient

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// Set is the records of one name and type, as each of the zone's name servers has them.
type Set struct {
	Owner    string     // where the name's CNAMEs lead; without records, short of any wildcard for whole hosts
	ByServer [][]string // the records' data
	// Wildcard means that there are no records, and that one at Owner would hide the wildcard CNAME by which its host exists.
	Wildcard bool
	// TTL is that of the records, and AliasTTL the longest of the CNAMEs before them.
	TTL, AliasTTL time.Duration

	Signed  bool // every zone on the way has signatures
	Trusted bool // and for each, the resolver has validated them or the zone above has a DS record
}

// ReadSet follows the CNAMEs at name, checks signatures as ReadTXT does, and asks every name server: those of
// Fallback, if that is set. It fails if one cannot be reached at any of its addresses. No cache is read.
func (r Resolver) ReadSet(ctx context.Context, name string, kind uint16) (Set, error) {
	set := Set{Signed: true, Trusted: true}
	check := func(found answer, name string, kind uint16) error {
		signed := hasSignatures(found.replies[0].Msg)
		set.Signed = set.Signed && signed
		set.Trusted = set.Trusted && signed && (found.zone.secure || len(r.delegationSigners(ctx, found.zone)) > 0)
		return r.checkSignatures(ctx, found, name, kind)
	}
	var aliases []cname
	owner, found, err := r.walk(ctx, Name(name), kind, askAny, func(alias, target string, found answer) (bool, error) {
		aliases = append(aliases, cname{alias, target, found.zone})
		set.AliasTTL = max(set.AliasTTL, longestTTL(recordsAt(found.replies[0].Answer, alias, dns.TypeCNAME)))
		return true, check(found, alias, dns.TypeCNAME)
	})
	if err == nil {
		found.replies, err = r.askEveryServer(ctx, found.zone, owner, kind)
	}
	if err == nil {
		err = check(found, owner, kind)
	}
	if ctx.Err() != nil {
		return Set{}, failure(ErrCannotAsk, "%s", context.Cause(ctx))
	}
	if err != nil {
		return Set{}, err
	}
	set.Owner = owner
	for _, reply := range found.replies {
		records := recordsAt(reply.Answer, owner, kind)
		set.ByServer = append(set.ByServer, dataOf(records))
		set.TTL = max(set.TTL, longestTTL(records))
	}
	if len(slices.Concat(set.ByServer...)) > 0 {
		return set, nil
	}
	return r.stopAtWildcard(ctx, set, aliases)
}

// cname is an alias that a look-up has followed.
type cname struct {
	name, target string
	zone         Zone
}

// stopAtWildcard moves an empty set's Owner back to the first alias that a wildcard for whole hosts has made.
// One for a host's services alone, such as *._tcp.HOST, is meant as a delegation, and does not count.
func (r Resolver) stopAtWildcard(ctx context.Context, set Set, aliases []cname) (Set, error) {
	for _, alias := range aliases {
		host := alias.name
		for strings.HasPrefix(host, "_") {
			host = parent(host)
		}
		if !within(host, alias.zone.Name) {
			continue // the services have a zone of their own
		}
		wildcard, err := r.fromWildcard(ctx, alias.zone, alias.name, alias.target)
		if wildcard {
			wildcard, err = r.fromWildcard(ctx, alias.zone, randomLabel()[:9]+"."+host, alias.target)
		}
		if err != nil {
			return Set{}, err
		}
		if !wildcard {
			continue
		}
		reply, err := r.probe(ctx, alias.zone, host)
		if err != nil {
			return Set{}, err
		}
		set.Owner, set.Wildcard = alias.name, host != alias.name && aliasIn(reply, host) != ""
		break
	}
	return set, nil
}

func (r Resolver) askEveryServer(ctx context.Context, zone Zone, name string, kind uint16) (all []serverReply, err error) {
	servers := Listed(r.Fallback)
	if len(servers) == 0 {
		if servers, err = zone.Servers(); err != nil {
			return nil, err
		}
	}
	question := Question(name, kind, false)
	question.IsEdns0().SetDo()
	for _, server := range servers {
		replies, err := askAll(ctx, []Server{server}, question)
		if err != nil {
			return nil, err
		}
		for _, reply := range replies {
			if !reply.Authoritative {
				return nil, failure(ErrNameServers, "the name server %s is not authoritative for %s", server.Name, name)
			}
		}
		all = append(all, replies...)
	}
	if len(all) == 0 {
		return nil, errNoAddress
	}
	return all, nil
}

// dataOf is Values without a limit on the length of a TLSA record, which may hold a whole certificate.
func dataOf(records []dns.RR) (data []string) {
	for _, rr := range records {
		if tlsa, ok := rr.(*dns.TLSA); ok {
			data = append(data, fmt.Sprintf("%d %d %d %s", tlsa.Usage, tlsa.Selector, tlsa.MatchingType, tlsa.Certificate))
		} else {
			data = append(data, Values([]dns.RR{rr}, rr.Header().Rrtype)...)
		}
	}
	return data
}

func longestTTL(records []dns.RR) (ttl time.Duration) {
	for _, rr := range records {
		ttl = max(ttl, time.Duration(rr.Header().Ttl)*time.Second)
	}
	return ttl
}
