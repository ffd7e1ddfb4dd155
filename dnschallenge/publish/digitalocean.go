package publish

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// DigitalOcean writes through DigitalOcean's API.
type DigitalOcean struct {
	Token string // a token that may read, create and delete in the scope "domain"
	URL   string // its scheme and host replace those of the API; empty means DigitalOcean's own

	ids recordIDs
}

type digitalOceanRecord struct {
	ID   int64  `json:"id,omitempty"`
	Type string `json:"type"`
	Name string `json:"name"`
	Data string `json:"data"`
	TTL  int    `json:"ttl"`
}

func (*DigitalOcean) settle() time.Duration { return anycastSettle }

// Add creates the record.
func (p *DigitalOcean) Add(ctx context.Context, r Record) error { return p.ids.add(ctx, p, r) }

// Remove deletes the record.
func (p *DigitalOcean) Remove(ctx context.Context, r Record) error { return p.ids.remove(ctx, p, r) }

// records is the API for the records of one zone.
func (p *DigitalOcean) records(zone string) api {
	return hostedAPI("digitalocean", "https://api.digitalocean.com", "/v2/domains/"+url.PathEscape(zone)+"/records", p.URL, p.Token)
}

func (p *DigitalOcean) create(ctx context.Context, r Record) (string, error) {
	type created struct {
		Record digitalOceanRecord `json:"domain_record"`
	}
	record := digitalOceanRecord{Type: "TXT", Name: r.Name + ".", Data: r.Value, TTL: recordTTL}
	reply, err := call[created](ctx, p.records(r.Zone), http.MethodPost, "", record)
	return strconv.FormatInt(reply.Record.ID, 10), err
}

func (p *DigitalOcean) find(ctx context.Context, r Record) (ids []string, err error) {
	type listed struct {
		Records []digitalOceanRecord `json:"domain_records"`
	}
	reply, err := call[listed](ctx, p.records(r.Zone), http.MethodGet, "?type=TXT&per_page=200&name="+url.QueryEscape(r.Name), noBody{})
	for _, record := range reply.Records {
		if record.Data == r.Value {
			ids = append(ids, strconv.FormatInt(record.ID, 10))
		}
	}
	return ids, err
}

func (p *DigitalOcean) delete(ctx context.Context, r Record, id string) error {
	_, err := call[noBody](ctx, p.records(r.Zone), http.MethodDelete, "/"+id, noBody{})
	return err
}
