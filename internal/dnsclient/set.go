package dnsclient

import (
	"context"
	"fmt"
	"time"

	"github.com/miekg/dns"
)

// Set is the records of one name and type, as each of the zone's name servers has them.
type Set struct {
	Owner    string     // where the name's CNAMEs lead
	ByServer [][]string // the records' data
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
	owner, found, err := r.walk(ctx, Name(name), kind, askAny, func(alias, _ string, found answer) (bool, error) {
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
