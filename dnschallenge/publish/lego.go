package publish

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"

	"github.com/go-acme/lego/v4/challenge"
	"github.com/go-acme/lego/v4/challenge/dns01"
	legolog "github.com/go-acme/lego/v4/log"
	"github.com/go-acme/lego/v4/providers/dns/cloudflare"
	"github.com/go-acme/lego/v4/providers/dns/digitalocean"
	"github.com/go-acme/lego/v4/providers/dns/hetzner"
	"github.com/go-acme/lego/v4/providers/dns/httpreq"
	"github.com/go-acme/lego/v4/providers/dns/pdns"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

// LegoProviders names those of lego's providers that are linked in: the ones that bring no SDK.
func LegoProviders() []string {
	return []string{"cloudflare", "digitalocean", "hetzner", "httpreq", "pdns"}
}

// SetUpLego sets lego's resolver and logger, which are global. No Lego may be in use meanwhile.
func SetUpLego(resolver string, log *slog.Logger) {
	legolog.Logger = slog.NewLogLogger(log.Handler(), slog.LevelInfo)
	_ = os.Unsetenv("LEGO_DISABLE_CNAME_SUPPORT") // the token must go where DNS waits for it: at the end of the CNAMEs
	if resolver != "" {
		_ = dns01.AddRecursiveNameservers([]string{resolver})(nil) // it cannot fail
	}
}

// Lego is one of LegoProviders.
type Lego struct {
	Name     string
	URL      string // needed by httpreq and pdns; for the others, it takes the place of their API's host
	Username string // httpreq
	Secret   string // an API token, or httpreq's password
	Raw      bool   // httpreq
	Roots    *x509.CertPool

	mu       sync.Mutex
	provider challenge.Provider // kept, because some remember their records' ids only in memory
	ctx      context.Context    // of the call under way: lego takes none
	web      *web.Client
}

// Target leaves it to the CNAMEs, as lego does.
func (*Lego) Target(string) string { return "" }

// Set makes one call at a time.
func (l *Lego) Set(ctx context.Context, _ string, token state.Token, present bool) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer func() {
		if recover() != nil {
			err = fmt.Errorf("%s: the API's reply makes no sense", l.Name)
		}
	}()
	if l.ctx = ctx; l.provider == nil {
		l.web = web.NewClient(l.Roots, apiTimeout, 4<<20)
		provider, err := l.connect(&http.Client{Transport: l})
		if err != nil {
			return err
		}
		l.provider = provider
	}
	defer l.web.Close()
	call := l.provider.Present
	if !present {
		call = l.provider.CleanUp
	}
	switch err = call(token.Domain, fileName(token), token.KeyAuthorization); {
	case err == nil:
		return nil
	case !present && (strings.Contains(err.Error(), "unknown record ID") || strings.Contains(err.Error(), "no existing record")):
		legolog.Warnf("%s cannot find the token at %s again; if it is still there, delete it by hand", l.Name, token.Name)
		return nil
	case l.Secret != "":
		return errors.New(text.Line(strings.ReplaceAll(err.Error(), l.Secret, "[secret]")))
	}
	return errors.New(text.Line(err.Error()))
}

func (l *Lego) connect(client *http.Client) (challenge.Provider, error) {
	const ttl = 120 // the least that all of them take
	endpoint, err := url.Parse(l.URL)
	if err != nil {
		return nil, err
	}
	switch l.Name {
	case "cloudflare":
		return cloudflare.NewDNSProviderConfig(&cloudflare.Config{AuthToken: l.Secret, TTL: ttl, HTTPClient: client})
	case "digitalocean":
		return digitalocean.NewDNSProviderConfig(&digitalocean.Config{AuthToken: l.Secret, TTL: ttl, HTTPClient: client})
	case "hetzner":
		config := hetzner.NewDefaultConfig()
		config.APIToken, config.HTTPClient = l.Secret, client
		return hetzner.NewDNSProviderConfig(config)
	case "pdns":
		return pdns.NewDNSProviderConfig(&pdns.Config{APIKey: l.Secret, Host: endpoint, ServerName: "localhost", APIVersion: 1, TTL: ttl, HTTPClient: client})
	case "httpreq":
		config := &httpreq.Config{Endpoint: endpoint, Username: l.Username, Password: l.Secret, HTTPClient: client}
		if l.Raw {
			config.Mode = "RAW"
		}
		return httpreq.NewDNSProviderConfig(config)
	}
	return nil, fmt.Errorf("unknown provider %q", l.Name)
}

// RoundTrip gives lego's requests a context, a deadline and a size limit.
func (l *Lego) RoundTrip(req *http.Request) (*http.Response, error) {
	if base, err := url.Parse(l.URL); err == nil && base.Host != "" {
		req = req.Clone(l.ctx)
		req.URL.Scheme, req.URL.Host, req.Host = base.Scheme, base.Host, ""
	}
	reply, err := l.web.Do(l.ctx, req)
	if err != nil {
		return nil, err
	}
	return reply.Response(req), nil
}
