package nameserver

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/kvpsend"
)

// transport says how a query came, and so how large its reply may be.
type transport int

const (
	overTCP transport = iota
	overUDP
	overUDPLimited // past the rate limit: only send the client to TCP
)

// respond returns the reply to packet, built in out, or nil if it gets none. q is scratch space.
func (s *Server) respond(out, packet []byte, q *query, via transport) []byte {
	if len(packet) < headerSize || uint16At(packet, 2)&flagResponse != 0 {
		return nil
	}
	wellFormed := q.parse(packet)
	flags := uint16At(packet, 2)
	r := reply{out: append(out[:0], packet[:q.end]...), flags: flagResponse | flags&(flagsOpcode|flagRecursion|flagUnchecked)}
	limit := tcpSize
	if via != overTCP {
		if limit = plainSize; q.edns {
			limit = min(max(q.size, plainSize), ednsSize)
		}
	}
	if q.edns {
		limit -= optSize
	}
	switch {
	case flags&flagsOpcode != 0:
		r.rcode = dns.RcodeNotImplemented
	case wellFormed && q.edns && q.version != 0:
		r.rcode = dns.RcodeBadVers
	case !wellFormed || q.end == headerSize:
		r.rcode = dns.RcodeFormatError
	case !s.zone.holds(q.name) || q.class != dns.ClassINET && q.class != dns.ClassANY || q.kind == dns.TypeAXFR || q.kind == dns.TypeIXFR:
		r.rcode = dns.RcodeRefused
	case via == overUDPLimited:
		r.flags |= flagAuthoritative
		r.truncate(q)
	default:
		s.resolve(&r, q, limit)
	}
	s.replies[r.rcode].Add(1)
	return r.finish(q)
}

func (z *zone) holds(name []byte) bool {
	below := len(name) - len(z.Name)
	return below >= 0 && string(name[below:]) == z.Name && (below == 0 || name[below-1] == '.')
}

// neverHasTokens reports whether a name with static records is surely no installation's and no challenge's:
// it is the apex, a name server, or under a label such as _dmarc. Any other may be an installation's, whatever
// records the operator has given it.
func (z *zone) neverHasTokens(name []byte) bool {
	if len(name) == len(z.Name) || slices.Contains(z.Nameservers, string(name)) {
		return true
	}
	labels := name[:len(name)-len(z.Name)-1]
	return labels[bytes.LastIndexByte(labels, '.')+1] == '_' && !bytes.HasPrefix(name, []byte("_acme-challenge."))
}

func (s *Server) resolve(r *reply, q *query, limit int) {
	statics := s.zone.statics[string(q.name)]
	for _, record := range statics {
		if record.kind == q.kind || record.kind == dns.TypeCNAME {
			r.answer(record)
		}
	}
	sure := true
	switch {
	case len(statics) > 0 && statics[0].kind == dns.TypeCNAME:
	case q.kind == dns.TypeANY:
		r.answer(static{dns.TypeHINFO, staticTTL, []byte("\x07RFC8482\x00")})
	case q.kind == dns.TypeTXT:
		sure = s.answerTokens(r, q) || len(statics) > 0 && s.zone.neverHasTokens(q.name)
	case (q.kind == dns.TypeA || q.kind == dns.TypeAAAA) && len(statics) == 0:
		sure = s.answerAddresses(r, q)
	}
	if !sure {
		r.out, r.answers, r.rcode = r.out[:q.end], 0, dns.RcodeServerFailure
		return
	}
	r.flags |= flagAuthoritative
	if r.answers == 0 {
		soa := s.zone.soa
		r.record(headerSize+len(q.name)-len(s.zone.Name), soa.kind, soa.ttl, len(soa.data))
		r.out, r.authorities = append(r.out, soa.data...), 1
	} else if q.kind == dns.TypeNS && len(r.out)+len(s.zone.glue) <= limit {
		r.out, r.additional = append(r.out, s.zone.glue...), s.zone.glueCount
	}
	if len(r.out) > limit {
		r.truncate(q)
	}
}

// answerTokens reports whether the answer is sure to hold every published token.
func (s *Server) answerTokens(r *reply, q *query) bool {
	records, freshness := s.records.Lookup(q.name)
	for _, record := range records {
		if record.Type == "TXT" && len(record.Value) <= 255 {
			r.record(headerSize, dns.TypeTXT, tokenTTL, 1+len(record.Value))
			r.out = append(append(r.out, byte(len(record.Value))), record.Value...)
			r.answers++
		}
	}
	return freshness == kvpsend.Current
}

// answerAddresses serves stale addresses rather than none: devices stay reachable while the senders are down.
func (s *Server) answerAddresses(r *reply, q *query) bool {
	labels := q.name[:len(q.name)-len(s.zone.Name)-1]
	first, _, belowInstallation := bytes.Cut(labels, []byte("."))
	if first[0] == '_' {
		return true
	}
	if spelled, ok := spelledAddress(first); ok && belowInstallation {
		if slices.ContainsFunc(s.zone.NamedRanges, func(p netip.Prefix) bool { return p.Contains(spelled) }) {
			r.answerAddress(q, spelled)
		}
		return true
	}
	records, freshness := s.records.Lookup(q.name[bytes.LastIndexByte(labels, '.')+1:])
	own := false
	for _, record := range records {
		if record.Type == "TXT" {
			continue
		}
		if address, err := netip.ParseAddr(record.Value); err == nil {
			own = true
			r.answerAddress(q, address)
		}
	}
	if !own {
		for _, address := range s.zone.DefaultAddresses {
			r.answerAddress(q, address)
		}
	}
	return freshness != kvpsend.Empty
}

// spelledAddress reads a label such as 192-168-1-5 or fd00--5.
func spelledAddress(label []byte) (netip.Addr, bool) {
	if bytes.Count(label, []byte("-")) < 2 {
		return netip.Addr{}, false
	}
	address, err := netip.ParseAddr(strings.ReplaceAll(string(label), "-", "."))
	if err != nil {
		address, err = netip.ParseAddr(strings.ReplaceAll(string(label), "-", ":"))
	}
	return address, err == nil
}

func (r *reply) answerAddress(q *query, address netip.Addr) {
	data := address.As16()
	switch {
	case q.kind == dns.TypeA && address.Is4():
		r.answer(static{dns.TypeA, addressTTL, data[12:]})
	case q.kind == dns.TypeAAAA && address.Is6():
		r.answer(static{dns.TypeAAAA, addressTTL, data[:]})
	}
}
