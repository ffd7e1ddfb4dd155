package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/restapi"
	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

const zone = "dev.example.net"

// service is an admin listener and the devices' API on one database.
type service struct {
	Options
	t              *testing.T
	url            string
	full, readOnly string // tokens
	devices        *dnschallenge.Service
	log            h.Buffer
	nameServerDown atomic.Bool
}

type noNameServers struct{}

func (noNameServers) Sync(context.Context) error  { return nil }
func (noNameServers) Ready(context.Context) error { return nil }

func newService(t *testing.T) *service { return newServiceOn(t, filepath.Join(t.TempDir(), "db")) }

func newServiceOn(t *testing.T, database string) *service {
	t.Helper()
	s := &service{t: t}
	s.Zone, s.Store, s.Logger = zone, testpki.Must(db.Open(t.Context(), database)), slog.New(slog.NewTextHandler(&s.log, nil))
	t.Cleanup(func() { _ = s.Store.Close() })
	budget := model.Budget{Zone: 50, Installation: 5}
	s.Fleet = fleet.New(fleet.Options{Store: s.Store, Zone: zone, Budget: budget, Logger: s.Logger})
	s.NameServers = func(context.Context) []NameServer {
		if s.nameServerDown.Load() {
			return []NameServer{{Name: "192.0.2.1:7053", OK: true}, {Name: "198.51.100.1:7053", Error: "no acknowledgement within the lease"}}
		}
		return []NameServer{{Name: "192.0.2.1:7053", OK: true}, {Name: "198.51.100.1:7053", OK: true}}
	}
	s.full = testpki.Must(s.Store.NewAdminToken(t.Context(), "ops", false))
	s.readOnly = testpki.Must(s.Store.NewAdminToken(t.Context(), "support", true))
	s.url = s.startNode()

	api := httptest.NewServer(restapi.New(restapi.Options{Zone: zone, Store: s.Store, Syncer: noNameServers{}, Budget: budget}))
	t.Cleanup(api.Close)
	s.devices = testpki.Must(dnschallenge.NewService(api.URL, nil))
	t.Cleanup(s.devices.Close)
	return s
}

// startNode also holds every reply of the API against the OpenAPI file.
func (s *service) startNode() (url string) {
	handler, documented := New(s.Options), documentedRoutes(s.t)
	routes := http.NewServeMux()
	for pattern := range documented {
		routes.Handle(pattern, handler)
	}
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		noted := &statusNoter{ResponseWriter: w}
		handler.ServeHTTP(noted, r)
		if _, pattern := routes.Handler(r); pattern != "" && documented[pattern][strconv.Itoa(noted.status)] == nil {
			s.t.Errorf("openapi.json lacks status %d for %s", noted.status, pattern)
		}
	}))
	s.t.Cleanup(node.Close)
	return node.URL
}

type statusNoter struct {
	http.ResponseWriter
	status int
}

func (n *statusNoter) WriteHeader(status int) {
	n.status = status
	n.ResponseWriter.WriteHeader(status)
}

// documentedRoutes returns the responses of each admin operation.
func documentedRoutes(t *testing.T) map[string]map[string]json.RawMessage {
	t.Helper()
	var doc struct {
		Paths map[string]map[string]struct {
			Tags      []string
			Responses map[string]json.RawMessage
		}
	}
	h.Check(t, json.Unmarshal(h.Read(t, "../../docs/openapi.json"), &doc))
	routes := map[string]map[string]json.RawMessage{}
	for path, methods := range doc.Paths {
		for method, operation := range methods {
			if slices.Contains(operation.Tags, "admin") {
				routes[strings.ToUpper(method)+" "+path] = operation.Responses
			}
		}
	}
	return routes
}

// enrol adds a device, which reports the certificates if there are any. It returns the device's secret.
func (s *service) enrol(id string, labels model.Labels, certificates ...dnschallenge.CertificateReport) string {
	s.t.Helper()
	ctx, secret := s.t.Context(), dnschallenge.NewSecret()
	code := testpki.Must(s.Fleet.NewCode(ctx, "command line", model.CodeRequest{Name: id, Labels: labels}))
	testpki.Must(s.devices.Enrol(ctx, code.Code, secret))
	if len(certificates) > 0 {
		h.Check(s.t, s.devices.Report(ctx, secret, dnschallenge.Report{Version: "v1.1.0", Certificates: certificates}))
	}
	return secret
}

// certificate is one of 90 days, which is all right unless there is a fault.
func certificate(id string, daysLeft int, fault string) dnschallenge.CertificateReport {
	end := time.Now().Add(time.Duration(daysLeft) * day)
	return dnschallenge.CertificateReport{
		Name: "web", Domains: []string{id + "." + zone}, OK: fault == "", State: "valid", NotBefore: end.Add(-90 * day), NotAfter: end,
		Issuer: "Example CA", Served: "yes", Rehearsal: "passed", Error: fault,
	}
}

type reply struct {
	t      *testing.T
	what   string
	status int
	header http.Header
	body   string
}

// send follows no redirect. Headers come as name, value.
func send(t *testing.T, base, route, body string, headers ...string) reply {
	t.Helper()
	method, path, _ := strings.Cut(route, " ")
	r := testpki.Must(http.NewRequestWithContext(t.Context(), method, base+path, strings.NewReader(body)))
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultTransport.RoundTrip(r)
	h.Check(t, err)
	defer response.Body.Close()
	what := fmt.Sprintf("%s %.80s", route, body)
	return reply{t, what, response.StatusCode, response.Header, string(testpki.Must(io.ReadAll(response.Body)))}
}

func (s *service) api(token, route, body string) reply {
	s.t.Helper()
	return send(s.t, s.url, route, body, "Authorization", "Bearer "+token)
}

func (r reply) expect(status int, parts ...string) reply {
	r.t.Helper()
	h.Equal(r.t, r.what+": "+r.body, r.status, status)
	h.Contains(r.t, fmt.Sprint(r.header, r.body), parts...)
	return r
}

func decode[T any](r reply) (value T) {
	r.t.Helper()
	h.Check(r.t, json.Unmarshal([]byte(r.body), &value))
	return value
}

func TestEveryRouteIsDocumentedAndGuarded(t *testing.T) {
	t.Parallel()
	s := newService(t)
	deviceSecret := s.enrol("kitchen", nil)
	revoked := testpki.Must(s.Store.NewAdminToken(t.Context(), "former", false))
	h.Check(t, s.Store.RevokeAdminToken(t.Context(), "former"))
	session := s.logIn(s.full)

	routes, documented := (&handler{Options: s.Options}).apiRoutes(), documentedRoutes(t)
	h.Equal(t, "documented routes", len(documented), len(routes))
	for _, rt := range routes {
		h.Equal(t, rt.pattern+" is documented", documented[rt.pattern] != nil, true)
		route := strings.Replace(rt.pattern, "{id}", "kitchen", 1)
		send(t, s.url, route, "").expect(401, "Www-Authenticate", "problem+json")
		send(t, s.url, route, "", "Cookie", session.cookie).expect(401)
		for _, wrong := range []string{"", "wrong", revoked, deviceSecret} {
			s.api(wrong, route, "").expect(401)
		}
		if strings.HasPrefix(route, "GET") {
			s.api(s.readOnly, route, "").expect(200, "no-store")
		} else {
			s.api(s.readOnly, route, "").expect(403, "read-only")
		}
	}
	send(t, s.url, "GET /v1/nothing", "").expect(401)
	s.api(s.full, "GET /v1/nothing", "").expect(404, "problem+json")
	s.api(s.full, "PUT /v1/codes", "").expect(405, "GET, POST")
	h.Contains(t, s.log.String(), "refused an admin token")
	for _, secret := range []string{s.full, s.readOnly, revoked, deviceSecret} {
		h.Equal(t, "a secret in the log", strings.Contains(s.log.String(), secret), false)
	}

	h.Check(t, s.Store.Close())
	s.api(s.full, "GET /v1/installations", "").expect(503, "Retry-After")
	session.get("/").expect(503, "the database is not available")
}

func TestAPI(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]func(*service){"lists": lists, "changes": changes, "codes": codes, "bad input": badInput} {
		t.Run("sqlite/"+name, func(t *testing.T) { test(newService(t)) })
	}
	t.Run("postgres", func(t *testing.T) {
		server := h.StartPostgres(t)
		for _, test := range []func(*service){lists, changes, codes, badInput} {
			test(newServiceOn(t, server.NewDatabase(t)))
		}
	})
}

func lists(s *service) {
	s.api(s.full, "GET /v1/installations", "").expect(200, `{"installations":[]}`)
	s.api(s.full, "GET /v1/codes", "").expect(200, `{"codes":[]}`)
	s.enrol("cellar", model.Labels{"site": "oslo"}, certificate("cellar", 3, ""))
	s.enrol("kitchen", model.Labels{"site": "oslo", "floor": "1"}, certificate("kitchen", 80, ""))
	s.enrol("lobby", model.Labels{"site": "porto"}, certificate("lobby", 70, "the reload failed"))
	code := decode[model.Device](s.api(s.full, "GET /v1/installations/lobby."+zone, "").expect(200, "the reload failed", "Example CA")).Code
	for query, want := range map[string]string{
		"": "cellar kitchen lobby", "limit=1": "cellar kitchen lobby", "expiring=true": "cellar", "failing=true": "lobby", "silent=true": "",
		"state=ok": "kitchen", "label=site=oslo&limit=1": "cellar kitchen", "label=site=oslo&label=floor=1": "kitchen", "search=KIT": "kitchen", "code=" + code: "lobby",
	} {
		var ids []string
		for after := ""; ; {
			page := decode[model.Page](s.api(s.readOnly, "GET /v1/installations?"+query+after, "").expect(200))
			for _, d := range page.Devices {
				ids = append(ids, d.ID)
			}
			if after = "&after=" + page.Next; page.Next == "" {
				break
			}
		}
		h.Equal(s.t, query, strings.Join(ids, " "), want)
	}
	s.nameServerDown.Store(true)
	s.api(s.readOnly, "GET /v1/summary", "").expect(200, `"total":3`, `"failing":1`, `"ok":false,"error":"no ack`, `"zone":50`, `"database_rewound":false`)
}

func changes(s *service) {
	const kitchen = " /v1/installations/kitchen"
	old := s.enrol("kitchen", model.Labels{"site": "oslo", "loan": "yes"})
	report := func(secret string) error {
		return s.devices.Report(s.t.Context(), secret, dnschallenge.Report{Version: "v1"})
	}

	s.api(s.full, "PATCH"+kitchen, `{"labels":{"floor":"2","loan":null},"allow_from":["192.0.2.0/24"]}`).
		expect(200, `"labels":{"floor":"2","site":"oslo"}`, `"allow_from":["192.0.2.0/24"]`)
	h.Fails(s.t, report(old), "401")
	s.api(s.full, "PATCH"+kitchen, `{"clear_labels":true,"allow_from":[]}`).expect(200, `"labels":{}`, `"allow_from":[]`)
	s.api(s.full, "POST"+kitchen+"/disable", "").expect(204)
	h.Fails(s.t, report(old), "disabled")
	s.api(s.full, "POST"+kitchen+"/enable", "").expect(204)

	code := decode[model.EnrolmentCode](s.api(s.full, "POST"+kitchen+"/reclaim", `{"life_seconds":3600}`).expect(201))
	h.Equal(s.t, "the code's life", code.Expires.Sub(code.Created).Round(10*time.Minute), time.Hour)
	h.Check(s.t, report(old))
	h.Equal(s.t, "the reclaimed id", testpki.Must(s.devices.Enrol(s.t.Context(), code.Code, dnschallenge.NewSecret())).ID, "kitchen")
	h.Fails(s.t, report(old), "401")

	s.api(s.full, "DELETE"+kitchen, "").expect(204)
	s.api(s.full, "DELETE"+kitchen, "").expect(404)
	s.api(s.full, "GET"+kitchen, "").expect(200, `"state":"deleted"`, `"actor":"token ops"`)
	h.Equal(s.t, "changes with the token's name in:\n"+s.log.String(), strings.Count(s.log.String(), `actor="token ops"`), 8) // each PATCH made two
}

func codes(s *service) {
	code := decode[model.EnrolmentCode](s.api(s.full, "POST /v1/codes", `{"uses":3,"labels":{"batch":"7"}}`).expect(201, `"uses":3`, `"batch":"7"`))
	s.api(s.full, "DELETE /v1/codes/"+code.ID, "").expect(204)
	listed := s.api(s.readOnly, "GET /v1/codes", "").expect(200, code.ID, "cancelled", "token ops")
	h.Equal(s.t, "the code in the list or the log", strings.Contains(listed.body+s.log.String(), code.Code), false)

	s.enrol("kitchen", nil)
	s.api(s.full, "POST /v1/codes", `{"name":"kitchen"}`).expect(409)
	s.api(s.full, "DELETE /v1/installations/kitchen", "").expect(204)
	s.api(s.full, "POST /v1/codes", `{"name":"kitchen"}`).expect(409)
	s.api(s.full, "POST /v1/codes", `{"name":"kitchen","reuse":true}`).expect(201)

	s.api(s.full, "POST /v1/code-batches", "name,site\nunit-1,oslo\nnot a name,oslo\n").expect(400, "line 3")
	s.api(s.full, "POST /v1/code-batches?label=batch=8&life_seconds=60", "\ufeffname;site\r\nunit-1;oslo\r\n;\r\nunit-2;porto\r\n").
		expect(201, "text/csv", "unit-1", "unit-2")
	page := decode[model.CodePage](s.api(s.full, "GET /v1/codes?limit=2", "").expect(200, `"batch":"8"`))
	h.Equal(s.t, "codes on the next page", len(decode[model.CodePage](s.api(s.full, "GET /v1/codes?after="+page.Next, "").expect(200)).Codes), 3)
}

func badInput(s *service) {
	s.enrol("kitchen", nil)
	for _, query := range []string{
		"lable=a=b", "label=", "label=nothing", "code=", "state=fine", "failing=maybe", "failing=true&failing=false",
		"limit=0", "limit=1001", "limit=x", "failing=true;silent=true", "search=%zz", "search=%00", "after=%ff",
	} {
		s.api(s.full, "GET /v1/installations?"+query, "").expect(400)
	}
	for _, body := range []string{"", "{}", "null", "[]", "{", `{"lables":{}}`, `{"labels":{"a":1}}`, `{"labels":{}} x`, `{"allow_from":["nowhere"]}`, `{"labels":{"a":"\u0000"}}`} {
		s.api(s.full, "PATCH /v1/installations/kitchen", body).expect(400)
	}
	for _, body := range []string{`{"uses":0}`, `{"uses":2,"name":"two"}`, `{"life_seconds":0}`, `{"life_seconds":9223372036854775807}`, `{"name":"a.b"}`} {
		s.api(s.full, "POST /v1/codes", body).expect(400)
	}
	s.api(s.full, "POST /v1/codes", strings.Repeat(" ", maxBody+1)).expect(413)
	s.api(s.full, "POST /v1/code-batches", "").expect(400)
	s.api(s.full, "GET /v1/codes?after=nonsense", "").expect(400)
	for _, id := range []string{"nobody", "%00", "%ff", "a%2Fb"} {
		s.api(s.full, "GET /v1/installations/"+id, "").expect(404)
		s.api(s.full, "POST /v1/installations/"+id+"/disable", "").expect(404)
		s.api(s.full, "DELETE /v1/codes/"+id, "").expect(404)
	}
}
