package ca

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/go-acme/lego/v4/acme/api"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
)

const maxRedirects = 3

// exchange is the transport under one try at one operation. lego sees only complete, successful replies:
// its own handling of the others sleeps, logs to a global, and panics on a body of "null".
type exchange struct {
	ctx       context.Context
	endpoint  *Endpoint
	directory *web.Reply // nil until it has been fetched once
	check     func(*web.Reply) error

	started bool          // lego has asked for the directory
	posted  bool          // a signed request has gone out
	took    time.Duration // the latest request
	reply   *web.Reply    // to the latest request
	err     error         // of the latest request
}

// run gives the operation a lego core of its own, because a core's only way to carry a context,
// or to hand back headers, is its transport. That costs no request: the directory is replayed from memory.
func (e *exchange) run(r request) error {
	core, err := api.New(&http.Client{Transport: e}, "", e.endpoint.url, r.signer.URL, r.signer.Key)
	if err == nil {
		err = r.do(core)
	}
	switch {
	case e.err != nil:
		return e.err
	case err != nil:
		return errors.New(text.Line(err.Error()))
	}
	return nil
}

func (e *exchange) RoundTrip(req *http.Request) (*http.Response, error) {
	switch {
	case !e.started && e.directory != nil:
		e.reply, e.err = e.directory, nil
	case !e.started:
		e.reply, e.err = e.request(req, (*web.Reply).CheckObject)
	case req.Method == http.MethodHead:
		e.reply, e.err = e.nonce(req)
	default:
		e.posted = req.Method == http.MethodPost
		e.reply, e.err = e.request(req, e.check)
	}
	e.started = true
	if e.err != nil {
		return nil, e.err
	}
	return e.reply.Response(req), nil
}

// nonce answers lego's request for a nonce from the pool, if it can.
func (e *exchange) nonce(req *http.Request) (*web.Reply, error) {
	pooled, err := e.endpoint.nonces.await(e.ctx)
	if err != nil {
		return nil, err
	}
	if pooled != "" {
		return &web.Reply{Status: http.StatusOK, Header: http.Header{nonceHeader: {pooled}}}, nil
	}
	reply, err := e.fetch(req)
	if err == nil && !reply.OK() {
		return nil, reply.Problem()
	}
	return reply, err
}

// request sends req, and keeps the reply's nonce for the pool instead of lego.
func (e *exchange) request(req *http.Request, check func(*web.Reply) error) (*web.Reply, error) {
	reply, err := e.fetch(req)
	if err != nil {
		return nil, err
	}
	e.endpoint.nonces.add(reply.Header.Get(nonceHeader))
	reply.Header.Del(nonceHeader)
	if !reply.OK() {
		return nil, reply.Problem()
	}
	e.endpoint.pace.speedUp()
	if check != nil {
		if err := check(reply); err != nil {
			return nil, badReply{err}
		}
	}
	return reply, nil
}

// fetch follows a few redirects of unsigned requests, to HTTPS only. A signed request names its URL.
func (e *exchange) fetch(req *http.Request) (*web.Reply, error) {
	for redirects := 0; ; redirects++ {
		if err := e.endpoint.pace.wait(e.ctx); err != nil {
			return nil, err
		}
		start := time.Now()
		reply, err := e.endpoint.web.Do(e.ctx, req)
		e.took = time.Since(start)
		if err != nil || reply.Status/100 != 3 || req.Method == http.MethodPost || redirects == maxRedirects {
			return reply, err
		}
		next, err := req.URL.Parse(reply.Header.Get("Location"))
		if err != nil || next.Scheme != "https" {
			return nil, reply.Problem()
		}
		req = req.Clone(e.ctx)
		req.URL, req.Host = next, ""
	}
}
