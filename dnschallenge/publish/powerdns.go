package publish

import (
	"context"
	"crypto/x509"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// PowerDNS writes through the HTTP API of PowerDNS's authoritative server.
// That API replaces all of a name's values at once, so two devices that share a name should use RFC2136.
type PowerDNS struct {
	URL   string         // without /api/v1
	Key   string         // the server's api-key
	Roots *x509.CertPool // nil means the system's
}

type powerDNSZone struct {
	Kind string        `json:"kind,omitempty"`
	Sets []powerDNSSet `json:"rrsets"`
}

type powerDNSSet struct {
	Name    string          `json:"name"`
	Type    string          `json:"type"`
	TTL     int             `json:"ttl"`
	Change  string          `json:"changetype"`
	Records []powerDNSValue `json:"records"`
}

type powerDNSValue struct {
	Content  string `json:"content"`
	Disabled bool   `json:"disabled"`
}

// Add adds the record's value.
func (p PowerDNS) Add(ctx context.Context, r Record) error { return p.rewrite(ctx, r, true) }

// Remove deletes the record's value.
func (p PowerDNS) Remove(ctx context.Context, r Record) error { return p.rewrite(ctx, r, false) }

// Each change also writes the zone's serial. On SQLite, the second of two at once fails with "database is locked".
func (PowerDNS) changesWholeZone() bool { return true }

// rewrite reads the name's values, and writes them back with or without the record's.
func (p PowerDNS) rewrite(ctx context.Context, r Record, keep bool) error {
	server := api{name: "pdns", base: p.URL, roots: p.Roots, header: http.Header{"X-Api-Key": {p.Key}}, secret: p.Key}
	path := "/api/v1/servers/localhost/zones/" + url.PathEscape(r.Zone+".")
	// The API's filter by name leaves out disabled records, which writing the set back would then delete.
	zone, err := call[powerDNSZone](ctx, server, http.MethodGet, path, noBody{})
	if err != nil {
		return err
	}
	set := powerDNSSet{Name: r.Name + ".", Type: "TXT", TTL: selfHostedTTL}
	for _, existing := range zone.Sets {
		if existing.Type == set.Type && strings.EqualFold(existing.Name, set.Name) {
			set = existing
		}
	}
	content := strconv.Quote(r.Value)
	set.Records = slices.DeleteFunc(set.Records, func(v powerDNSValue) bool { return v.Content == content })
	if keep {
		set.Records = append(set.Records, powerDNSValue{Content: content})
	}
	set.Change = "REPLACE"
	if len(set.Records) == 0 {
		set.Change, set.Records = "DELETE", []powerDNSValue{}
	}
	if _, err := call[noBody](ctx, server, http.MethodPatch, path, powerDNSZone{Sets: []powerDNSSet{set}}); err != nil {
		return err
	}
	if zone.Kind == "Master" {
		_, err = call[noBody](ctx, server, http.MethodPut, path+"/notify", noBody{})
	}
	return err
}
