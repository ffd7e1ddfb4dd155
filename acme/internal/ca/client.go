// Package ca speaks ACME (RFC 8555) to one CA. It is the only user of lego, and adds what lego's
// acme/api lacks: cancellation, deadlines, size limits, response headers and typed errors.
package ca

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/go-acme/lego/v4/acme/api"
	"golang.org/x/sync/semaphore"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

const maxInFlight = 12 // requests of one Client

// Endpoint is a CA's address, with what all conversations with that CA share: its nonces and its pace.
type Endpoint struct {
	web    *web.Client
	url    string
	nonces *noncePool
	pace   pacer
}

// NewEndpoint returns the CA whose directory is at url.
func NewEndpoint(w *web.Client, url string) *Endpoint {
	return &Endpoint{web: w, url: url, nonces: newNoncePool()}
}

// Close drops idle connections.
func (e *Endpoint) Close() { e.web.Close() }

// Client is a short-lived conversation with a CA. It is safe for concurrent use.
type Client struct {
	Directory Directory
	// Time is what the CA's clock said when the directory was fetched. It is zero if the CA did not say.
	Time time.Time

	endpoint  *Endpoint
	directory *web.Reply
	nonceURL  string
	inFlight  *semaphore.Weighted
	quickest  atomic.Int64 // the duration of the quickest request so far
}

// Directory is what a CA says about itself.
type Directory struct {
	Terms       string
	NeedsEAB    bool
	Profiles    map[string]string
	RenewalInfo bool
	CAA         []string // the names that CAA records know it by
}

// Signer is an account key and, once it is known, the account's URL.
type Signer struct {
	Key crypto.Signer
	URL string
}

// Connect fetches the directory.
func (e *Endpoint) Connect(ctx context.Context) (*Client, error) {
	c := &Client{endpoint: e, inFlight: semaphore.NewWeighted(maxInFlight)}
	reply, err := c.call(ctx, Signer{}, func(core *api.Core) error {
		d := core.GetDirectory()
		c.nonceURL = d.NewNonceURL
		c.Directory = Directory{
			Terms:       text.Line(d.Meta.TermsOfService),
			NeedsEAB:    d.Meta.ExternalAccountRequired,
			Profiles:    d.Meta.Profiles,
			RenewalInfo: d.RenewalInfo != "",
			CAA:         d.Meta.CaaIdentities,
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("fetch the directory %s: %w", e.url, err)
	}
	c.directory = reply
	c.Time, _ = reply.ServerTime()
	return c, nil
}

// RoundTrip is about how long the way to the CA and back takes.
func (c *Client) RoundTrip() time.Duration { return time.Duration(c.quickest.Load()) }

// Is reports whether err is the ACME problem of one of these types, such as "badCSR".
func Is(err error, types ...string) bool {
	if p, ok := errors.AsType[*web.Problem](err); ok {
		for _, t := range types {
			if p.Type == "urn:ietf:params:acme:error:"+t {
				return true
			}
		}
	}
	return false
}

// request is one lego operation.
type request struct {
	signer Signer
	do     func(*api.Core) error
	check  func(*web.Reply) error // of a successful reply; nil accepts any
	// once marks a request that must not be sent again while the CA may have acted on it.
	once bool
}

// call runs an operation that is safe to repeat and whose reply is a JSON object, and returns that reply.
func (c *Client) call(ctx context.Context, s Signer, do func(*api.Core) error) (*web.Reply, error) {
	return c.send(ctx, request{signer: s, do: do, check: (*web.Reply).CheckObject})
}

// send runs r, and runs it again after a failure that is likely to pass within seconds.
func (c *Client) send(ctx context.Context, r request) (*web.Reply, error) {
	if c.inFlight.Acquire(ctx, 1) != nil {
		return nil, context.Cause(ctx)
	}
	defer c.inFlight.Release(1)

	failures := map[failureKind]int{}
	for {
		ex := &exchange{ctx: ctx, endpoint: c.endpoint, directory: c.directory, check: r.check}
		err := ex.run(r)
		if ex.err == nil {
			if quickest := c.RoundTrip(); quickest == 0 || ex.took < quickest {
				c.quickest.Store(int64(ex.took))
			}
			return ex.reply, err
		}
		kind := classify(err, !r.once || !ex.posted, ex.took)
		if problem, ok := errors.AsType[*web.Problem](err); ok && kind == tooFast {
			c.endpoint.pace.slowDown(time.Now(), problem.RetryAfter)
		}
		failures[kind]++
		if failures[kind] > kind.retries() || ctx.Err() != nil {
			return nil, err
		}
		if kind == passing {
			if err := wait.For(ctx, wait.Backoff(failures[kind], firstPassingWait, time.Second)); err != nil {
				return nil, err
			}
		}
	}
}
