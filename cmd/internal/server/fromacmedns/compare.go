package fromacmedns

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/server"
)

// Differences lists what clients and resolvers got from acme-dns's configuration, translated, and will not get from ours.
func Differences(theirs, ours server.Options) []string {
	var notes []string
	differ := func(key, their, our string) {
		if !strings.EqualFold(their, our) {
			notes = append(notes, fmt.Sprintf("%s is %s here, and was %s in acme-dns", key, cmp.Or(our, "not set"), cmp.Or(their, "not set")))
		}
	}
	if ours.API != nil {
		their, our := theirs.API, ours.API
		differ("api.listen", their.Listen, our.Listen)
		differ("TLS", onOff(their.Secure()), onOff(our.Secure()))
		differ("api.open_registration", onOff(their.OpenRegistration), onOff(our.OpenRegistration))
		differ("api.cors_origins", strings.Join(their.CORSOrigins, " "), strings.Join(our.CORSOrigins, " "))
		differ("the proxy's address header", addressHeader(their), addressHeader(our))
		if their.ACME != nil && our.ACME != nil && !slices.Contains(our.ACME.Domains, theirs.Zone) {
			notes = append(notes, "api.acme.domains lacks "+theirs.Zone+", the name in acme-dns's certificate")
		}
	}
	var zone server.DNS
	where := "each name server's configuration needs"
	if ours.DNS != nil {
		zone, where = *ours.DNS, "this configuration lacks"
		differ("dns.listen", fmt.Sprint(theirs.DNS.Listen), fmt.Sprint(zone.Listen))
	}
	for _, name := range theirs.DNS.Zone.Nameservers {
		if !slices.Contains(zone.Zone.Nameservers, name) {
			notes = append(notes, fmt.Sprintf("%s %q in dns.nameservers", where, name))
		}
	}
	for _, record := range theirs.DNS.Zone.Records {
		if !slices.ContainsFunc(zone.Zone.Records, func(other string) bool { return sameRecord(ours.Zone, record, other) }) {
			notes = append(notes, fmt.Sprintf("%s %q in dns.records", where, strings.ReplaceAll(record, "\t", " ")))
		}
	}
	return notes
}

func onOff(on bool) string {
	if on {
		return "on"
	}
	return "off"
}

func addressHeader(api *server.API) string {
	if len(api.TrustedProxies) == 0 {
		return ""
	}
	return cmp.Or(api.AddressHeader, "X-Forwarded-For")
}

// sameRecord ignores the TTL.
func sameRecord(zone, a, b string) bool {
	first, ok := dns.NewZoneParser(strings.NewReader(a), zone+".", "").Next()
	second, alsoOK := dns.NewZoneParser(strings.NewReader(b), zone+".", "").Next()
	return ok && alsoOK && dns.IsDuplicate(first, second)
}
