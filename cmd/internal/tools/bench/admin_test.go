package bench

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/restapi/admin"
)

// logInToPage returns a function that times one screen of the admin page, from the session's check to the last byte of HTML.
func logInToPage(tb testing.TB, o admin.Options) func(path, mustShow string) float64 {
	page := admin.New(o)
	token := testpki.Must(o.Store.NewAdminToken(tb.Context(), "bench", true))
	login, loggedIn := httptest.NewRequest(http.MethodPost, "/login", strings.NewReader("token="+token)), httptest.NewRecorder()
	login.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	page.ServeHTTP(loggedIn, login)
	cookie := testpki.Must(http.ParseSetCookie(loggedIn.Header().Get("Set-Cookie")))
	return func(path, mustShow string) float64 {
		r, w := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
		r.AddCookie(cookie)
		took := timed(func() { page.ServeHTTP(w, r) })
		h.Contains(tb, w.Body.String(), mustShow)
		return took
	}
}
