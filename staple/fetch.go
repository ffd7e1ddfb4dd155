package staple

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/base64"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/ocspmsg"
	"github.com/certloop/certloop/internal/web"
)

const (
	fetchTimeout  = 10 * time.Second
	maxResponse   = 256 << 10
	maxResponders = 4
	maxGetURL     = 255 // RFC 5019, section 5
)

func newClient() *web.Client {
	c := web.NewClient(nil, fetchTimeout, maxResponse)
	c.HTTP.CheckRedirect = nil // responses are signed, and requests carry no secret
	return c
}

func responders(leaf *x509.Certificate) []string {
	var urls []string
	for _, raw := range leaf.OCSPServer {
		if u, err := url.Parse(raw); err == nil && (u.Scheme == "http" || u.Scheme == "https") && len(urls) < maxResponders {
			urls = append(urls, raw)
		}
	}
	return urls
}

// fetch asks one responder, and leaves the others that are still to be tried their share of ctx's time.
func (c *Cache) fetch(ctx context.Context, responder string, id ocspmsg.CertID, toTry int) ([]byte, error) {
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/time.Duration(toTry))
		defer cancel()
	}
	der := ocspmsg.Request{ID: id}.Encode()
	get := strings.TrimSuffix(responder, "/") + "/" + url.QueryEscape(base64.StdEncoding.EncodeToString(der))
	if len(get) <= maxGetURL {
		reply, err := c.send(ctx, http.MethodGet, get, nil)
		if err != nil {
			return nil, err
		}
		if reply.OK() {
			return reply.Body, nil
		}
	}
	reply, err := c.send(ctx, http.MethodPost, responder, der)
	if err != nil {
		return nil, err
	}
	if !reply.OK() {
		return nil, reply.Problem()
	}
	return reply.Body, nil
}

func (c *Cache) send(ctx context.Context, method, url string, body []byte) (*web.Reply, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if body != nil {
		req.Header.Set("Content-Type", "application/ocsp-request")
	}
	return c.web.Do(ctx, req)
}
