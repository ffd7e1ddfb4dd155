// Package restapi is the token service's HTTP interface: it authenticates a request, stores its tokens,
// and answers once the name servers have them. It also speaks the protocols of acme-dns and of lego's httpreq.
// docs/api.md and docs/openapi.json describe the routes.
package restapi

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"path"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

// The defaults of Options.
const (
	DefaultTokenLifetime  = time.Hour
	DefaultPublishTimeout = 25 * time.Second
)

// Syncer waits for the name servers. A *kvpsend.Sender is one, and so is a *kvpsend.Client.
type Syncer interface {
	// Sync returns nil once the name servers answer with all that was committed before the call.
	Sync(context.Context) error
	// Ready fails if a Sync would.
	Ready(context.Context) error
}

// Options configure the API.
type Options struct {
	Zone           string // normalized
	Store          *db.Store
	Syncer         Syncer
	TokenLifetime  time.Duration
	PublishTimeout time.Duration

	OpenRegistration bool           // acme-dns clients may register without an enrolment code
	TrustedProxies   []netip.Prefix // whose AddressHeader counts

	// AddressHeader is where trusted proxies put the client's address. Empty means X-Forwarded-For.
	AddressHeader string
	// CORSOrigins are the origins whose pages may use the acme-dns routes. One * in an origin stands for any text.
	CORSOrigins []string

	AddressLimit, InstallationLimit RateLimit
	// ProxiedRequestLimit is how many requests one client behind a trusted proxy may have under way. 0 is off.
	ProxiedRequestLimit int

	// Budget limits first issuances. The zero value counts nothing.
	Budget model.Budget

	// WrongDatabase is optional. While it reports that the name servers serve another database, every request gets 503:
	// from this one, a device would hear that it is unknown, or enrol in vain.
	WrongDatabase func() bool

	Logger  *slog.Logger                                       // nil discards
	Observe func(route string, status int, took time.Duration) // called after each request; optional
}

type api struct {
	Options
	byAddress, byInstallation *limiter
	proxied                   *concurrencyLimiter
	refusals                  *refusalLog
	bcrypt                    bcryptGate
}

// request is an HTTP request and what is known of its sender.
type request struct {
	*http.Request
	from    netip.Addr
	direct  bool // from loopback, and not passed on by a proxy
	proxied bool // a trusted proxy has named the sender
}

// reply is a successful response. Its body is JSON, or nil.
type reply struct {
	status int
	body   []byte
}

type route struct {
	pattern string
	handle  func(request) (reply, error)
	acmeDNS bool // its errors take acme-dns's form, and it has CORS
}

func (a *api) routes() []route {
	return []route{
		{"POST /v1/installations", a.enrol, false},
		{"PUT /v1/secret", a.rotateSecret, false},
		{"PUT /v1/addresses", a.setAddresses, false},
		{"PUT /v1/report", a.report, false},
		{"POST /v1/challenges", a.publish, false},
		{"DELETE /v1/challenges/{value}", a.deleteToken, false},
		{"GET /healthz", a.health, false},

		{"POST /present", a.present, false},
		{"POST /cleanup", a.cleanup, false},

		{"POST /register", a.register, true},
		{"POST /update", a.update, true},
		{"GET /health", a.health, true},
		{"POST /{code}/register", a.register, true},
		{"POST /{code}/update", a.update, true},
		{"GET /{code}/health", a.health, true},
	}
}

// New returns the API's handler.
func New(o Options) http.Handler {
	o.TokenLifetime = cmp.Or(o.TokenLifetime, DefaultTokenLifetime)
	o.PublishTimeout = cmp.Or(o.PublishTimeout, DefaultPublishTimeout)
	o.AddressHeader = cmp.Or(o.AddressHeader, "X-Forwarded-For")
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	a := &api{
		Options:        o,
		byAddress:      newLimiter(o.AddressLimit),
		byInstallation: newLimiter(o.InstallationLimit),
		proxied:        newConcurrencyLimiter(o.ProxiedRequestLimit),
		refusals:       newRefusalLog(o.Logger),
		bcrypt:         bcryptGate{turn: wait.NewMutex()},
	}
	mux := http.NewServeMux()
	for _, rt := range a.routes() {
		_, path, _ := strings.Cut(rt.pattern, " ")
		mux.Handle(rt.pattern, a.serve(rt))
		mux.Handle(path, a.serve(otherMethods(rt)))
	}
	mux.Handle("/", a.serve(route{"other", func(request) (reply, error) { return reply{}, errNoRoute() }, false}))
	return cleanPaths(mux)
}

// otherMethods answers at rt's path for the methods that rt does not take.
func otherMethods(rt route) route {
	method, _, _ := strings.Cut(rt.pattern, " ")
	return route{"other", func(r request) (reply, error) {
		if rt.acmeDNS && r.Method == http.MethodOptions {
			return reply{status: http.StatusNoContent}, nil // a browser's preflight
		}
		p := refuse(http.StatusMethodNotAllowed, "this route takes "+method)
		p.allow = method
		return reply{}, p
	}, rt.acmeDNS}
}

// cleanPaths serves /update/, //update and /Update as /update, which acme-dns also accepts.
// It does not redirect: many clients would not follow, or would lose the body on the way.
func cleanPaths(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		clean := path.Clean(cmp.Or(r.URL.Path, "/"))
		folder, last := path.Split(clean)
		if last = strings.ToLower(last); last == "register" || last == "update" || last == "health" {
			clean = folder + last
		}
		if clean != r.URL.Path {
			r = r.Clone(r.Context())
			r.URL.Path, r.URL.RawPath = clean, ""
		}
		next.ServeHTTP(w, r)
	})
}

func errNoRoute() *problem { return refuse(http.StatusNotFound, "there is no such route") }

func (a *api) serve(rt route) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, raw *http.Request) {
		start := time.Now()
		ctx, cancel := context.WithTimeout(raw.Context(), a.PublishTimeout)
		defer cancel()
		r := a.identify(raw.WithContext(ctx))
		out, err := a.handleWithinLimits(rt, r)
		if rt.acmeDNS {
			a.allowOrigin(w.Header(), raw)
		}
		w.Header().Set("Cache-Control", "no-store")
		if out.body != nil {
			w.Header().Set("Content-Type", "application/json")
		}
		if err != nil {
			p := a.problemFor(r, err)
			if p.Status == http.StatusUnauthorized || p.reason != "" {
				a.refusals.add(r, p)
			}
			out = p.reply(w.Header(), rt.acmeDNS)
		}
		w.WriteHeader(out.status)
		_, _ = w.Write(out.body) // the client has gone
		if a.Observe != nil {
			a.Observe(rt.pattern, out.status, time.Since(start))
		}
	})
}

func (a *api) handleWithinLimits(rt route, r request) (reply, error) {
	client := network(r.from)
	if err := a.byAddress.admit(client, r, "address"); err != nil {
		return reply{}, err
	}
	// A proxy's connections are not limited, so its clients' requests are.
	if r.proxied {
		if !a.proxied.enter(client) {
			return reply{}, refuse(http.StatusTooManyRequests, "too many requests at once from this address").retryIn(time.Second)
		}
		defer a.proxied.leave(client)
	}
	if a.WrongDatabase != nil && a.WrongDatabase() {
		return reply{}, refuse(http.StatusServiceUnavailable, "the name servers serve another database than this node's").retryIn(briefWait)
	}
	return rt.handle(r)
}

// audit logs a change. It never has the path, which can hold an enrolment code.
func (a *api) audit(r request, did string, i db.Installation, attrs ...slog.Attr) {
	attrs = append([]slog.Attr{slog.String("installation", i.ID), slog.String("from", r.from.String())}, attrs...)
	a.Logger.LogAttrs(r.Context(), slog.LevelInfo, did, attrs...)
}
