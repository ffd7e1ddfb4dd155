package dnsname

import (
	"errors"
	"net/netip"
	"strings"

	"github.com/miekg/dns"
)

// ErrNotOneAddress is Identifier's error for what was meant as an IP address.
var ErrNotOneAddress = errors.New("it is not the address of one host, such as 192.0.2.7 or 2001:db8::7")

// Identifier normalizes what a certificate can be for: an IP address (RFC 8738), or a name as Certifiable takes it.
func Identifier(name string) (string, error) {
	address, err := netip.ParseAddr(strings.Trim(strings.TrimSpace(name), "[]"))
	if err != nil && looksLikeAddress(name) {
		return "", ErrNotOneAddress
	}
	if err != nil {
		return Certifiable(name)
	}
	if address.Zone() != "" || address.IsUnspecified() || address.IsMulticast() {
		return "", ErrNotOneAddress
	}
	return address.Unmap().String(), nil
}

// looksLikeAddress is true of a short, padded or mistyped IPv4 address, a network, and an address with a port.
func looksLikeAddress(name string) bool {
	return strings.Contains(name, ".") && strings.ContainsAny(name, "0123456789") && strings.Trim(name, "0123456789.*/: ") == ""
}

// IsAddress reports whether a normalized identifier is an IP address.
func IsAddress(identifier string) bool {
	_, err := netip.ParseAddr(identifier)
	return err == nil
}

// ValidationName is the server name with which a CA asks for a tls-alpn-01 answer.
// For an IP address, that is its name in the reverse DNS (RFC 8738, section 6).
func ValidationName(identifier string) string {
	reverse, err := dns.ReverseAddr(identifier)
	if err != nil {
		return identifier
	}
	return strings.TrimSuffix(reverse, ".")
}
