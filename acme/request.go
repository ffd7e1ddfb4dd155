package acme

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state"
)

// MaxDomains is the most names that one certificate can have.
const MaxDomains = 100

// Request describes a certificate to keep.
type Request struct {
	Name           string   // its folder in the state directory
	Domains        []string // in any case, in Unicode or ASCII; "*." starts a wildcard; IP addresses too
	KeyType        KeyType  // empty means ECDSAP256
	Profile        string   // empty means the CA's default
	PreferredChain string   // the common name of the root to prefer, if the CA offers a choice

	KeyPolicy  KeyPolicy
	MustStaple bool // ask for the TLS feature "status_request"

	Challenges []string // the types that Publisher can answer, best first; nil leaves that to Publisher
	Publisher  Publisher

	// Revoked is the serial of a certificate that the caller knows to be revoked, even if the disk does not say so.
	Revoked string

	// BeforeSwitch, if set, sees each new generation on disk before it goes live, and can keep it from that.
	// After ErrRevoked another is ordered; after any other error the same one is tried again later,
	// and after ErrUnstapled the next CA is tried meanwhile.
	BeforeSwitch func(context.Context, *state.Generation) error

	// CAs are the names or directory URLs of the CAs that may issue it, best first.
	// Without any, all may that are not NamedOnly.
	CAs []string

	// Methods prove some of the domains in other ways than Publisher does.
	Methods []Method

	// CommonName is the subject to ask for. NeedsCommonName asks for one of the domains, and accepts any
	// that the CA chooses. Without either, the subject is left to the CA.
	CommonName      string
	NeedsCommonName bool

	// Manual means that only Renew replaces it. Tend fails while it is due.
	Manual bool

	// BeforeValidation and AfterValidation, if set, enclose the validation and the switch of each new certificate,
	// for one certificate at a time. The second also runs after a failure, and at the next call after a crash.
	BeforeValidation, AfterValidation func(context.Context) error

	// IsRevoked, if set, is asked about a generation before its key is reused. If it cannot tell, it returns an error.
	// The generation's Chain lacks whatever is damaged on disk.
	IsRevoked func(context.Context, *state.Generation) (bool, error)

	// DANE, if set, keeps a new key from going live before its TLSA records. NewKey then means KeyAhead. See TendDANE.
	DANE *dane.Options
}

// The faults of a CA that BeforeSwitch can find.
var (
	ErrRevoked   = errors.New("the new certificate is revoked already")
	ErrUnstapled = errors.New("it must be stapled, so it waits for its first OCSP response")
)

// RFC 5280 allows a common name no more characters than this.
const maxCommonName = 64

// normalized checks r and returns it with its defaults. Its domains are then in canonical form,
// each once, and each in exactly one of its Methods.
func (r Request) normalized() (Request, error) {
	r.KeyType = cmp.Or(r.KeyType, ECDSAP256)
	if r.DANE != nil && r.KeyPolicy == NewKey {
		r.KeyPolicy = KeyAhead
	}
	if err := r.KeyType.Check(); err != nil {
		return r, fmt.Errorf("key type %q: %w", r.KeyType, err)
	}
	if len(r.Domains) == 0 || len(r.Domains) > MaxDomains {
		return r, fmt.Errorf("expected 1 to %d domains, got %d", MaxDomains, len(r.Domains))
	}
	domains, err := canonicalDomains(r.Domains)
	if err != nil {
		return r, err
	}
	r.Domains = domains
	r.Methods, err = r.assignMethods()
	if err == nil && r.NeedsCommonName && r.commonName() == "" {
		err = fmt.Errorf("a common name is needed, and none of the domains can be one: expected a name of at most %d characters\n  add one, or set common_name", maxCommonName)
	}
	return r, err
}

func canonicalDomains(domains []string) (canonical []string, err error) {
	for _, d := range domains {
		name, err := dnsname.Identifier(d)
		if err != nil {
			return nil, fmt.Errorf("%q is not a domain name: %w", d, err)
		}
		if !slices.Contains(canonical, name) {
			canonical = append(canonical, name)
		}
	}
	return canonical, nil
}

func (r Request) hasHooks() bool { return r.BeforeValidation != nil || r.AfterValidation != nil }

// commonName is the one to put in the CSR, or empty.
func (r Request) commonName() string {
	if r.CommonName == "" && r.NeedsCommonName {
		return r.firstShortDomain()
	}
	return r.CommonName
}

// firstShortDomain is the first domain that can be a common name, or empty. Public CAs refuse an IP address there.
func (r Request) firstShortDomain() string {
	for _, name := range r.Domains {
		if len(name) <= maxCommonName && !dnsname.IsAddress(name) {
			return name
		}
	}
	return ""
}

func (r Request) acceptsCommonName(got string) bool {
	if r.CommonName != "" {
		return strings.EqualFold(got, r.CommonName)
	}
	return got != "" || !r.NeedsCommonName
}

func (r Request) sortedDomains() []string { return slices.Sorted(slices.Values(r.Domains)) }

func (r Request) domainsDigest() string { return digest(r.sortedDomains()...) }

// digest changes when an order for r would be a different order. It is stored, so its parts must keep their places.
func (r Request) digest() string {
	parts := append(r.sortedDomains(), string(r.KeyType), r.Profile, strconv.FormatBool(r.MustStaple))
	if name := r.commonName(); name != "" {
		parts = append(parts, name)
	}
	return digest(parts...)
}

func digest(parts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return fmt.Sprintf("%x", sum[:12])
}
