package service

import (
	"fmt"
	"slices"
	"strings"

	miekg "github.com/miekg/dns"
	"golang.org/x/net/publicsuffix"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/dnschallenge/nameserver"
	"github.com/certloop/certloop/internal/dnsname"
)

// undecided is the origin that records are parsed under. It marks the names that were written without a final dot.
const undecided = "undecided.invalid."

// readRecords reads the static records into z. An NS record of the zone itself adds a name server.
//
// Zone files take a name without a final dot as relative, and acme-dns takes it as full.
// Operators copy from both, so such a name is read as full if it looks it.
func readRecords(t *config.Table, z *nameserver.Zone) {
	var owners []string
	records := config.List(t, "records", func(line string) (miekg.RR, error) {
		rr, err := parseRecord(z.Name, line)
		if err != nil {
			return nil, fmt.Errorf("%q: %w", line, err)
		}
		if rr != nil {
			owners = append(owners, rr.Header().Name)
		}
		return rr, nil
	})
	for _, rr := range records {
		if rr == nil {
			continue
		}
		if target := targetOf(rr); target != nil {
			*target = completeTarget(*target, z.Name, owners)
		}
		ns, ok := rr.(*miekg.NS)
		if !ok {
			z.Records = append(z.Records, rr.String())
			continue
		}
		name, err := config.Host(ns.Ns)
		if err != nil {
			t.Fail("records", "an NS record: %s", err)
		} else if !slices.Contains(z.Nameservers, name) {
			z.Nameservers = append(z.Nameservers, name)
		}
	}
	if len(z.Nameservers) == 0 && !t.Failed() {
		t.Require("nameservers", `nameservers = ["ns1.example.net"]`)
		if t.Has("nameservers") {
			t.Fail("nameservers", `empty; expected nameservers = ["ns1.example.net"]`)
		}
	}
}

// parseRecord returns a record whose owner is a full name. Its target may still end in undecided.
// Without a zone, which is a mistake of its own, it returns nil.
func parseRecord(zone, line string) (miekg.RR, error) {
	if zone == "" {
		return nil, nil
	}
	line = strings.TrimSpace(line)
	if strings.HasPrefix(line, "$") || strings.Contains(line, "\n") {
		return nil, nameserver.CheckRecord(zone, line)
	}
	parser := miekg.NewZoneParser(strings.NewReader(line+"\n"), undecided, "")
	parser.SetDefaultTTL(3600)
	rr, ok := parser.Next()
	if !ok {
		return nil, nameserver.CheckRecord(zone, line)
	}
	header := rr.Header()
	header.Name = completeOwner(header.Name, zone)
	if header.Rrtype == miekg.TypeNS && header.Class == miekg.ClassINET && header.Name == zone+"." {
		return rr, nil
	}
	if err := nameserver.CheckRecord(zone, rr.String()); err != nil {
		return nil, err
	}
	if targetOf(rr) == nil && strings.Contains(rr.String(), undecided) {
		return nil, fmt.Errorf("expected a final dot on each name in a %s record", miekg.TypeToString[header.Rrtype])
	}
	return rr, nil
}

// targetOf returns the name that a record points to, or nil.
func targetOf(rr miekg.RR) *string {
	switch rr := rr.(type) {
	case *miekg.CNAME:
		return &rr.Target
	case *miekg.NS:
		return &rr.Ns
	case *miekg.MX:
		return &rr.Mx
	case *miekg.SRV:
		return &rr.Target
	case *miekg.PTR:
		return &rr.Ptr
	case *miekg.SVCB:
		return &rr.Target
	case *miekg.HTTPS:
		return &rr.Target
	case *miekg.NAPTR:
		return &rr.Replacement
	}
	return nil
}

// completeOwner takes as full a name in the zone, and a name such as ns1.example.org, which is then refused
// as outside the zone. A name of two labels, such as mail.eu, stays relative unless it is above the zone.
func completeOwner(name, zone string) string {
	written, relative := strings.CutSuffix(strings.ToLower(name), undecided)
	if !relative {
		return written
	}
	bare := strings.TrimSuffix(written, ".")
	dots := strings.Count(bare, ".")
	if dnsname.Within(bare, zone) || dots > 0 && dnsname.Within(zone, bare) || dots > 1 && endsInTLD(bare, zone) {
		return written
	}
	return written + zone + "."
}

// completeTarget takes as full a name in the zone, and one that ends in a top-level domain,
// unless the relative name is the owner of a record.
func completeTarget(name, zone string, owners []string) string {
	written, relative := strings.CutSuffix(strings.ToLower(name), undecided)
	if !relative {
		return name
	}
	bare, inZone := strings.TrimSuffix(written, "."), written+zone+"."
	if slices.Contains(owners, inZone) {
		return inZone
	}
	if dnsname.Within(bare, zone) || strings.Contains(bare, ".") && endsInTLD(bare, zone) {
		return written
	}
	return inZone
}

// endsInTLD reports whether the last label is a public top-level domain, or that of the zone.
func endsInTLD(name, zone string) bool {
	last := name[strings.LastIndex(name, ".")+1:]
	_, public := publicsuffix.PublicSuffix("example." + last)
	return public || dnsname.Within(zone, last)
}
