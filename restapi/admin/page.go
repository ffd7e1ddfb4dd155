package admin

import (
	"bytes"
	"embed"
	"html/template"
	"net/http"
	"net/url"
	"strings"

	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/db"
)

//go:embed templates static
var files embed.FS

// templates has a set for each screen, since each defines the same names "title" and "main".
type templates map[string]*template.Template

func parseTemplates() templates {
	parsed := templates{}
	for _, screen := range []string{"login", "error", "overview", "devices", "device", "codes", "code"} {
		set := template.New("layout.html").Funcs(templateFunctions())
		parsed[screen] = template.Must(set.ParseFS(files, "templates/layout.html", "templates/parts.html", "templates/"+screen+".html"))
	}
	return parsed
}

// screen draws a page. If a form on it has been refused, it says why, and keeps what was typed.
type screen func(c call, refused *problem) error

// form is a POST from the page.
type form struct {
	path   string
	handle func(call) error
	on     screen
}

func (h *handler) forms() []form {
	return []form{
		{"/devices/{id}/labels", h.saveLabels, h.showDevice},
		{"/devices/{id}/allow-from", h.saveAllowFrom, h.showDevice},
		{"/devices/{id}/disable", changeOnPage(h.Fleet.Disable, "disabled"), h.showDevice},
		{"/devices/{id}/enable", changeOnPage(h.Fleet.Enable, "enabled"), h.showDevice},
		{"/devices/{id}/delete", h.deleteDevice, h.showDevice},
		{"/devices/{id}/reclaim", h.reclaimDevice, h.showDevice},
		{"/codes", h.makeCode, h.showCodes},
		{"/codes/csv", h.makeCodesFromCSV, h.showCodes},
		{"/codes/{id}/cancel", h.cancelCode, h.showCodes},
	}
}

func (h *handler) addPage(mux *http.ServeMux) {
	for _, file := range []string{"static/style.css", "static/icon.svg"} {
		mux.HandleFunc("GET /"+file, func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, files, file) })
	}
	mux.Handle("GET /login", h.withoutSession(func(c call) error { return h.showLogin(c, nil) }))
	mux.Handle("POST /login", h.withoutSession(h.logIn))
	mux.Handle("POST /logout", h.withSession(h.logOut))

	screens := map[string]screen{"/{$}": h.showOverview, "/devices": h.showDevices, "/devices/{id}": h.showDevice, "/codes": h.showCodes}
	for path, show := range screens {
		mux.Handle("GET "+path, h.withSession(func(c call) error { return show(c, nil) }))
	}
	for _, f := range h.forms() {
		mux.Handle("POST "+f.path, h.withSession(func(c call) error { return h.submit(c, f) }))
	}
	mux.Handle("/", h.withSession(func(call) error { return refuse(http.StatusNotFound, "there is no such page") }))
}

func (h *handler) withoutSession(handle func(call) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := call{Request: r, w: w}
		h.showError(c, handle(c))
	})
}

func (h *handler) submit(c call, f form) error {
	if err := c.checkAccess(); err != nil {
		return err
	}
	if err := readSessionForm(c, fleet.MaxCSV+maxBody); err != nil {
		return err
	}
	if err := f.handle(c); err != nil {
		return f.on(c, h.problemFor(c.Request, err))
	}
	return nil
}

// showError does nothing if err is nil.
func (h *handler) showError(c call, err error) {
	if err == nil {
		return
	}
	p := h.problemFor(c.Request, err)
	if err := render(h, c, "error", p, p.Title); err != nil {
		http.Error(c.w, p.Detail, p.Status)
	}
}

func (c call) redirect(address string) error {
	http.Redirect(c.w, c.Request, address, http.StatusSeeOther)
	return nil
}

// view is what a template gets.
type view[T any] struct {
	Data T

	Screen, Zone string
	Token        db.AdminToken // without a Name before the login
	CSRF         string
	Notice       string
	Errors       []string

	path  string
	typed url.Values
}

// Sent reports whether this page answers the form whose path ends in suffix.
func (v view[T]) Sent(suffix string) bool {
	return len(v.typed) > 0 && strings.HasSuffix(v.path, suffix)
}

// Field returns what was typed into a field of that form if the form was refused, and otherwise fallback.
func (v view[T]) Field(suffix, name, fallback string) string {
	if v.Sent(suffix) {
		return v.typed.Get(name)
	}
	return fallback
}

func render[T any](h *handler, c call, screen string, refused *problem, data T) error {
	v := view[T]{Data: data, Screen: screen, Zone: h.Zone, Token: c.token, CSRF: csrfToken(c.Request), Notice: notice(c.URL.Query().Get("done"))}
	status := http.StatusOK
	if refused != nil {
		status, v.Errors = refused.Status, strings.Split(refused.Detail, "\n")
		v.path, v.typed = c.URL.Path, c.PostForm
	}
	var page bytes.Buffer
	if err := h.templates[screen].Execute(&page, v); err != nil {
		h.Logger.Error("could not draw the admin page", "screen", screen, "error", err)
		return refuse(http.StatusInternalServerError, "the page could not be drawn; the server's log has the cause")
	}
	c.write(status, "text/html; charset=utf-8", page.Bytes())
	return nil
}

// notice words the outcome of a form. The address has only its key, so a link cannot put words on the page.
func notice(key string) string {
	return map[string]string{
		"saved":     "Saved.",
		"disabled":  "Disabled. The device is locked out, and its tokens and addresses are deleted.",
		"enabled":   "Enabled. The device can publish again.",
		"deleted":   "Deleted.",
		"cancelled": "The code is cancelled. Devices that enrolled with it keep working.",
		"ended":     "Your login had ended, so nothing was changed. Log in and try again.",
	}[key]
}
