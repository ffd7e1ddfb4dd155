// Package admin serves the operator's view of the fleet: a JSON API under /v1/ for bearer tokens, and a page for
// browsers that have logged in with one. docs/admin.md describes both.
//
// Neither keeps anything in memory between requests, so any node can answer any of them.
package admin

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/db"
)

const (
	requestTimeout = 40 * time.Second // a large CSV takes long, and the listener allows a reply 45 s
	maxBody        = 128 << 10

	refusalsLoggedPerSecond = 2
	refusalsLoggedAtOnce    = 20

	// The page has no script, and no style but its one file.
	contentSecurityPolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
)

// Options configure the handler.
type Options struct {
	Zone  string
	Store *db.Store
	Fleet *fleet.Fleet

	// NameServers reports on them as this node sees them. If it is nil or returns none, they are shown as not checked.
	NameServers func(context.Context) []NameServer

	Logger *slog.Logger // for logins and failures, while Fleet logs the changes; nil discards
}

// NameServer is the health of one name server.
type NameServer struct {
	Name  string `json:"name"`
	OK    bool   `json:"ok"`
	Error string `json:"error,omitempty"`
}

type handler struct {
	Options
	refusals  *rate.Limiter
	templates templates
}

// New returns the handler of the API and the page. It must be reached only over TLS or loopback.
func New(o Options) http.Handler {
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	h := &handler{Options: o, refusals: rate.NewLimiter(refusalsLoggedPerSecond, refusalsLoggedAtOnce), templates: parseTemplates()}
	mux := http.NewServeMux()
	h.addAPI(mux)
	h.addPage(mux)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		w.Header().Set("Content-Security-Policy", contentSecurityPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "same-origin")
		w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r.WithContext(ctx))
	})
}

// call is a request, with the way to answer it and the token that it was made with.
type call struct {
	*http.Request
	w     http.ResponseWriter
	token db.AdminToken
}

// actor is who the audit log says made a change.
func (c call) actor() string { return "token " + c.token.Name }

// checkAccess relies on every route that changes something having another method than GET.
func (c call) checkAccess() error {
	if c.token.ReadOnly && c.Method != http.MethodGet && c.Method != http.MethodHead {
		return refuse(http.StatusForbidden, "this admin token is read-only")
	}
	return nil
}

// byToken checks a token that a client has sent.
func (h *handler) byToken(r *http.Request, secret string) (db.AdminToken, error) {
	token, err := h.Store.ByAdminToken(r.Context(), secret)
	if !errors.Is(err, db.ErrNotFound) {
		return token, err
	}
	// Anybody can send wrong tokens, and so could fill the log.
	if h.refusals.Allow() {
		h.Logger.Warn("refused an admin token", "from", r.RemoteAddr, "route", r.Pattern)
	}
	return token, refuse(http.StatusUnauthorized, "the admin token is unknown, or has been revoked")
}

// problem is an error as the client gets it (RFC 9457).
type problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
}

func (p *problem) Error() string { return p.Detail }

func refuse(status int, detail string) *problem {
	return &problem{Title: http.StatusText(status), Status: status, Detail: detail}
}

// problemFor tells the client what is its own doing, and the log the rest.
func (h *handler) problemFor(r *http.Request, err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	switch {
	case errors.Is(err, fleet.ErrNotFound):
		return refuse(http.StatusNotFound, err.Error())
	case errors.Is(err, fleet.ErrInvalid):
		return refuse(http.StatusBadRequest, err.Error())
	case errors.Is(err, fleet.ErrConflict):
		return refuse(http.StatusConflict, err.Error())
	}
	if !errors.Is(r.Context().Err(), context.Canceled) {
		h.Logger.Error("an admin request failed", "route", r.Pattern, "error", err)
	}
	return refuse(http.StatusServiceUnavailable, "the database is not available; the server's log has the cause")
}
