package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/certloop/certloop/state/db"
)

const (
	sessionLife = 12 * time.Hour

	plainCookie = "certloop_admin"
	// A browser takes a cookie with this prefix only from the host itself, and only over HTTPS.
	secureCookie = "__Host-" + plainCookie
)

// ownPath matches the addresses that a login may lead on to. A browser would read //host or /\host as another site.
var ownPath = regexp.MustCompile(`^/[a-z][^\\[:space:][:cntrl:]]*$`)

// sessionOf returns the secret in the browser's cookie, or "".
func sessionOf(r *http.Request) string {
	cookie, err := r.Cookie(secureCookie)
	if err != nil && r.TLS == nil {
		cookie, err = r.Cookie(plainCookie)
	}
	if err != nil {
		return ""
	}
	return cookie.Value
}

// setSession sets the cookie, or with an empty secret deletes it. It answers a POST, whose Origin shows
// whether a proxy in front speaks HTTPS.
func setSession(c call, secret string) {
	cookie := &http.Cookie{Name: plainCookie, Value: secret, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode}
	if c.TLS != nil || strings.HasPrefix(c.Header.Get("Origin"), "https://") {
		cookie.Name, cookie.Secure = secureCookie, true
	}
	if secret == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(c.w, cookie)
}

// csrfToken is what each form of a session carries. Only who has the cookie can work it out.
func csrfToken(r *http.Request) string {
	sum := sha256.Sum256([]byte("csrf " + sessionOf(r)))
	return hex.EncodeToString(sum[:])
}

func checkOrigin(r *http.Request) error {
	if new(http.CrossOriginProtection).Check(r) != nil {
		return refuse(http.StatusForbidden, "this form was sent from another site, so nothing was changed")
	}
	return nil
}

// readForm parses a form of up to limit bytes. An upload stays in memory.
func readForm(c call, limit int64) error {
	if err := checkOrigin(c.Request); err != nil {
		return err
	}
	c.Body = http.MaxBytesReader(c.w, c.Body, limit)
	err := c.ParseForm()
	if err == nil {
		err = c.ParseMultipartForm(limit)
	}
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return refuse(http.StatusRequestEntityTooLarge, "the form or its file is too large")
	}
	if err != nil && !errors.Is(err, http.ErrNotMultipart) {
		return refuse(http.StatusBadRequest, "the form did not arrive whole")
	}
	return nil
}

// readSessionForm is readForm for a form that a session's own page must have made.
func readSessionForm(c call, limit int64) error {
	if err := readForm(c, limit); err != nil {
		return err
	}
	if subtle.ConstantTimeCompare([]byte(c.PostForm.Get("csrf")), []byte(csrfToken(c.Request))) != 1 {
		return refuse(http.StatusForbidden, "this form is not from your present login, so nothing was changed: load the page again")
	}
	return nil
}

// withSession sends a browser that is not logged in to the login.
func (h *handler) withSession(handle func(call) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, err := h.Store.ByAdminSession(r.Context(), sessionOf(r))
		c := call{Request: r, w: w, token: token}
		switch {
		case errors.Is(err, db.ErrNotFound):
			err = c.redirect(loginAddress(r))
		case err == nil:
			err = handle(c)
		}
		h.showError(c, err)
	})
}

func loginAddress(r *http.Request) string {
	switch {
	case r.Method == http.MethodPost && r.URL.Path != "/logout":
		return "/login?done=ended"
	case r.Method == http.MethodGet && ownPath.MatchString(r.URL.RequestURI()):
		return "/login?next=" + url.QueryEscape(r.URL.RequestURI())
	}
	return "/login"
}

func (h *handler) showLogin(c call, refused *problem) error {
	return render(h, c, "login", refused, c.FormValue("next"))
}

func (h *handler) logIn(c call) error {
	if err := readForm(c, maxBody); err != nil {
		return err
	}
	secret := strings.TrimSpace(c.PostForm.Get("token"))
	token, err := h.byToken(c.Request, secret)
	if err != nil {
		return h.showLogin(c, h.problemFor(c.Request, err))
	}
	session, err := h.Store.NewAdminSession(c.Context(), secret, sessionLife)
	if err != nil {
		return err
	}
	h.Logger.Info("logged in to the admin page", "token", token.Name, "from", c.RemoteAddr)
	setSession(c, session)
	if next := c.PostForm.Get("next"); ownPath.MatchString(next) {
		return c.redirect(next)
	}
	return c.redirect("/")
}

func (h *handler) logOut(c call) error {
	if err := readSessionForm(c, maxBody); err != nil {
		return err
	}
	if err := h.Store.EndAdminSession(c.Context(), sessionOf(c.Request)); err != nil {
		return err
	}
	setSession(c, "")
	return c.redirect("/login")
}
