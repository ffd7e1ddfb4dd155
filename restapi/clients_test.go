package restapi

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"golang.org/x/crypto/bcrypt"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/db"
)

type account struct{ user, password, subdomain string }

func (s *service) register(body string) account {
	r := s.do("POST /register", body).expect(201)
	return account{r.field("username"), r.field("password"), r.field("subdomain")}
}

func TestWhatACMEDNSAccepts(t *testing.T) {
	s := newService(t, Options{OpenRegistration: true})
	for _, body := range []string{"null\n", " ", `{"allowfrom":null}`, `{"allowFrom":[]}`} {
		s.do("POST /register", body).expect(201, `"allowfrom":[]`)
	}
	for _, body := range []string{"[]", `""`, `{"allowfrom":"192.0.2.0/24"}`, "null null"} {
		s.do("POST /register", body).expect(400, "malformed_json_payload")
	}
	a := s.register("")
	body := fmt.Sprintf(`{"subdomain":%q,"txt":%q}`, a.subdomain, value("x"))
	for _, path := range []string{"/update/", "//update", "/Update", "/" + s.code + "//update/"} {
		s.do("POST "+path, body, "X-Api-User", a.user, "X-Api-Key", a.password).expect(200)
	}
	s.do("POST /"+s.code+"/register/", "").expect(201)
	s.do("HEAD /health/", "").expect(200)
	for _, user := range []string{strings.ToUpper(a.user), "{" + a.user + "}", strings.ReplaceAll(a.user, "-", "")} {
		s.do("POST /update", body+"'", "X-Api-User", user, "X-Api-Key", a.password).expect(200)
	}
}

func TestIPv4MappedNetworks(t *testing.T) {
	s := newService(t, Options{OpenRegistration: true})
	for network, status := range map[string]int{
		"::ffff:192.0.2.1/128": 200, "[::ffff:c000:200]/120": 200, "::ffff:0:0/96": 200, "::ffff:192.0.3.0/120": 401, "::/0": 401,
	} {
		a := s.register(fmt.Sprintf(`{"allowfrom":[%q]}`, network))
		s.update("", a.user, a.password, a.subdomain, value("x")).expect(status)
	}
}

func TestAddressHeader(t *testing.T) {
	proxies := []netip.Prefix{netip.MustParsePrefix("::ffff:192.0.2.1/128")}
	s := newService(t, Options{OpenRegistration: true, TrustedProxies: proxies, AddressHeader: "X-Real-IP"})
	a := s.register(`{"allowfrom":["198.51.100.7/32"]}`)
	s.update("", a.user, a.password, a.subdomain, value("x"), "X-Real-Ip", "198.51.100.7").expect(200)
	s.update("", a.user, a.password, a.subdomain, value("x"), "X-Forwarded-For", "198.51.100.7").expect(401)
}

func TestCORS(t *testing.T) {
	s := newService(t, Options{CORSOrigins: []string{"https://panel.test", "https://*.fleet.test"}})
	for origin, allowed := range map[string]bool{
		"https://panel.test": true, "https://a.fleet.test": true,
		"http://panel.test": false, "https://panel.test.other.test": false, "https://otherfleet.test": false, "null": false,
	} {
		for _, r := range []response{s.do("OPTIONS /update", "", "Origin", origin).expect(204), s.do("POST /update", "", "Origin", origin).expect(401)} {
			h.Equal(t, origin, r.Header().Get("Access-Control-Allow-Origin") == origin, allowed)
			h.Equal(t, "Vary", r.Header().Get("Vary"), "Origin")
		}
	}
	s = newService(t, Options{CORSOrigins: []string{"*"}})
	s.do("OPTIONS /code/update", "", "Origin", "https://any.test").expect(204, "Allow-Origin:[*]", "X-Api-Key", "Content-Type", "POST")
	r := s.do("OPTIONS /v1/challenges", "", "Origin", "https://any.test").expect(405)
	h.Equal(t, "outside acme-dns's routes", r.Header().Get("Access-Control-Allow-Origin"), "")
}

func TestRefusedLoginsAreLogged(t *testing.T) {
	s := newService(t, Options{OpenRegistration: true})
	a, far := s.register(""), s.register(`{"allowfrom":["10.0.0.0/8"]}`)
	imported := strings.Repeat("p", passwordLength)
	hash := string(testpki.Must(bcrypt.GenerateFromPassword([]byte(imported), bcrypt.MinCost)))
	testpki.Must(s.store.Import(t.Context(), []db.Installation{{ID: "old", Username: "olduser", Bcrypt: hash, AllowFrom: "10.0.0.0/8"}}))
	for want, request := range map[string]func() response{
		`the password is wrong" installation=` + a.subdomain: func() response { return s.update("", a.user, far.password, a.subdomain, value("x")) },
		"no account has this user name":                      func() response { return s.update("", a.password, a.user, a.subdomain, value("x")) },
		`from 192.0.2.1" installation=` + far.subdomain:      func() response { return s.update("", far.user, far.password, far.subdomain, value("x")) },
		`from 192.0.2.1" installation=old`:                   func() response { return s.update("", "olduser", imported, "old", value("x")) },
		"not this account's":                                 func() response { return s.update("", a.user, a.password, far.subdomain, value("x")) },
		"code is unknown":                                    func() response { return s.do("POST /"+s.code+"X/register", "") },
		"no installation has this secret":                    func() response { return s.as(a.password, "POST /v1/challenges", "") },
		"expected Basic":                                     func() response { return s.do("POST /present", "") },
	} {
		before := len(s.log.String())
		request().expect(401)
		h.Contains(t, s.log.String()[before:], `level=WARN msg="refused a login" from=192.0.2.1`, want)
	}
	for _, secret := range []string{a.user, a.password, far.user, far.password, imported, s.code} {
		h.Equal(t, "a secret in the log", strings.Contains(strings.ToLower(s.log.String()), strings.ToLower(secret)), false)
	}
}

func TestAGuesserNeitherFloodsTheLogNorHidesOthers(t *testing.T) {
	s := newService(t, Options{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}})
	const guesses = 2000
	for range guesses {
		s.do("POST /present", "", "X-Forwarded-For", "198.51.100.1")
	}
	s.do("POST /register", "", "X-Forwarded-For", "198.51.100.2").expect(404)
	h.Equal(t, "few lines", strings.Count(s.log.String(), "\n") < guesses/4, true)
	h.Contains(t, s.log.String(), "from=198.51.100.2", "open_registration", "unlogged=")
}

// heldSyncer keeps long polls waiting until release is closed.
type heldSyncer struct {
	fakeSyncer
	waiting, release chan struct{}
}

func (s *heldSyncer) Sync(context.Context) error {
	s.waiting <- struct{}{}
	<-s.release
	return nil
}

func TestLongPollsBehindAProxyAreLimited(t *testing.T) {
	s := newService(t, Options{OpenRegistration: true})
	a, held := s.register(""), &heldSyncer{waiting: make(chan struct{}), release: make(chan struct{})}
	s.handler = New(Options{Store: s.store, Syncer: held, ProxiedRequestLimit: 2, TrustedProxies: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}})
	var polls sync.WaitGroup
	for range 2 {
		polls.Go(func() { s.update("", a.user, a.password, a.subdomain, value("x"), "X-Forwarded-For", "198.51.100.1") })
		<-held.waiting
	}
	s.do("GET /health", "", "X-Forwarded-For", "198.51.100.1").expect(429, "Retry-After")
	s.do("GET /health", "", "X-Forwarded-For", "198.51.100.2").expect(200)
	close(held.release)
	polls.Wait()
	s.do("GET /health", "", "X-Forwarded-For", "198.51.100.1").expect(200)
}
