// Package acmedns knows acme-dns's own forms: its subdomains, its networks and its database.
package acmedns

import (
	"net/netip"
	"strings"

	"github.com/certloop/certloop/internal/dnsname"
)

// IsSubdomain reports whether s is one host label.
func IsSubdomain(s string) bool {
	_, err := dnsname.Owner(s)
	return err == nil && !strings.ContainsAny(s, "._")
}

// Network normalizes an entry of allowfrom, which may have brackets around an IPv6 address.
func Network(cidr string) (string, bool) {
	p, err := netip.ParsePrefix(strings.NewReplacer("[", "", "]", "").Replace(cidr))
	return p.String(), err == nil
}
