// Package ca speaks ACME (RFC 8555) to one CA. It is the only user of lego, and adds what lego's
// acme/api lacks: cancellation, deadlines, size limits, response headers and typed errors.
package ca

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"net/http"
	neturl "net/url"
	"strings"
	"sync"
	"time"

	"github.com/go-acme/lego/v4/acme/api"
	"golang.org/x/sync/semaphore"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
)

const (
	maxInFlight  = 12
	maxNonces    = 2 * maxInFlight
	nonceRetries = 40
	nonceHeader  = "Replay-Nonce"
)

// Client is a short-lived conversation with a CA. It is safe for concurrent use.
type Client struct {
	Directory Directory

	web      *web.Client
	url      string
	cached   *web.Reply // the directory
	inFlight *semaphore.Weighted

	mu     sync.Mutex
	nonces []string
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

// Connect fetches the directory. It also returns the CA's time, which is zero if the CA did not say.
func Connect(ctx context.Context, w *web.Client, url string) (*Client, time.Time, error) {
	c := &Client{web: w, url: url, inFlight: semaphore.NewWeighted(maxInFlight)}
	reply, err := c.call(ctx, Signer{}, func(core *api.Core) error {
		d := core.GetDirectory()
		c.Directory = Directory{text.Line(d.Meta.TermsOfService), d.Meta.ExternalAccountRequired, d.Meta.Profiles, d.RenewalInfo != "", d.Meta.CaaIdentities}
		return nil
	})
	if err != nil {
		return nil, time.Time{}, fmt.Errorf("fetch the directory %s: %w", url, err)
	}
	c.cached = reply
	now, _ := reply.ServerTime()
	return c, now, nil
}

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

// call runs one lego operation whose reply is a JSON object, and returns that reply.
func (c *Client) call(ctx context.Context, s Signer, op func(*api.Core) error) (*web.Reply, error) {
	return c.callChecking(ctx, s, (*web.Reply).CheckObject, op)
}

// callChecking gives each operation a lego core of its own, because a core's only way to carry a context,
// or to hand back headers, is its transport. That costs no request: the directory is replayed from memory.
func (c *Client) callChecking(ctx context.Context, s Signer, check func(*web.Reply) error, op func(*api.Core) error) (*web.Reply, error) {
	if err := c.inFlight.Acquire(ctx, 1); err != nil {
		return nil, context.Cause(ctx)
	}
	defer c.inFlight.Release(1)
	for try := 0; ; try++ {
		ex := &exchange{ctx: ctx, client: c, check: check}
		core, err := api.New(&http.Client{Transport: ex}, "", c.url, s.URL, s.Key)
		if err == nil {
			err = op(core)
		}
		switch {
		case err == nil:
			return ex.reply, nil
		case ex.err == nil:
			return ex.reply, errors.New(text.Line(err.Error()))
		case !Is(ex.err, "badNonce") || try == nonceRetries:
			return nil, ex.err
		}
	}
}

// exchange is the transport under one operation. lego sees only complete, successful replies:
// its own handling of the others sleeps, logs to a global, and panics on a body of "null".
type exchange struct {
	ctx    context.Context
	client *Client
	check  func(*web.Reply) error

	started bool // the directory has been read
	reply   *web.Reply
	err     error
}

func (e *exchange) RoundTrip(req *http.Request) (*http.Response, error) {
	if e.reply, e.err = e.send(req); e.err != nil {
		return nil, e.err
	}
	return e.reply.Response(req), nil
}

func (e *exchange) send(req *http.Request) (*web.Reply, error) {
	c, check := e.client, e.check
	if !e.started {
		e.started, check = true, (*web.Reply).CheckObject
		if c.cached != nil {
			return c.cached, nil
		}
	}
	wantsNonce := req.Method == http.MethodHead
	if wantsNonce {
		if nonce := c.takeNonce(); nonce != "" {
			return &web.Reply{Status: http.StatusOK, Header: http.Header{nonceHeader: {nonce}}}, nil
		}
	}
	reply, err := c.fetch(e.ctx, req)
	if err != nil {
		return nil, err
	}
	if !wantsNonce {
		c.keepNonce(reply.Header.Get(nonceHeader))
		reply.Header.Del(nonceHeader)
	}
	switch {
	case !reply.OK():
		return nil, reply.Problem()
	case wantsNonce || check == nil:
		return reply, nil
	}
	return reply, check(reply)
}

// fetch follows a few redirects of unsigned requests, to HTTPS only. A signed request names its URL.
func (c *Client) fetch(ctx context.Context, req *http.Request) (*web.Reply, error) {
	for hops := 0; ; hops++ {
		reply, err := c.web.Do(ctx, req)
		if err != nil || reply.Status/100 != 3 || req.Method == http.MethodPost || hops == 3 {
			return reply, err
		}
		next, err := req.URL.Parse(reply.Header.Get("Location"))
		if err != nil || next.Scheme != "https" {
			return nil, reply.Problem()
		}
		req = req.Clone(ctx)
		req.URL, req.Host = next, ""
	}
}

func (c *Client) keepNonce(nonce string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if nonce != "" {
		c.nonces = append(c.nonces[max(0, len(c.nonces)-maxNonces):], nonce)
	}
}

// takeNonce returns the newest nonce, which after badNonce is the one that came with the error.
func (c *Client) takeNonce() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.nonces) == 0 {
		return ""
	}
	nonce := c.nonces[len(c.nonces)-1]
	c.nonces = c.nonces[:len(c.nonces)-1]
	return nonce
}

// links returns the targets of the reply's Link headers with this relation (RFC 8288), resolved against base.
func links(reply *web.Reply, base, relation string) []string {
	var found []string
	for _, header := range reply.Header.Values("Link") {
		for _, link := range strings.Split(header, "<")[1:] {
			target, params, _ := strings.Cut(link, ">")
			for param := range strings.SplitSeq(params, ";") {
				key, value, _ := strings.Cut(param, "=")
				if strings.EqualFold(strings.TrimSpace(key), "rel") && strings.EqualFold(strings.Trim(value, `", `), relation) {
					found = append(found, resolve(base, target))
				}
			}
		}
	}
	return found
}

func resolve(base, ref string) string {
	if b, err := neturl.Parse(base); err == nil && ref != "" {
		if u, err := b.Parse(ref); err == nil {
			return u.String()
		}
	}
	return ""
}
