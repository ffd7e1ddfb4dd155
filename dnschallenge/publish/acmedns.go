package publish

import (
	"context"
	"crypto/x509"
	"net/http"
	"strings"

	"github.com/certloop/certloop/internal/dnsclient"
)

// ACMEDNS updates an account at an acme-dns server. Every challenge's name needs a CNAME to FullDomain.
type ACMEDNS struct {
	URL                string
	Username, Password string
	FullDomain         string         // the account's own name
	Roots              *x509.CertPool // nil means the system's
}

func (p ACMEDNS) target(string) string { return dnsclient.Name(p.FullDomain) }

// A third token pushes out the first.
func (p ACMEDNS) room() room { return room{tokens: 2, account: "acme-dns " + p.target("")} }

// Add adds the record's value.
func (p ACMEDNS) Add(ctx context.Context, r Record) error {
	subdomain, _, _ := strings.Cut(p.FullDomain, ".")
	server := api{
		name: "acme-dns", base: p.URL, roots: p.Roots, secret: p.Password,
		header: http.Header{"X-Api-User": {p.Username}, "X-Api-Key": {p.Password}},
	}
	_, err := call[noBody](ctx, server, http.MethodPost, "/update", map[string]string{"subdomain": subdomain, "txt": r.Value})
	return err
}

// Remove does nothing: the protocol has no way to delete a value.
func (ACMEDNS) Remove(context.Context, Record) error { return nil }
