// Package restapi is the token service's HTTP interface: it authenticates a request, stores its tokens,
// and answers once the name servers have them. docs/api.md describes the routes.
package restapi

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/certloop/certloop/state/db"
)

// The defaults of Options.
const (
	DefaultTokenLifetime  = time.Hour
	DefaultPublishTimeout = 25 * time.Second
)

// Syncer waits for the name servers. A *kvpsend.Sender is one.
type Syncer interface {
	// Sync returns nil once the name servers answer with all that was committed before the call.
	Sync(context.Context) error
}

// Options configure the API.
type Options struct {
	Zone           string // normalized
	Store          *db.Store
	Syncer         Syncer
	TokenLifetime  time.Duration
	PublishTimeout time.Duration
	Logger         *slog.Logger // nil discards
}

type api struct {
	Options
}

// handler does a request's work. It writes only a successful reply, and returns anything else.
type handler func(http.ResponseWriter, *http.Request) error

// New returns the API's handler.
func New(o Options) http.Handler {
	a := &api{o}
	a.TokenLifetime, a.PublishTimeout = cmp.Or(o.TokenLifetime, DefaultTokenLifetime), cmp.Or(o.PublishTimeout, DefaultPublishTimeout)
	if a.Logger == nil {
		a.Logger = slog.New(slog.DiscardHandler)
	}
	mux := http.NewServeMux()
	for pattern, h := range map[string]handler{
		"POST /v1/installations":        a.enrol,
		"POST /v1/challenges":           a.publish,
		"DELETE /v1/challenges/{value}": a.deleteToken,
		"GET /healthz":                  a.health,
	} {
		method, path, _ := strings.Cut(pattern, " ")
		mux.Handle(pattern, a.serve(h))
		mux.Handle(path, a.serve(func(w http.ResponseWriter, _ *http.Request) error {
			w.Header().Set("Allow", method)
			return refuse(http.StatusMethodNotAllowed, "this route takes "+method)
		}))
	}
	mux.Handle("/", a.serve(func(http.ResponseWriter, *http.Request) error {
		return refuse(http.StatusNotFound, "there is no such route")
	}))
	return mux
}

func (a *api) serve(h handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), a.PublishTimeout)
		defer cancel()
		w.Header().Set("Cache-Control", "no-store")
		if err := h(w, r.WithContext(ctx)); err != nil {
			a.problemFor(r, err).write(w)
		}
	})
}
