package acme

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state"
)

// MaxDomains is the most names that one certificate can have.
const MaxDomains = 100

// Request describes a certificate to keep.
type Request struct {
	Name           string   // its folder in the state directory
	Domains        []string // in any case, in Unicode or ASCII; "*." starts a wildcard
	KeyType        KeyType  // empty means ECDSAP256
	Profile        string   // empty means the CA's default
	PreferredChain string   // the common name of the root to prefer, if the CA offers a choice

	KeyPolicy  KeyPolicy
	MustStaple bool // ask for the TLS feature "status_request"

	Challenges []string // the types that Publisher can answer, best first; nil means DNS01
	Publisher  Publisher

	// Revoked is the serial of a certificate that the caller knows to be revoked, even if the disk does not say so.
	Revoked string

	// BeforeSwitch, if set, sees each new generation on disk before it goes live, and can keep it from that.
	// After ErrRevoked another is ordered; after any other error the same one is tried again later,
	// and after ErrUnstapled the next CA is tried meanwhile.
	BeforeSwitch func(context.Context, *state.Generation) error
}

// The faults of a CA that BeforeSwitch can find.
var (
	ErrRevoked   = errors.New("the new certificate is revoked already")
	ErrUnstapled = errors.New("it must be stapled, so it waits for its first OCSP response")
)

// The types of challenge.
const (
	DNS01        = "dns-01"
	DNSAccount01 = "dns-account-01"
	HTTP01       = "http-01"
	TLSALPN01    = "tls-alpn-01"
)

// Publisher puts tokens where the CA looks for them. Both calls must be safe to repeat.
type Publisher interface {
	// Publish returns once the CA would find every token.
	Publish(context.Context, []state.Token) error
	// Delete removes tokens. One that is gone already is no error.
	Delete(context.Context, []state.Token) error
	// Advise says what a person should check after the CA did not find a token, or nothing.
	Advise(state.Token) string
}

// A CrampedPublisher has room for only a few tokens, so authorizations take turns.
type CrampedPublisher interface {
	Publisher
	// Room is how many tokens can be out at a time; 0 means any number.
	Room() int
}

// normalized checks r and returns it with its defaults, and with its domains in canonical form, each once.
func (r Request) normalized() (Request, error) {
	if r.KeyType == "" {
		r.KeyType = ECDSAP256
	}
	if err := r.KeyType.Check(); err != nil {
		return r, fmt.Errorf("key type %q: %w", r.KeyType, err)
	}
	if r.Challenges == nil {
		r.Challenges = []string{DNS01}
	}
	if len(r.Domains) == 0 || len(r.Domains) > MaxDomains {
		return r, fmt.Errorf("expected 1 to %d domains, got %d", MaxDomains, len(r.Domains))
	}
	if r.Publisher == nil {
		return r, errors.New("the request has no publisher")
	}
	var domains []string
	for _, d := range r.Domains {
		name, err := dnsname.Certifiable(d)
		if err != nil {
			return r, fmt.Errorf("%q is not a domain name: %w", d, err)
		}
		if !slices.Contains(domains, name) {
			domains = append(domains, name)
		}
	}
	r.Domains = domains
	return r, nil
}

func (r Request) sortedDomains() []string { return slices.Sorted(slices.Values(r.Domains)) }

func (r Request) domainsDigest() string { return digest(r.sortedDomains()...) }

// digest changes when an order for r would be a different order.
func (r Request) digest() string {
	return digest(append(r.sortedDomains(), string(r.KeyType), r.Profile, strconv.FormatBool(r.MustStaple))...)
}

func digest(parts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return fmt.Sprintf("%x", sum[:12])
}
