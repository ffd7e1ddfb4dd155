package restapi

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/db"
)

type fakeSyncer struct{ err error }

func (s *fakeSyncer) Sync(context.Context) error  { return s.err }
func (s *fakeSyncer) Ready(context.Context) error { return s.err }

// openAPI is the statuses of each operation, by path and method.
type openAPI map[string]map[string]operation

type operation struct {
	Tags      []string
	Responses map[string]json.RawMessage
}

func readOpenAPI(tb testing.TB) openAPI {
	tb.Helper()
	var doc struct{ Paths openAPI }
	h.Check(tb, json.Unmarshal(h.Read(tb, "../docs/openapi.json"), &doc))
	for _, methods := range doc.Paths {
		maps.DeleteFunc(methods, func(_ string, o operation) bool { return slices.Contains(o.Tags, "admin") })
	}
	return doc.Paths
}

type service struct {
	tb      testing.TB
	handler http.Handler
	store   *db.Store
	syncer  fakeSyncer
	log     h.Buffer
	code    string
}

// newService also holds every reply of the test against the OpenAPI file.
func newService(tb testing.TB, o Options) *service {
	tb.Helper()
	s := &service{tb: tb, store: testpki.Must(db.Open(tb.Context(), filepath.Join(tb.TempDir(), "db")))}
	tb.Cleanup(func() { _ = s.store.Close() })
	s.code, _, _ = s.store.NewCode(tb.Context(), 3, time.Now().Add(time.Hour))
	documented := readOpenAPI(tb)
	o.Zone, o.Store, o.Syncer, o.Logger = "dev.test", s.store, &s.syncer, slog.New(slog.NewTextHandler(&s.log, nil))
	o.Observe = func(route string, status int, _ time.Duration) {
		if method, path, ok := strings.Cut(route, " "); ok && documented[path][strings.ToLower(method)].Responses[strconv.Itoa(status)] == nil {
			panic(fmt.Sprintf("openapi.json lacks status %d for %s", status, route))
		}
	}
	s.handler = New(o)
	return s
}

type response struct {
	*httptest.ResponseRecorder
	tb testing.TB
}

// do sends a request from 192.0.2.1. Headers come as name, value.
func (s *service) do(route, body string, headers ...string) response {
	method, path, _ := strings.Cut(route, " ")
	r := httptest.NewRequest(method, path, strings.NewReader(body))
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	w := httptest.NewRecorder()
	s.handler.ServeHTTP(w, r)
	return response{w, s.tb}
}

func (s *service) as(credential, route, body string) response {
	return s.do(route, body, "Authorization", "Bearer "+credential)
}

func (r response) expect(status int, parts ...string) response {
	r.tb.Helper()
	h.Equal(r.tb, "status, with "+r.Body.String(), r.Code, status)
	h.Contains(r.tb, fmt.Sprint(r.Header(), r.Body), parts...)
	return r
}

func (r response) field(name string) string {
	var fields map[string]json.RawMessage
	h.Check(r.tb, json.Unmarshal(r.Body.Bytes(), &fields))
	return strings.Trim(string(fields[name]), `"`)
}

func value(s string) string { return s + strings.Repeat("_", 43-len(s)) }

func (s *service) enrol(secret string) (name string) {
	return s.as(s.code, "POST /v1/installations", fmt.Sprintf(`{"secret":%q}`, secret)).expect(201).field("name")
}

func records(pairs ...string) string {
	var list []string
	for i := 0; i < len(pairs); i += 2 {
		list = append(list, fmt.Sprintf(`{"name":%q,"value":%q}`, pairs[i], pairs[i+1]))
	}
	return `{"records":[` + strings.Join(list, ",") + `]}`
}

func (s *service) stored() []db.Record {
	all, _, err := s.store.Snapshot(s.tb.Context())
	h.Check(s.tb, err)
	return all
}

func TestOpenAPIHasExactlyTheRoutes(t *testing.T) {
	var documented, served []string
	for path, methods := range readOpenAPI(t) {
		for method := range maps.Keys(methods) {
			documented = append(documented, strings.ToUpper(method)+" "+path)
		}
	}
	s := newService(t, Options{})
	for _, r := range new(api).routes() {
		served = append(served, r.pattern)
		_, path, _ := strings.Cut(r.pattern, " ")
		if preflight := "OPTIONS " + path; s.do(preflight, "").Code == http.StatusNoContent {
			served = append(served, preflight)
		}
	}
	slices.Sort(documented)
	slices.Sort(served)
	h.Equal(t, "routes", fmt.Sprint(documented), fmt.Sprint(served))
}

func TestV1(t *testing.T) {
	s, secret, token := newService(t, Options{}), value("secret"), value("token")
	const publish = "POST /v1/challenges"
	name, other := s.enrol(secret), s.enrol(value("other"))
	h.Equal(t, "enrolling again", s.enrol(secret), name)
	s.as(s.code, "POST /v1/installations", `{"secret":"short"}`).expect(400, "43 base64url")
	s.as("wrong", "POST /v1/installations", fmt.Sprintf(`{"secret":%q}`, value("x"))).expect(401, "application/problem+json", "unknown")
	s.do(publish, records(name, token)).expect(401, "Www-Authenticate")
	s.as(s.code, publish, records(name, token)).expect(401)

	for _, foreign := range []string{other, "x" + name, "dev.test", name + ".evil.test", "_acme-challenge." + other} {
		s.as(secret, publish, records(name, token, foreign, token)).expect(403)
	}
	for _, body := range []string{"", "null", "[]", "{", `{"records":7}`, records(), records("a..b", token), records(`x\.`+name, token), records(name, "short"),
		records(name, token) + "x", records(slices.Repeat([]string{name, token}, maxRecords+1)...)} {
		s.as(secret, publish, body).expect(400, "detail")
	}
	s.as(secret, publish, strings.Repeat(" ", maxBody+1)).expect(413)
	h.Equal(t, "records after refusals", len(s.stored()), 0)

	s.as(secret, publish, records(strings.ToUpper("_acme-challenge."+name+"."), token)).expect(200, "expires")
	h.Equal(t, "stored", s.stored()[0], db.Record{Name: "_acme-challenge." + name, Type: "TXT", Value: token})
	s.as(value("other"), "DELETE /v1/challenges/"+token, "").expect(204)
	h.Equal(t, "records after another's delete", len(s.stored()), 1)
	for range 2 {
		s.as(secret, "DELETE /v1/challenges/"+token, "").expect(204)
	}
	h.Equal(t, "records", len(s.stored()), 0)

	s.do("GET /healthz", "").expect(200)
	s.do("GET /v1/challenges", "").expect(405, "Allow:[POST]", "problem+json")
	s.do("GET /nope", "").expect(404, "problem+json")
	s.syncer.err = errors.New("down")
	s.do("GET /healthz", "").expect(503)
	s.as(secret, publish, records(name, token)).expect(503, "Retry-After")
	h.Equal(t, "records after a 503", len(s.stored()), 1)

	h.Contains(t, s.log.String(), "enrolled", "stored tokens", "deleted a token", "from=192.0.2.1")
	h.Equal(t, "a secret in the log", strings.Contains(s.log.String(), secret) || strings.Contains(s.log.String(), s.code), false)
}

func TestRoomForTwoOrdersOfAHundredNames(t *testing.T) {
	s, secret := newService(t, Options{}), value("secret")
	name := s.enrol(secret)
	for order, status := range []int{200, 200, 429} {
		var pairs []string
		for n := range 100 {
			pairs = append(pairs, name, value(fmt.Sprint(order, "-", n)))
		}
		s.as(secret, "POST /v1/challenges", records(pairs...)).expect(status)
	}
	h.Equal(t, "records", len(s.stored()), 200)
}

func TestSecretAndAddresses(t *testing.T) {
	s, old, next := newService(t, Options{}), value("old"), value("next")
	name := s.enrol(old)
	s.enrol(value("taken"))
	s.as(old, "PUT /v1/secret", fmt.Sprintf(`{"secret":%q}`, value("taken"))).expect(409)
	for _, bearer := range []string{old, next} {
		s.as(bearer, "PUT /v1/secret", fmt.Sprintf(`{"secret":%q}`, next)).expect(204)
	}
	s.as(old, "PUT /v1/addresses", `{"addresses":[]}`).expect(401)
	for _, body := range []string{`{}`, `{"addresses":["nope"]}`, `{"addresses":["fe80::1%eth0"]}`} {
		s.as(next, "PUT /v1/addresses", body).expect(400)
	}
	s.as(next, "PUT /v1/addresses", `{"addresses":["192.0.2.7","::ffff:192.0.2.7"]}`).expect(204)
	h.Equal(t, "records", fmt.Sprint(s.stored()), "[{"+name+" A 192.0.2.7}]")
	h.Check(t, s.store.SetDisabled(t.Context(), strings.TrimSuffix(name, ".dev.test"), true))
	s.as(next, "PUT /v1/addresses", `{"addresses":[]}`).expect(401, "disabled")
}

func (s *service) update(prefix, user, password, subdomain, txt string, headers ...string) response {
	return s.do("POST "+prefix+"/update", fmt.Sprintf(`{"subdomain":%q,"txt":%q}`, subdomain, txt), append(headers, "X-Api-User", user, "X-Api-Key", password)...)
}

func TestACMEDNS(t *testing.T) {
	s := newService(t, Options{})
	prefix := "/" + s.code
	s.do("POST /register", "").expect(404)
	s.do("POST /wrong/register", "").expect(401, `{"error":"forbidden"}`)
	s.do("POST "+prefix+"/register", "{").expect(400, "malformed_json_payload")
	s.do("POST "+prefix+"/register", `{"allowfrom":["nope"]}`).expect(400, "invalid_allowfrom_cidr")
	account := s.do("POST "+prefix+"/register", "").expect(201, `"allowfrom":[]`)
	user, password, subdomain := account.field("username"), account.field("password"), account.field("subdomain")
	h.Equal(t, "lengths", fmt.Sprint(len(user), len(password), len(subdomain)), "36 40 36")
	h.Equal(t, "fulldomain", account.field("fulldomain"), subdomain+".dev.test")
	other := s.do("POST "+prefix+"/register", "{}").expect(201).field("subdomain")
	s.do("POST "+prefix+"/register", "").expect(201)
	s.do("POST "+prefix+"/register", "").expect(401)

	for n, prefix := range []string{"", prefix, ""} {
		txt := value(strconv.Itoa(n))
		s.update(prefix, user, password, subdomain, txt).expect(200, `{"txt":"`+txt+`"}`)
		s.do("GET "+prefix+"/health", "").expect(200)
	}
	h.Equal(t, "tokens", len(s.stored()), 3)
	s.update("", user, "wrong", subdomain, value("x")).expect(401, "forbidden")
	s.update("", "\xff\x00", password, subdomain, value("x")).expect(401, "forbidden")
	s.update("", user, password, other, value("x")).expect(401, "forbidden")
	s.update("", user, password, "a b", value("x")).expect(400, "bad_subdomain")
	s.update("", user, password, subdomain, "short").expect(400, "bad_txt")
	s.do("POST /update", "{", "X-Api-User", user, "X-Api-Key", password).expect(401, "forbidden")
	h.Equal(t, "a secret in the log", strings.Contains(s.log.String(), password) || strings.Contains(s.log.String(), s.code), false)
}

func TestAllowFromAndProxies(t *testing.T) {
	proxies := []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("10.0.0.0/8")}
	for _, trusted := range [][]netip.Prefix{nil, proxies} {
		s := newService(t, Options{OpenRegistration: true, TrustedProxies: trusted})
		account := s.do("POST /register", `{"allowfrom":["198.51.100.0/24","[2001:db8::]/32"]}`).expect(201, `["198.51.100.0/24","2001:db8::/32"]`)
		for forwarded, admitted := range map[string]bool{
			"198.51.100.7": true, "[2001:db8::1]:443": true, "203.0.113.1, 198.51.100.7, 10.0.0.1": true,
			"198.51.100.7, 203.0.113.1": false, "198.51.100.7, junk": false, "": false,
		} {
			r := s.update("", account.field("username"), account.field("password"), account.field("subdomain"), value("x"), "X-Forwarded-For", forwarded)
			h.Equal(t, forwarded, r.Code == 200, admitted && trusted != nil)
		}
		s.as(account.field("password"), "PUT /v1/addresses", `{"addresses":[]}`).expect(401)
	}
}

func TestImportedPassword(t *testing.T) {
	s, password := newService(t, Options{}), strings.Repeat("p", passwordLength)
	hash := testpki.Must(bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost))
	testpki.Must(s.store.Import(t.Context(), []db.Installation{{ID: "sub", Username: "user", Bcrypt: string(hash)}}))
	s.update("", "user", strings.Repeat("x", passwordLength), "sub", value("x")).expect(401)
	s.update("", "sub", password, "sub", value("x")).expect(401)
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if r := s.update("", "user", password, "sub", value("x")); r.Code != 200 {
				t.Error(r.Body)
			}
		})
	}
	wg.Wait()
	h.Equal(t, "successful bcrypt runs", strings.Count(s.log.String(), "imported password"), 1)
	h.Equal(t, "the hash left to run", testpki.Must(s.store.ByLogin(t.Context(), "user")).Bcrypt, "")
}

func TestHTTPReq(t *testing.T) {
	s, secret := newService(t, Options{}), value("secret")
	name := s.enrol(secret)
	basic := []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(strings.TrimSuffix(name, ".dev.test")+":"+secret))}
	for body, at := range map[string]string{
		fmt.Sprintf(`{"fqdn":"%s.","value":%q}`, name, value("x")):   name,
		`{"domain":"www.` + name + `","token":"t","keyAuth":"t.k"}`:  "_acme-challenge.www." + name,
		`{"domain":"mail.example.test","token":"t","keyAuth":"t.k"}`: name,
	} {
		s.do("POST /present", body).expect(401)
		s.do("POST /present", body, basic...).expect(200)
		h.Equal(t, "name", s.stored()[0].Name, at)
		s.do("POST /cleanup", body, basic...).expect(204)
		h.Equal(t, "records", len(s.stored()), 0)
	}
	s.do("POST /present", `{"domain":"other.dev.test","keyAuth":"t.k"}`, basic...).expect(403)
	s.do("POST /present", `{}`, basic...).expect(400)
}

func TestRateLimits(t *testing.T) {
	exhaust := func(do func() response) {
		t.Helper()
		for n := range 1000 {
			if r := do(); r.Code == 429 {
				r.expect(429, "Retry-After")
				h.Equal(t, "the burst was allowed", n >= burstSeconds, true)
				return
			}
		}
		t.Fatal("never limited")
	}
	s := newService(t, Options{AddressLimit: RateLimit{PerSecond: 1}, TrustedProxies: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}})
	n := 0
	exhaust(func() response {
		n++
		return s.do("GET /healthz", "", "X-Forwarded-For", fmt.Sprintf("2001:db8::%d", n))
	})
	s.do("GET /healthz", "", "X-Forwarded-For", "2001:db8:1::1").expect(200)

	s = newService(t, Options{InstallationLimit: RateLimit{PerSecond: 1}})
	s.enrol(value("a"))
	s.enrol(value("b"))
	exhaust(func() response { return s.as(value("a"), "DELETE /v1/challenges/x", "") })
	s.as(value("b"), "DELETE /v1/challenges/x", "").expect(204)
}

func FuzzBodies(f *testing.F) {
	s, secret := newService(f, Options{OpenRegistration: true}), value("secret")
	name := s.enrol(secret)
	id := strings.TrimSuffix(name, ".dev.test")
	for _, seed := range []string{records(name, value("x")), `{"addresses":["::1"],"allowfrom":["::/0"]}`, `{"domain":"a.test","keyAuth":"k"}`, `{"subdomain":"` + id + `","txt":"` + value("x") + `"}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		s.tb = t
		for _, r := range []response{
			s.as(secret, "POST /v1/challenges", body), s.as(secret, "PUT /v1/addresses", body), s.as("code", "POST /v1/installations", body),
			s.do("POST /wrong/register", body), s.do("POST /update", body, "X-Api-User", id, "X-Api-Key", secret),
			s.do("POST /present", body, "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(id+":"+secret))),
		} {
			h.Equal(t, "a server error", r.Code >= 500, false)
		}
		for _, r := range s.stored() {
			h.Equal(t, "a record of its own", strings.HasSuffix("."+r.Name, "."+name), true)
		}
	})
}
