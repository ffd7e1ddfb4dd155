package publish

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
)

// Cloudflare writes through Cloudflare's API.
type Cloudflare struct {
	Token string // an API token with the permissions Zone:Read and DNS:Edit
	URL   string // its scheme and host replace those of the API; empty means Cloudflare's own

	ids recordIDs
}

// cloudflareReply is the envelope of every reply. It can report a failure under HTTP 200.
type cloudflareReply[Result any] struct {
	Success bool
	Errors  []struct{ Message string }
	Result  Result
}

type cloudflareRecord struct {
	ID      string `json:"id,omitempty"`
	Type    string `json:"type"`
	Name    string `json:"name"`
	Content string `json:"content"`
	TTL     int    `json:"ttl"`
}

func callCloudflare[Result, Request any](ctx context.Context, p *Cloudflare, method, path string, request Request) (Result, error) {
	server := hostedAPI("cloudflare", "https://api.cloudflare.com", "/client/v4", p.URL, p.Token)
	reply, err := call[cloudflareReply[Result]](ctx, server, method, path, request)
	if err == nil && !reply.Success {
		err = fmt.Errorf("cloudflare: %s was refused: %s", method, text.Line(redact(fmt.Sprint(reply.Errors), p.Token)))
	}
	return reply.Result, err
}

func (*Cloudflare) settle() time.Duration { return anycastSettle }

// Add creates the record.
func (p *Cloudflare) Add(ctx context.Context, r Record) error { return p.ids.add(ctx, p, r) }

// Remove deletes the record.
func (p *Cloudflare) Remove(ctx context.Context, r Record) error { return p.ids.remove(ctx, p, r) }

// recordsPath is where the API keeps the records of a zone.
func (p *Cloudflare) recordsPath(ctx context.Context, zone string) (string, error) {
	zones, err := callCloudflare[[]struct{ ID string }](ctx, p, http.MethodGet, "/zones?name="+url.QueryEscape(zone), noBody{})
	if err != nil {
		return "", err
	}
	if len(zones) == 0 {
		return "", fmt.Errorf("cloudflare: the token has no access to a zone %s", zone)
	}
	return "/zones/" + url.PathEscape(zones[0].ID) + "/dns_records", nil
}

func (p *Cloudflare) create(ctx context.Context, r Record) (string, error) {
	path, err := p.recordsPath(ctx, r.Zone)
	if err != nil {
		return "", err
	}
	record := cloudflareRecord{Type: "TXT", Name: r.Name, Content: strconv.Quote(r.Value), TTL: recordTTL}
	created, err := callCloudflare[cloudflareRecord](ctx, p, http.MethodPost, path, record)
	return created.ID, err
}

func (p *Cloudflare) find(ctx context.Context, r Record) (ids []string, err error) {
	path, err := p.recordsPath(ctx, r.Zone)
	if err != nil {
		return nil, err
	}
	records, err := callCloudflare[[]cloudflareRecord](ctx, p, http.MethodGet, path+"?type=TXT&per_page=1000&name="+url.QueryEscape(r.Name), noBody{})
	for _, record := range records {
		if strings.Trim(record.Content, `"`) == r.Value {
			ids = append(ids, record.ID)
		}
	}
	return ids, err
}

func (p *Cloudflare) delete(ctx context.Context, r Record, id string) error {
	path, err := p.recordsPath(ctx, r.Zone)
	if err != nil {
		return err
	}
	_, err = callCloudflare[cloudflareRecord](ctx, p, http.MethodDelete, path+"/"+url.PathEscape(id), noBody{})
	return err
}
