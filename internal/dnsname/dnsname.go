// Package dnsname checks domain names and brings them into the one form that certloop compares:
// lower case, IDNA-encoded, without a final dot.
package dnsname

import (
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"golang.org/x/net/idna"
)

// Host normalizes a host or zone name as a person may type it.
func Host(name string) (string, error) {
	name = strings.TrimSpace(name)
	if _, err := netip.ParseAddr(name); err == nil {
		return "", errors.New("it is an IP address")
	}
	ascii, err := idna.Lookup.ToASCII(name)
	if err != nil {
		return "", errors.New(strings.TrimPrefix(err.Error(), "idna: "))
	}
	return Owner(ascii)
}

// Certifiable is Host for a name in a certificate, which may start with "*.".
func Certifiable(name string) (string, error) {
	base, wildcard := strings.CutPrefix(strings.TrimSpace(name), "*.")
	if strings.Contains(base, "*") {
		return "", errors.New("* may only be the whole first label")
	}
	host, err := Host(base)
	if err != nil {
		return "", err
	}
	if !strings.Contains(host, ".") {
		return "", errors.New("it has only one label")
	}
	if wildcard {
		return "*." + host, nil
	}
	return host, nil
}

// Owner normalizes the ASCII name of a DNS record, in which underscores are allowed.
func Owner(name string) (string, error) {
	name = strings.TrimSuffix(name, ".")
	if len(name) > 253 {
		return "", errors.New("it is longer than 253 characters")
	}
	for label := range strings.SplitSeq(name, ".") {
		if label == "" {
			return "", errors.New("it has an empty label")
		}
		if len(label) > 63 {
			return "", errors.New("it has a label longer than 63 characters")
		}
		for _, r := range label {
			letter := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
			if digit := '0' <= r && r <= '9'; !letter && !digit && r != '-' && r != '_' {
				return "", fmt.Errorf("it contains %q", r)
			}
		}
	}
	return strings.ToLower(name), nil
}

// Within reports whether the normalized name is parent or lies below it.
func Within(name, parent string) bool {
	return name == parent || strings.HasSuffix(name, "."+parent)
}

// AccountLabel is the label that dns-account-01 puts before _acme-challenge for an account.
func AccountLabel(accountURL string) string {
	sum := sha256.Sum256([]byte(accountURL))
	return "_" + strings.ToLower(base32.StdEncoding.EncodeToString(sum[:10]))
}
