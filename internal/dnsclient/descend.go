package dnsclient

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/internal/wait"
)

// An absence that is cached no longer than this can be waited out.
const briefAbsence = 2 * time.Second

// asker is askAny or askAll.
type asker func(context.Context, []Server, *dns.Msg) ([]serverReply, error)

// answer is what a zone says about one name.
type answer struct {
	zone    Zone          // set even after a failure, as far as the look-up got
	replies []serverReply // at least one
	direct  bool          // they come from the zone's own name servers
}

// lookUp asks about name at the zone that holds it, and follows no CNAME.
// The resolver is asked about near at most, which is name or a name above it.
func (r Resolver) lookUp(ctx context.Context, near, name string, kind uint16, ask asker) (answer, error) {
	zone, err := r.findZone(ctx, near)
	if err != nil {
		return answer{}, err
	}
	return r.descend(ctx, zone, name, kind, ask)
}

// descend follows referrals from a zone down to the one that holds name.
func (r Resolver) descend(ctx context.Context, zone Zone, name string, kind uint16, ask asker) (answer, error) {
	for {
		found, err := r.askZone(ctx, zone, name, kind, ask)
		if err != nil {
			return answer{zone: zone}, err
		}
		reply := found.replies[0]
		child := r.zoneBelow(ctx, zone, reply.Msg, name)
		if child == "" {
			return found, nil
		}
		if len(child) <= len(zone.Name) {
			return found, failure(ErrNameServers, "the name server %s is lame: it is not authoritative for %s", reply.server, zone.Name)
		}
		if zone, err = r.zoneAtCut(ctx, child); err != nil {
			return found, err
		}
	}
}

// zoneBelow returns another zone at which to ask about name after this reply, or nothing.
func (r Resolver) zoneBelow(ctx context.Context, zone Zone, reply *dns.Msg, name string) string {
	if child := referral(reply, name); child != "" {
		return child
	}
	// One server can hold both a zone and its child.
	if holder := holderOf(reply, name); len(holder) > len(zone.Name) {
		return holder
	}
	if !zone.signed || reply.Rcode != dns.RcodeNameError {
		return ""
	}
	// The resolver may know an internal zone here, but cannot be asked. The configured servers can.
	for _, server := range append([]string{r.Primary}, r.Fallback...) {
		if server == "" {
			continue
		}
		if holder, err := ZoneAt(ctx, server, name); err == nil && len(holder) > len(zone.Name) {
			return holder
		}
	}
	return ""
}

// holderOf returns the zone that a reply about name comes from, if it says so in an SOA record or a signature.
func holderOf(reply *dns.Msg, name string) string {
	if soa := soaIn(reply, name); soa != nil {
		return Name(soa.Hdr.Name)
	}
	for _, rr := range recordsAt(reply.Answer, name, dns.TypeRRSIG) {
		signature, ok := rr.(*dns.RRSIG)
		if ok && within(name, Name(signature.SignerName)) {
			return Name(signature.SignerName)
		}
	}
	return ""
}

// askZone asks the zone's name servers. Where none can be reached, it tries the ways that do no harm.
func (r Resolver) askZone(ctx context.Context, zone Zone, name string, kind uint16, ask asker) (answer, error) {
	question := Question(name, kind, false)
	question.IsEdns0().SetDo()
	replies, unreachable := ask(ctx, zone.authorities(), question)
	if unreachable == nil && intercepted(replies[0].Msg, zone, name) {
		unreachable = errIntercepted(replies[0].server)
	}
	if !errors.Is(unreachable, ErrCannotAsk) {
		return answer{zone, replies, true}, unreachable
	}
	replies, err := askAny(ctx, Listed(r.Fallback), question)
	if err == nil && !intercepted(replies[0].Msg, zone, name) {
		return answer{zone: zone, replies: replies}, nil
	}
	if zone.negativeTTL <= briefAbsence || len(r.Fallback) > 0 {
		reply, err := r.askUnchecked(ctx, name, kind)
		if err == nil && aliasIn(reply.Msg, name) == "" && (kind == dns.TypeTXT || kind == dns.TypeCNAME) {
			err = wait.For(ctx, min(zone.negativeTTL, briefAbsence))
		}
		return answer{zone: zone, replies: []serverReply{reply}}, err
	}
	cause := cmp.Or(zone.unresolved, unreachable)
	if r.deadForResolverToo(ctx, zone) {
		return answer{}, failure(ErrNameServers, "the name servers of %s are dead: neither this device nor its resolver gets an answer: %s", zone.Name, cause)
	}
	return answer{}, failure(ErrCannotAsk, "this device cannot reach the name servers of %s, and does not ask its resolver about %s, which could cache its absence: %s", zone.Name, name, cause)
}

// intercepted reports whether a reply is a resolver's, which without recursion refers to the zones that it has cached.
func intercepted(reply *dns.Msg, zone Zone, name string) bool {
	return reply.RecursionAvailable && !reply.Authoritative && len(referral(reply, name)) <= len(zone.Name)
}

// deadForResolverToo asks for a made-up name, which no cache has. In a signed zone even that would do harm;
// there, dead servers show once the zone's SOA record has left the resolver's cache.
func (r Resolver) deadForResolverToo(ctx context.Context, zone Zone) bool {
	if zone.signed {
		return false
	}
	_, err := r.askUnchecked(ctx, strings.TrimSuffix(randomLabel()+"."+zone.Name, "."), dns.TypeSOA)
	return errors.Is(err, ErrNameServers)
}
