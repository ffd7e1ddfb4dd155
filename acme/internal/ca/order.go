package ca

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-acme/lego/v4/acme"
	"github.com/go-acme/lego/v4/acme/api"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
)

// The statuses of orders, authorizations and challenges that lead somewhere. Every other one is final.
const (
	Pending    = acme.StatusPending
	Ready      = acme.StatusReady
	Processing = acme.StatusProcessing
	Valid      = acme.StatusValid
)

const (
	maxAuthorizations = 1000
	maxListPages      = 20
)

// Order is an order as the CA last showed it.
type Order struct {
	URL, Status    string
	Domains        []string // sorted
	Profile        string
	Authorizations []string
	Finalize       string
	Certificate    string
	Problem        string
	RetryAfter     time.Duration
}

// NewOrder places an order for domains and IP addresses. replaces is an ARI certificate id, or empty.
func (c *Client) NewOrder(ctx context.Context, s Signer, domains []string, profile, replaces string) (*Order, error) {
	// The authorizations are fetched next, all at once. The order's reply brings the nonce for one of them.
	var stocking sync.WaitGroup
	defer stocking.Wait()
	for range c.endpoint.nonces.lacking(min(len(domains), maxInFlight)) {
		stocking.Go(func() { c.stockNonce(ctx) })
	}
	return c.order(ctx, "", request{signer: s, once: true, do: func(core *api.Core) error {
		_, err := core.Orders.NewWithOptions(domains, &api.OrderOptions{Profile: profile, ReplacesCertID: replaces})
		return err
	}})
}

// Order fetches an order.
func (c *Client) Order(ctx context.Context, s Signer, url string) (*Order, error) {
	return c.order(ctx, url, request{signer: s, do: func(core *api.Core) error {
		_, err := core.Orders.Get(url)
		return err
	}})
}

// Finalize sends the CSR.
func (c *Client) Finalize(ctx context.Context, s Signer, o *Order, csr []byte) (*Order, error) {
	return c.order(ctx, o.URL, request{signer: s, once: true, do: func(core *api.Core) error {
		_, err := core.Orders.UpdateForCSR(o.Finalize, csr)
		return err
	}})
}

// order reads the reply itself: lego withholds an order that is invalid, or to which the CA has added a name.
func (c *Client) order(ctx context.Context, url string, r request) (*Order, error) {
	r.check = (*web.Reply).CheckObject
	reply, err := c.send(ctx, r)
	if reply == nil || err != nil && !strings.Contains(string(reply.Body), `"status"`) {
		return nil, err
	}
	if url == "" {
		url = resolve(c.endpoint.url, reply.Header.Get("Location"))
	}
	var o acme.Order
	if json.Unmarshal(reply.Body, &o) != nil || url == "" || o.Status == "" || len(o.Authorizations) > maxAuthorizations {
		return nil, errors.New("the reply is not an order")
	}
	order := &Order{
		URL:            url,
		Status:         text.Line(o.Status),
		Profile:        o.Profile,
		Authorizations: o.Authorizations,
		Finalize:       o.Finalize,
		Certificate:    o.Certificate,
		Problem:        describe(o.Error),
		RetryAfter:     reply.RetryAfter(),
	}
	for _, id := range o.Identifiers {
		order.Domains = append(order.Domains, canonical(id.Value))
	}
	slices.Sort(order.Domains)
	return order, nil
}

// canonical spells an identifier as requests do.
func canonical(identifier string) string {
	if address, err := netip.ParseAddr(identifier); err == nil {
		return address.Unmap().String()
	}
	return strings.ToLower(identifier)
}

// Orders reads the first pages of an account's order list.
func (c *Client) Orders(ctx context.Context, s Signer, url string) ([]string, error) {
	var all []string
	for range maxListPages {
		reply, err := c.postAsGet(ctx, s, url, (*web.Reply).CheckObject)
		if err != nil {
			return nil, err
		}
		var page struct{ Orders []string }
		if json.Unmarshal(reply.Body, &page) != nil {
			return nil, errors.New("the reply is not an order list")
		}
		all = append(all, page.Orders...)
		next := links(reply, url, "next")
		if len(next) == 0 {
			break
		}
		url = next[0]
	}
	return all, nil
}

// Authorization is an authorization as the CA last showed it.
type Authorization struct {
	URL, Status string
	Domain      string // without any "*."
	Wildcard    bool
	Challenges  map[string]*Challenge // by type
	Problem     string
	RetryAfter  time.Duration
}

// Challenge is one way to get an authorization.
type Challenge struct {
	URL              string
	Answered         bool
	KeyAuthorization string
}

// Authorization fetches an authorization.
func (c *Client) Authorization(ctx context.Context, s Signer, url string) (*Authorization, error) {
	out := &Authorization{URL: url, Challenges: map[string]*Challenge{}}
	reply, err := c.call(ctx, s, func(core *api.Core) error {
		a, err := core.Authorizations.Get(url)
		if err != nil {
			return err
		}
		if a.Status == "" || a.Identifier.Value == "" {
			return errors.New("the reply is not an authorization")
		}
		out.Status = text.Line(a.Status)
		domain, starred := strings.CutPrefix(canonical(a.Identifier.Value), "*.")
		out.Domain, out.Wildcard = text.Line(domain), starred || a.Wildcard
		for _, ch := range a.Challenges {
			if ch.Error != nil {
				out.Problem = describe(ch.Error)
			}
			// A token ends up in file names and commands, so RFC 8555, section 8.3, is held to.
			if ch.Token == "" || len(ch.Token) > 200 || !text.IsBase64URL(ch.Token) {
				continue
			}
			keyAuthorization, err := core.GetKeyAuthorization(ch.Token)
			if err != nil {
				return err
			}
			out.Challenges[ch.Type] = &Challenge{ch.URL, ch.Status != Pending, keyAuthorization}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	out.RetryAfter = reply.RetryAfter()
	return out, nil
}

// Answer tells the CA to validate a challenge, and returns how long it asks to be left alone.
func (c *Client) Answer(ctx context.Context, s Signer, ch *Challenge) (time.Duration, error) {
	reply, err := c.call(ctx, s, func(core *api.Core) error {
		_, err := core.Challenges.New(ch.URL)
		return err
	})
	if err != nil {
		return 0, err
	}
	return reply.RetryAfter(), nil
}

func describe(p *acme.ProblemDetails) string {
	if p == nil {
		return ""
	}
	s := fmt.Sprintf("%s: %s", strings.TrimPrefix(p.Type, "urn:ietf:params:acme:error:"), p.Detail)
	for _, sub := range p.SubProblems {
		s += "; " + sub.Detail
	}
	return text.Line(s)
}
