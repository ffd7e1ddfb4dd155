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
	"github.com/certloop/certloop/internal/wait"
)

// Hetzner writes through the API of Hetzner Cloud.
type Hetzner struct {
	Token string // an API token of the project, with read and write permission
	URL   string // its scheme and host replace those of the API; empty means Hetzner's own
}

type hetznerChange struct {
	TTL     int            `json:"ttl,omitempty"`
	Records []hetznerValue `json:"records"`
}

type hetznerValue struct {
	Value string `json:"value"`
}

// hetznerReply describes an action, which runs in the background.
type hetznerReply struct {
	Action struct {
		ID     int64
		Status string
		Error  struct{ Message string }
	}
}

// hetznerPatience limits the wait for an action.
const hetznerPatience = 2 * time.Minute

func (Hetzner) settle() time.Duration { return anycastSettle }

// Add adds the record's value.
func (p Hetzner) Add(ctx context.Context, r Record) error {
	return p.act(ctx, r, "add_records", hetznerChange{recordTTL, []hetznerValue{{strconv.Quote(r.Value)}}})
}

// Remove deletes the record's value.
func (p Hetzner) Remove(ctx context.Context, r Record) error {
	return p.act(ctx, r, "remove_records", hetznerChange{Records: []hetznerValue{{strconv.Quote(r.Value)}}})
}

// act starts an action, and waits for its end.
func (p Hetzner) act(ctx context.Context, r Record, action string, change hetznerChange) error {
	ctx, cancel := context.WithTimeoutCause(ctx, hetznerPatience, fmt.Errorf("%s is still running after %s", action, hetznerPatience))
	defer cancel()
	server := hostedAPI("hetzner", "https://api.hetzner.cloud", "/v1", p.URL, p.Token)
	name := "@"
	if r.Name != r.Zone {
		name = strings.TrimSuffix(r.Name, "."+r.Zone)
	}
	path := fmt.Sprintf("/zones/%s/rrsets/%s/TXT/actions/%s", url.PathEscape(r.Zone), url.PathEscape(name), action)
	reply, err := call[hetznerReply](ctx, server, http.MethodPost, path, change)
	for looks := 1; err == nil && reply.Action.Status == "running"; looks++ {
		if err := wait.For(ctx, wait.Backoff(looks, 250*time.Millisecond, 2*time.Second)); err != nil {
			return fmt.Errorf("hetzner: %w", err)
		}
		reply, err = call[hetznerReply](ctx, server, http.MethodGet, fmt.Sprintf("/actions/%d", reply.Action.ID), noBody{})
	}
	if err == nil && reply.Action.Status != "success" {
		return fmt.Errorf("hetzner: %s failed: %s", action, text.Line(redact(reply.Action.Error.Message, p.Token)))
	}
	return err
}
