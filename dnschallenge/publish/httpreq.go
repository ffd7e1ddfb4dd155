package publish

import (
	"context"
	"crypto/x509"
	"encoding/base64"
	"net/http"
	"strings"
)

// HTTPReq posts to /present and /cleanup at a server that speaks the protocol of lego's httpreq provider.
type HTTPReq struct {
	URL                string
	Username, Password string         // sent only if both are set
	Roots              *x509.CertPool // nil means the system's

	// Raw sends the domain and the key authorization in place of the record. It cannot answer dns-account-01.
	Raw bool
}

// Add posts to /present.
func (p HTTPReq) Add(ctx context.Context, r Record) error { return p.post(ctx, "/present", r) }

// Remove posts to /cleanup.
func (p HTTPReq) Remove(ctx context.Context, r Record) error { return p.post(ctx, "/cleanup", r) }

func (p HTTPReq) post(ctx context.Context, path string, r Record) error {
	server := api{name: "httpreq", base: p.URL, roots: p.Roots, header: http.Header{}, secret: p.Password}
	if p.Username != "" && p.Password != "" {
		server.header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(p.Username+":"+p.Password)))
	}
	request := map[string]string{"fqdn": r.Name + ".", "value": r.Value}
	if p.Raw {
		token, _, _ := strings.Cut(r.KeyAuthorization, ".")
		request = map[string]string{"domain": r.Domain, "token": token, "keyAuth": r.KeyAuthorization}
	}
	_, err := call[noBody](ctx, server, http.MethodPost, path, request)
	return err
}
