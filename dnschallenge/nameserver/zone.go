// Package nameserver is the authoritative DNS server for a token service's zone. It answers from a
// kvpsend.Receiver and from static records, and has no database.
//
// No name in the zone is NXDOMAIN. So the server need not know which installations exist,
// and no resolver remembers a name as absent.
package nameserver

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/internal/dnsname"
)

// Lifetimes in resolvers' caches, in seconds. A cached TXT answer hides newer tokens, so those are short.
const (
	tokenTTL    = 1
	negativeTTL = 2
	addressTTL  = 60
	staticTTL   = 3600
)

// Zone is what the server knows without being told by a sender.
type Zone struct {
	Name        string   // normalized: lower case, ASCII, no final dot
	Nameservers []string // likewise; the first is the SOA's primary
	Hostmaster  string   // an e-mail address; empty means hostmaster@<zone>
	Records     []string // in zone file syntax, relative to the zone; glue goes here

	DefaultAddresses []netip.Addr   // for installations that have set none
	NamedRanges      []netip.Prefix // addresses that a name such as 192-168-1-5.<id>.<zone> may spell
}

// PrivateRanges are the private and loopback ranges, the usual Zone.NamedRanges.
func PrivateRanges() []netip.Prefix {
	var ranges []netip.Prefix
	for _, r := range []string{"10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "127.0.0.0/8", "fc00::/7", "::1/128"} {
		ranges = append(ranges, netip.MustParsePrefix(r))
	}
	return ranges
}

// static is a record in wire form, without its owner's name.
type static struct {
	kind uint16
	ttl  uint32
	data []byte
}

// zone is a Zone made ready for answering.
type zone struct {
	Zone
	soa       static
	statics   map[string][]static
	glue      []byte // whole records
	glueCount int
}

// CheckRecord fails unless record, in zone file syntax, can be served as a static record of the zone.
func CheckRecord(zoneName, record string) error {
	_, _, err := parseRecord(zoneName, record)
	return err
}

func parseRecord(zoneName, record string) (owner string, rr dns.RR, err error) {
	if record = strings.TrimSpace(record); strings.HasPrefix(record, "$") || strings.Contains(record, "\n") {
		return "", nil, errors.New("expected one record, such as: ns1 A 192.0.2.1")
	}
	p := dns.NewZoneParser(strings.NewReader(record+"\n"), zoneName+".", "")
	p.SetDefaultTTL(staticTTL)
	rr, ok := p.Next()
	if !ok || strings.TrimSpace(rr.String()) == strings.TrimSpace(rr.Header().String()) {
		return "", nil, errors.Join(errors.New("expected a record such as: ns1 A 192.0.2.1"), p.Err())
	}
	h := rr.Header()
	if owner, err = dnsname.Owner(h.Name); err != nil {
		return "", nil, fmt.Errorf("its name cannot be served: %w", err)
	}
	switch {
	case !dnsname.Within(owner, zoneName):
		return "", nil, fmt.Errorf("%s is outside the zone %s", owner, zoneName)
	case h.Class != dns.ClassINET:
		return "", nil, errors.New("expected the class IN")
	case slices.Contains([]uint16{dns.TypeSOA, dns.TypeNS, dns.TypeDNAME, dns.TypeOPT}, h.Rrtype):
		return "", nil, fmt.Errorf("%s records cannot be set here", dns.TypeToString[h.Rrtype])
	}
	return owner, rr, nil
}

func compile(z Zone) (*zone, error) {
	if len(z.Nameservers) == 0 {
		return nil, errors.New("the zone needs at least one name server")
	}
	c := &zone{Zone: z, statics: map[string][]static{}}
	header := func(kind uint16) dns.RR_Header {
		return dns.RR_Header{Name: z.Name + ".", Rrtype: kind, Class: dns.ClassINET, Ttl: staticTTL}
	}
	user, host, ok := strings.Cut(z.Hostmaster, "@")
	if !ok {
		user, host = "hostmaster", z.Name
	}
	// Nobody transfers the zone, so the serial stands still.
	err := c.add(z.Name, &dns.SOA{
		Hdr: header(dns.TypeSOA), Ns: z.Nameservers[0] + ".", Mbox: dns.Fqdn(strings.ReplaceAll(user, ".", `\.`) + "." + host),
		Serial: 1, Refresh: 7200, Retry: 3600, Expire: 1209600, Minttl: negativeTTL,
	})
	if err != nil {
		return nil, err
	}
	c.soa = static{dns.TypeSOA, negativeTTL, c.statics[z.Name][0].data}
	for _, ns := range z.Nameservers {
		if err := c.add(z.Name, &dns.NS{Hdr: header(dns.TypeNS), Ns: ns + "."}); err != nil {
			return nil, err
		}
	}
	for _, record := range z.Records {
		owner, rr, err := parseRecord(z.Name, record)
		if err == nil {
			err = c.add(owner, rr)
		}
		if err != nil {
			return nil, fmt.Errorf("record %q: %w", record, err)
		}
	}
	return c, nil
}

func (z *zone) add(owner string, rr dns.RR) error {
	h := rr.Header()
	wire := make([]byte, dns.Len(rr)+1)
	end, err := dns.PackRR(rr, wire, 0, nil, false)
	if err != nil {
		return err
	}
	s := static{h.Rrtype, h.Ttl, wire[end-int(h.Rdlength) : end]}
	for _, other := range z.statics[owner] {
		switch {
		case other.kind == s.kind && slices.Equal(other.data, s.data):
			return nil
		case other.kind == dns.TypeCNAME || s.kind == dns.TypeCNAME:
			return fmt.Errorf("%s cannot have a CNAME and another record", owner)
		case other.kind == s.kind:
			s.ttl = other.ttl // RFC 2181, section 5.2
		}
	}
	z.statics[owner] = append(z.statics[owner], s)
	if z.isGlue(owner, s.kind) {
		z.glue, z.glueCount = append(z.glue, wire[:end]...), z.glueCount+1
	}
	return nil
}

// Check fails unless the zone can be served.
func (z Zone) Check() error {
	_, err := compile(z)
	return err
}

// Delegation returns the NS and glue records that the zone above needs, in zone file syntax.
func (z Zone) Delegation() (records []string) {
	for _, ns := range z.Nameservers {
		records = append(records, fmt.Sprintf("%s. NS %s.", z.Name, ns))
	}
	for _, record := range z.Records {
		if owner, rr, err := parseRecord(z.Name, record); err == nil && z.isGlue(owner, rr.Header().Rrtype) {
			records = append(records, fmt.Sprintf("%s. %s %s", owner, dns.TypeToString[rr.Header().Rrtype], dns.Field(rr, 1)))
		}
	}
	return records
}

func (z Zone) isGlue(owner string, kind uint16) bool {
	return (kind == dns.TypeA || kind == dns.TypeAAAA) && slices.Contains(z.Nameservers, owner)
}
