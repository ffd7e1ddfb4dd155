// Package web holds what certloop's HTTP clients and servers share: deadlines, size limits,
// Retry-After, and errors that a person can act on.
package web

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/version"
)

// Client makes requests that end within a deadline and a size limit.
type Client struct {
	HTTP    *http.Client
	Timeout time.Duration // for a whole exchange, body included
	MaxBody int64

	systemRoots bool // it trusts those, and no roots of its own
}

// NewClient trusts roots, or the system's roots if nil, and honours the proxy environment variables.
// It follows no redirect, so that a credential goes only where it was meant to.
func NewClient(roots *x509.CertPool, timeout time.Duration, maxBody int64) *Client {
	return &Client{systemRoots: roots == nil, Timeout: timeout, MaxBody: maxBody, HTTP: &http.Client{
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			DialContext:            (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
			TLSClientConfig:        &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
			TLSHandshakeTimeout:    10 * time.Second,
			ForceAttemptHTTP2:      true,
			HTTP2:                  &http.HTTP2Config{SendPingTimeout: 15 * time.Second},
			MaxIdleConnsPerHost:    16,
			IdleConnTimeout:        30 * time.Second,
			MaxResponseHeaderBytes: 64 << 10,
		},
	}}
}

// NewPublicClient is for signed documents, which need no secret to fetch: it follows redirects.
func NewPublicClient(timeout time.Duration, maxBody int64) *Client {
	c := NewClient(nil, timeout, maxBody)
	c.HTTP.CheckRedirect = nil
	return c
}

// Through makes the client use another transport, unless that is nil.
func (c *Client) Through(transport http.RoundTripper) *Client {
	if transport != nil {
		c.HTTP.Transport = transport
	}
	return c
}

// Get fetches url. Only 2xx and 304 are replies; any other status is a *Problem.
func (c *Client) Get(ctx context.Context, url string, header http.Header) (*Reply, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	maps.Copy(req.Header, header)
	reply, err := c.Do(ctx, req)
	if err == nil && !reply.OK() && reply.Status != http.StatusNotModified {
		return nil, reply.Problem()
	}
	return reply, err
}

// Reply is a response that has been read to its end.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
}

// Do sends req under ctx. Any complete response is a Reply, whatever its status.
func (c *Client) Do(ctx context.Context, req *http.Request) (*Reply, error) {
	timed, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	req = req.Clone(timed)
	req.Header.Set("User-Agent", "certloop/"+version.String())
	resp, err := c.HTTP.Do(req)
	if err != nil {
		return nil, c.explain(ctx, err)
	}
	defer resp.Body.Close()
	body, err := bounded.ReadSized(resp.Body, resp.ContentLength, c.MaxBody)
	if err != nil {
		return nil, fmt.Errorf("read the reply: %w", c.explain(ctx, err))
	}
	return &Reply{Status: resp.StatusCode, Header: resp.Header, Body: body}, nil
}

// Close drops idle connections.
func (c *Client) Close() { c.HTTP.CloseIdleConnections() }

func (c *Client) explain(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err
	}
	if e, ok := errors.AsType[x509.CertificateInvalidError](err); ok && e.Reason == x509.Expired {
		return fmt.Errorf("its HTTPS certificate is valid from %s to %s, but this device's clock says %s: check the clock",
			text.Time(e.Cert.NotBefore), text.Time(e.Cert.NotAfter), text.Time(time.Now()))
	}
	_, unknown := errors.AsType[x509.UnknownAuthorityError](err)
	_, noRoots := errors.AsType[x509.SystemRootsError](err)
	if noRoots || unknown && c.systemRoots && systemHasNoRoots() {
		return errors.New("this machine has no root certificates at all, so no HTTPS server can be trusted: " +
			"install the package ca-certificates, or set SSL_CERT_FILE to a file of roots")
	}
	if unknown {
		return errors.New("its HTTPS certificate is signed by an unknown authority: if that is a private one, name its root in the setting trust")
	}
	if e, ok := errors.AsType[net.Error](err); ok && e.Timeout() {
		return fmt.Errorf("timed out: no complete answer in time (the limit is %s)", c.Timeout)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the server closed the connection before it had answered in full (EOF)")
	}
	// Transport errors can quote what the server sent.
	return errors.New(text.Line(err.Error()))
}

func systemHasNoRoots() bool {
	pool, err := x509.SystemCertPool()
	return err != nil || pool.Equal(x509.NewCertPool())
}
