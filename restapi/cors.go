package restapi

import (
	"net/http"
	"slices"
	"strings"
)

// allowOrigin lets a page of an allowed origin read the reply (Fetch Standard, "CORS protocol").
// Cookies and saved passwords are never allowed, so a page can use only the credentials that it was given.
func (a *api) allowOrigin(h http.Header, r *http.Request) {
	if len(a.CORSOrigins) == 0 {
		return
	}
	h.Set("Vary", "Origin")
	origin := r.Header.Get("Origin")
	matches := func(pattern string) bool { return originMatches(pattern, origin) }
	if origin == "" || !slices.ContainsFunc(a.CORSOrigins, matches) {
		return
	}
	if slices.Contains(a.CORSOrigins, "*") {
		origin = "*"
	}
	h.Set("Access-Control-Allow-Origin", origin)
	if r.Method != http.MethodOptions {
		h.Set("Access-Control-Expose-Headers", "Retry-After")
		return
	}
	h.Set("Access-Control-Allow-Methods", "GET, POST")
	h.Set("Access-Control-Allow-Headers", "Content-Type, X-Api-User, X-Api-Key, X-Requested-With")
	h.Set("Access-Control-Max-Age", "600")
}

// originMatches compares without regard to case. One * in the pattern stands for any text.
func originMatches(pattern, origin string) bool {
	origin = strings.ToLower(origin)
	before, after, wildcard := strings.Cut(strings.ToLower(pattern), "*")
	if !wildcard {
		return origin == before
	}
	rest, ok := strings.CutPrefix(origin, before)
	return ok && strings.HasSuffix(rest, after)
}
