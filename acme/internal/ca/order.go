package ca

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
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

// NewOrder places an order. replaces is an ARI certificate id, or empty.
func (c *Client) NewOrder(ctx context.Context, s Signer, domains []string, profile, replaces string) (*Order, error) {
	return c.order(ctx, s, "", func(orders *api.OrderService) (acme.ExtendedOrder, error) {
		return orders.NewWithOptions(domains, &api.OrderOptions{Profile: profile, ReplacesCertID: replaces})
	})
}

// Order fetches an order.
func (c *Client) Order(ctx context.Context, s Signer, url string) (*Order, error) {
	return c.order(ctx, s, url, func(orders *api.OrderService) (acme.ExtendedOrder, error) { return orders.Get(url) })
}

// Finalize sends the CSR.
func (c *Client) Finalize(ctx context.Context, s Signer, o *Order, csr []byte) (*Order, error) {
	return c.order(ctx, s, o.URL, func(orders *api.OrderService) (acme.ExtendedOrder, error) {
		got, err := orders.UpdateForCSR(o.Finalize, csr)
		if err != nil && strings.HasPrefix(err.Error(), "invalid order") {
			// lego keeps an invalid order to itself.
			return orders.Get(o.URL)
		}
		return got, err
	})
}

func (c *Client) order(ctx context.Context, s Signer, url string, op func(*api.OrderService) (acme.ExtendedOrder, error)) (*Order, error) {
	var o acme.ExtendedOrder
	reply, err := c.call(ctx, s, func(core *api.Core) (err error) {
		o, err = op(core.Orders)
		return err
	})
	if err != nil {
		return nil, err
	}
	if url == "" {
		url = resolve(c.url, o.Location)
	}
	if url == "" || o.Status == "" || len(o.Authorizations) > maxAuthorizations {
		return nil, errors.New("the reply is not an order")
	}
	order := &Order{
		URL: url, Status: text.Line(o.Status), Profile: o.Profile, Authorizations: o.Authorizations,
		Finalize: o.Finalize, Certificate: o.Certificate, Problem: describe(o.Error), RetryAfter: reply.RetryAfter(),
	}
	for _, id := range o.Identifiers {
		order.Domains = append(order.Domains, strings.ToLower(id.Value))
	}
	slices.Sort(order.Domains)
	return order, nil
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
	Domain      string                // without any "*."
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
		out.Domain = text.Line(strings.TrimPrefix(strings.ToLower(a.Identifier.Value), "*."))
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
