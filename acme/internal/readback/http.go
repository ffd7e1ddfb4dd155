package readback

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/version"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

const (
	maxRedirects = 10
	maxBody      = 64 << 10
)

func (r Reader) folderURL(token state.Token) string {
	host := strings.TrimSuffix(net.JoinHostPort(token.Domain, r.httpPort()), ":80")
	return "http://" + host + "/.well-known/acme-challenge/"
}

// fetch validates http-01 (RFC 8555, section 8.3). Like a CA, it uses no proxy, follows redirects to the usual
// ports, and accepts any HTTPS certificate on the way.
func (r Reader) fetch(ctx context.Context, token state.Token, address netip.Addr, _ string) error {
	client := &http.Client{
		CheckRedirect: r.checkRedirect,
		Transport: &http.Transport{
			DialContext:            r.dialer(token.Domain, address),
			TLSClientConfig:        &tls.Config{InsecureSkipVerify: true},
			DisableKeepAlives:      true,
			MaxResponseHeaderBytes: maxBody,
		},
	}
	name, _, _ := strings.Cut(token.KeyAuthorization, ".")
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, r.folderURL(token)+name, nil)
	if err != nil {
		return err
	}
	req.Header.Set("User-Agent", "certloop/"+version.String())
	resp, err := client.Do(req)
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return withoutOutsideText(wrapped.Err)
	}
	if err != nil {
		return err
	}
	defer resp.Body.Close()

	via := ""
	if resp.Request != nil && resp.Request.URL.String() != req.URL.String() {
		via = ", after a redirect to " + text.Line(resp.Request.URL.Redacted())
	}
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("HTTP %d%s", resp.StatusCode, via)
	}
	body, err := bounded.ReadAll(resp.Body, maxBody)
	if err != nil {
		return fmt.Errorf("read the reply%s: %w", via, withoutOutsideText(err))
	}
	if strings.TrimSpace(string(body)) != token.KeyAuthorization {
		return fmt.Errorf("%s in place of the probe%s", web.Describe(body), via)
	}
	return nil
}

// withoutOutsideText keeps the errors that callers tell apart. Any other may quote what the server sent.
func withoutOutsideText(err error) error {
	if _, unreachable := errors.AsType[connectError](err); unreachable || errors.Is(err, ErrCannotLook) {
		return err
	}
	return errors.New(text.Line(err.Error()))
}

// dialer connects to address for domain, and looks up any other host that a redirect names.
func (r Reader) dialer(domain string, address netip.Addr) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, _, hostPort string) (net.Conn, error) {
		host, port, err := net.SplitHostPort(hostPort)
		if err != nil {
			return nil, err
		}
		if strings.EqualFold(host, domain) {
			return connect(ctx, address, port)
		}
		others, err := r.addresses(ctx, strings.ToLower(host))
		for _, other := range others {
			var conn net.Conn
			if conn, err = connect(ctx, other, port); err == nil {
				return conn, nil
			}
		}
		return nil, err
	}
}

func (r Reader) checkRedirect(next *http.Request, earlier []*http.Request) error {
	port := cmp.Or(next.URL.Port(), map[string]string{"http": "80", "https": "443"}[next.URL.Scheme])
	switch {
	case len(earlier) > maxRedirects:
		return fmt.Errorf("more than %d redirects", maxRedirects)
	case port != r.httpPort() && port != r.tlsPort():
		return fmt.Errorf("a redirect to %s: a CA follows only those to the ports %s and %s", next.URL.Redacted(), r.httpPort(), r.tlsPort())
	}
	return nil
}
