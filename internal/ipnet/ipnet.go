// Package ipnet matches IP addresses against networks, however an IPv4 address is spelled.
package ipnet

import (
	"net/netip"
	"slices"
)

// mappedBits is the length of the prefix ::ffff:0:0/96, under which IPv6 spells IPv4 addresses.
const mappedBits = 96

// Unmap turns a network such as ::ffff:192.0.2.0/120 into 192.0.2.0/24. Any other stays as it is.
func Unmap(network netip.Prefix) netip.Prefix {
	if !network.Addr().Is4In6() || network.Bits() < mappedBits {
		return network
	}
	return netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mappedBits)
}

// Contains reports whether address is in one of the networks.
func Contains(address netip.Addr, networks ...netip.Prefix) bool {
	address = address.Unmap().WithZone("")
	return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return Unmap(network).Contains(address) })
}

// Client returns the addresses that count as one client: an IPv4 address, or the /64 around an IPv6 address.
func Client(address netip.Addr) netip.Prefix {
	address = address.Unmap()
	return netip.PrefixFrom(address, min(address.BitLen(), 64)).Masked()
}
