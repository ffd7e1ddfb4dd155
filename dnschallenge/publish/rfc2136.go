package publish

import (
	"context"

	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
)

// RFC2136 sends signed updates to a primary name server, such as BIND, Knot or PowerDNS.
// It is a Provider: the certificate's Publisher is a *DNS that holds it.
type RFC2136 struct {
	Server string // as "host:port"
	Zone   string // empty means whichever zone the server says that the name is in
	Key    TSIG
}

// TSIG is a key for signing updates (RFC 8945).
type TSIG struct {
	Name      string
	Algorithm string // "hmac-sha256" if empty, or "hmac-sha1", "hmac-sha384", "hmac-sha512"
	Secret    []byte // decoded, not in base64
}

// A name in the configured zone is taken as it is.
func (p RFC2136) target(name string) string {
	if p.Zone != "" && dnsname.Within(name, dnsclient.Name(p.Zone)) {
		return name
	}
	return ""
}

// Add adds the record's value.
func (p RFC2136) Add(ctx context.Context, r Record) error {
	return p.update(ctx, r.Name, []dnsclient.Record{{Name: r.Name, Type: "TXT", Value: r.Value}}, nil)
}

// Remove deletes the record's value.
func (p RFC2136) Remove(ctx context.Context, r Record) error {
	return p.update(ctx, r.Name, nil, []dnsclient.Record{{Name: r.Name, Type: "TXT", Value: r.Value}})
}

func (p RFC2136) update(ctx context.Context, name string, add, remove []dnsclient.Record) error {
	return dnsclient.UpdateAt(ctx, p.Server, p.Zone, name, dnsclient.TSIG(p.Key), add, remove)
}
