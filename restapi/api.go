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
	"strings"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state/db"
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
	TrustedProxies   []netip.Prefix // whose X-Forwarded-For counts

	AddressLimit, InstallationLimit RateLimit

	Logger  *slog.Logger                                       // nil discards
	Observe func(route string, status int, took time.Duration) // called after each request; optional
}

type api struct {
	Options
	byAddress, byInstallation *limiter
	bcrypt                    bcryptGate
}

// request is an HTTP request and what is known of its sender.
type request struct {
	*http.Request
	from   netip.Addr
	direct bool // from loopback, and not passed on by a proxy
}

// reply is a successful response. Its body is JSON, or nil.
type reply struct {
	status int
	body   []byte
}

type route struct {
	pattern string
	handle  func(request) (reply, error)
	acmeDNS bool // its errors take acme-dns's form
}

func (a *api) routes() []route {
	return []route{
		{"POST /v1/installations", a.enrol, false},
		{"PUT /v1/secret", a.rotateSecret, false},
		{"PUT /v1/addresses", a.setAddresses, false},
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
	a := &api{o, newLimiter(o.AddressLimit), newLimiter(o.InstallationLimit), bcryptGate{turn: wait.NewMutex()}}
	a.TokenLifetime, a.PublishTimeout = cmp.Or(o.TokenLifetime, DefaultTokenLifetime), cmp.Or(o.PublishTimeout, DefaultPublishTimeout)
	if a.Logger == nil {
		a.Logger = slog.New(slog.DiscardHandler)
	}
	mux := http.NewServeMux()
	for _, rt := range a.routes() {
		method, path, _ := strings.Cut(rt.pattern, " ")
		mux.Handle(rt.pattern, a.serve(rt))
		mux.Handle(path, a.serve(route{"other", func(request) (reply, error) {
			p := refuse(http.StatusMethodNotAllowed, "this route takes "+method)
			p.allow = method
			return reply{}, p
		}, rt.acmeDNS}))
	}
	mux.Handle("/", a.serve(route{"other", func(request) (reply, error) { return reply{}, errNoRoute() }, false}))
	return mux
}

func errNoRoute() *problem { return refuse(http.StatusNotFound, "there is no such route") }

func (a *api) serve(rt route) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, raw *http.Request) {
		start := time.Now()
		ctx, cancel := context.WithTimeout(raw.Context(), a.PublishTimeout)
		defer cancel()
		r := a.identify(raw.WithContext(ctx))
		var out reply
		err := a.byAddress.admit(network(r.from), r, "address")
		if err == nil {
			out, err = rt.handle(r)
		}
		w.Header().Set("Cache-Control", "no-store")
		if out.body != nil {
			w.Header().Set("Content-Type", "application/json")
		}
		if err != nil {
			out = a.problemFor(r, err).reply(w.Header(), rt.acmeDNS)
		}
		w.WriteHeader(out.status)
		_, _ = w.Write(out.body) // the client has gone
		if a.Observe != nil {
			a.Observe(rt.pattern, out.status, time.Since(start))
		}
	})
}

// audit logs a change. It never has the path, which can hold an enrolment code.
func (a *api) audit(r request, did string, i db.Installation, attrs ...slog.Attr) {
	attrs = append([]slog.Attr{slog.String("installation", i.ID), slog.String("from", r.from.String())}, attrs...)
	a.Logger.LogAttrs(r.Context(), slog.LevelInfo, did, attrs...)
}
