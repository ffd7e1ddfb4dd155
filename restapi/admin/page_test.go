package admin

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/model"
)

const formType = "application/x-www-form-urlencoded"

// login is a session at one node.
type login struct {
	t                 *testing.T
	url, cookie, csrf string
}

func (s *service) logIn(token string) login {
	s.t.Helper()
	l := login{t: s.t, url: s.url}
	set := l.post("/login", "token="+token).expect(303, "HttpOnly", "SameSite=Lax").header.Get("Set-Cookie")
	h.Equal(s.t, "the token in the cookie", strings.Contains(set, token), false)
	l.cookie, _, _ = strings.Cut(set, ";")
	l.csrf = "csrf=" + regexp.MustCompile(`name="csrf" value="(\w+)"`).FindStringSubmatch(l.get("/").expect(200).body)[1]
	return l
}

func (l login) get(path string) reply {
	l.t.Helper()
	return send(l.t, l.url, "GET "+path, "", "Cookie", l.cookie)
}

func (l login) post(path, body string, headers ...string) reply {
	l.t.Helper()
	return send(l.t, l.url, "POST "+path, body, append(headers, "Cookie", l.cookie, "Content-Type", formType)...)
}

func TestLogin(t *testing.T) {
	t.Parallel()
	s := newService(t)
	stranger := login{t: t, url: s.url}
	for _, path := range []string{"/", "/devices", "/devices/kitchen", "/codes", "/templates/layout.html"} {
		stranger.get(path).expect(303, "Location:[/login", "default-src 'none'")
	}
	refused := stranger.post("/login", "token=cladmin_wrong").expect(401, "unknown, or has been revoked")
	h.Equal(t, "what was typed, in the page", strings.Contains(refused.body, "cladmin_wrong"), false)
	stranger.post("/login", "token="+s.full, "Sec-Fetch-Site", "cross-site").expect(403)
	stranger.post("/login", "token="+s.full, "Sec-Fetch-Site", "same-origin", "Origin", "https://admin.test").expect(303, secureCookie+"=", "Secure")
	for next, want := range map[string]string{
		"/devices?state=ok": "/devices?state=ok", "//other.test": "/", `/\other.test`: "/", "https://other.test": "/", "/\t/other.test": "/", "/a/..//b": "/b",
	} {
		h.Equal(t, next, stranger.post("/login", "token="+s.full+"&next="+url.QueryEscape(next)).expect(303).header.Get("Location"), want)
	}

	first, second := s.logIn(s.full), s.logIn(s.full)
	h.Contains(t, s.log.String(), `msg="logged in to the admin page" token=ops`)
	first.url = s.startNode()
	first.post("/codes", first.csrf).expect(200, "Copy it now")
	first.post("/logout", "").expect(403)
	first.post("/logout", first.csrf).expect(303, "Max-Age=0")
	first.get("/").expect(303)
	second.get("/").expect(200)
	h.Check(t, s.Store.RevokeAdminToken(t.Context(), "ops"))
	second.get("/").expect(303)
}

func TestEveryFormIsGuarded(t *testing.T) {
	t.Parallel()
	s := newService(t)
	s.enrol("kitchen", nil)
	full, other, readOnly := s.logIn(s.full), s.logIn(s.full), s.logIn(s.readOnly)
	for _, f := range (&handler{Options: s.Options}).forms() {
		path := strings.Replace(f.path, "{id}", "kitchen", 1)
		const fields = "&confirm=kitchen&labels=a=b&allow_from=192.0.2.1"
		login{t: t, url: s.url}.post(path, full.csrf+fields).expect(303, "/login?done=ended")
		full.post(path, fields).expect(403, "nothing was changed")
		full.post(path+"?"+full.csrf, fields).expect(403)
		full.post(path, other.csrf+fields).expect(403)
		full.post(path, full.csrf+fields, "Origin", "http://other.test").expect(403, "another site")
		full.post(path, full.csrf+fields, "Sec-Fetch-Site", "same-site").expect(403, "another site")
		readOnly.post(path, readOnly.csrf+fields).expect(403, "read-only")
		full.get(path + "?" + full.csrf + fields)
	}
	h.Equal(t, "a change in the log", strings.Contains(s.log.String(), `actor="token`), false)
	for _, path := range []string{"/devices/kitchen", "/codes"} {
		h.Equal(t, "forms for a read-only token at "+path, strings.Count(readOnly.get(path).expect(200).body, `method="post"`), 1) // to log out
	}
}

func TestFormsKeepWhatWasRefused(t *testing.T) {
	t.Parallel()
	s := newService(t)
	s.enrol("kitchen", model.Labels{"site": "oslo"})
	l := s.logIn(s.full)
	l.post("/devices/kitchen/allow-from", l.csrf+"&allow_from=nowhere").expect(400, `role="alert"`, ">nowhere</textarea>", ">site=oslo</textarea>")
	l.post("/devices/kitchen/delete", l.csrf+"&confirm=other").expect(400, "nothing was deleted")
	l.post("/codes", l.csrf+"&name=kitchen&days=30").expect(409, `value="kitchen"`, `value="30"`)
	l.post("/codes", l.csrf+"&days=0").expect(400, "days: expected")
	l.post("/codes/csv", l.csrf).expect(400, "a CSV file")
	l.post("/login", strings.Repeat("x", maxBody+1)).expect(http.StatusRequestEntityTooLarge)
	l.get("/devices?label=site").expect(400, `value="site"`)
	l.get("/devices/nobody").expect(404)
	h.Equal(t, "state", testpki.Must(s.Fleet.Show(t.Context(), "kitchen")).State, model.StateUnknown)
}

func TestAnOldReportDoesNotShowAsValid(t *testing.T) {
	t.Parallel()
	s := newService(t)
	s.enrol("cellar", nil, certificate("cellar", -2, ""))
	page := s.logIn(s.readOnly).get("/devices/cellar").expect(200, ">expired</span>")
	h.Equal(t, "shown as valid", strings.Contains(page.body, ">valid<"), false)
}

func TestVerdict(t *testing.T) {
	type counts = map[model.State]int64
	up, down := []NameServer{{OK: true}}, []NameServer{{OK: true}, {}}
	spent := &model.BudgetUse{Budget: model.Budget{Zone: 5}, Used: 5}
	for want, test := range map[string]struct {
		states  counts
		servers []NameServer
		budget  *model.BudgetUse
		rewound bool
	}{
		"plain No device has enrolled yet":            {servers: up},
		"plain No device is known to be well":         {states: counts{"unknown": 3}, servers: up},
		"good The fleet is all right: 1,200 of 1,201": {states: counts{"ok": 1200, "disabled": 1}, servers: up},

		"good The devices that report are all right: 1 of 3 devices report that all is well. 2 are unknown": {states: counts{"ok": 1, "unknown": 2}, servers: up},
		"good The devices that report are all right: 1 of 1 device reports that all is well. The name":      {states: counts{"ok": 1}},

		"warn 2 devices need attention":                          {states: counts{"ok": 9, "silent": 1, "expiring": 1}, servers: up},
		"warn The week's budget is used up":                      {states: counts{"ok": 9}, servers: up, budget: spent},
		"bad 1 device needs attention: The week's budget":        {states: counts{"expired": 1}, servers: up, budget: spent},
		"bad 1 name server is failing: 1 device needs attention": {states: counts{"failing": 1}, servers: down},
		"bad The database has lost changes":                      {states: counts{"ok": 9}, servers: up, rewound: true},
	} {
		s := summary{Summary: model.Summary{States: test.states, Budget: test.budget}, NameServers: test.servers, Rewound: test.rewound}
		for _, n := range test.states {
			s.Total += n
		}
		v := s.Verdict()
		h.Contains(t, v.Tone+" "+v.Headline+": "+v.Detail, want)
	}
}

func TestWords(t *testing.T) {
	h.Equal(t, "reason", reason("since 2030-01-02T03:04:05Z,\nnot 2030-99-02T03:04:05Z"), "since 2 Jan 2030, 03:04 UTC, not 2030-99-02T03:04:05Z")
	for d, want := range map[time.Duration]string{
		-time.Second: "just now", time.Second: "in under a minute", time.Minute: "in 1 minute", -3 * time.Hour: "3 hours ago",
		90*day - time.Second: "in 90 days", 3*day - 2*time.Hour: "in 2 days",
	} {
		h.Equal(t, d.String(), relative(d), want)
	}
	for n, want := range map[int64]string{0: "0 0", 999: "999 999", 1990: "1,990 1.9k", 999_999: "999,999 999k", 1_234_567: "1,234,567 1M"} {
		h.Equal(t, want, number(n)+" "+compact(n), want)
	}
}
