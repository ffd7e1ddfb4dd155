package e2e

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/internal/dnsclient"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/web"
)

const ownZone = "own.test"

// configureAlone writes a configuration without the token service. top is for keys outside any section.
func (w *world) configureAlone(top string, parts ...string) {
	whole := w.DeviceConfig()
	h.Write(w.t, w.config, "state_dir = \"state\"\n"+top+"\n"+from("[[ca]]", whole)+strings.Join(parts, "\n"))
}

// ownDNS is a zone at Knot, behind Unbound. The zone example.test has a CNAME into it.
type ownDNS struct {
	*world
	primary, resolver string
}

func newOwnDNS(t *testing.T) *ownDNS {
	t.Helper()
	d := &ownDNS{primary: h.Address(t), resolver: h.Address(t)}
	h.Knot{Address: d.primary, Zone: ownZone, Records: "@ NS ns\nns A 127.0.0.1\n_acme-challenge TXT \"somebody else's\""}.Start(t)
	h.Unbound(t, d.resolver, map[string][]string{ownZone: {d.primary}}, "_acme-challenge.mail CNAME alias."+ownZone+".")
	d.world = newWorld(t, lab.PebbleOptions{Resolver: d.resolver})
	return d
}

func (d *ownDNS) use(settings ...string) {
	d.configureAlone(d.resolverSettings(),
		certificate("web", `["own.test", "*.own.test", "mail.example.test"]`, settings...))
}

func (d *ownDNS) expectIssuedAndTidy() {
	d.t.Helper()
	d.once(0, "deleted the tokens")
	d.live("web")
	h.Equal(d.t, "what is left", fmt.Sprint(h.TXT(d.t, d.primary, "_acme-challenge."+ownZone)), "[somebody else's]")
	h.Equal(d.t, "at the alias", len(testpki.Must(h.Ask(d.primary, "alias."+ownZone, dns.TypeTXT)).Answer), 0)
}

func (d *ownDNS) rfc2136() string {
	return fmt.Sprintf("[certificate.dns]\nprovider = \"rfc2136\"\nserver = %q\ntsig_name = %q\ntsig_secret = %q", d.primary, h.TSIGName, h.TSIGSecret)
}

func TestRFC2136(t *testing.T) {
	t.Parallel()
	lagging := h.Address(t)
	h.Knot{Address: lagging, Zone: ownZone, Records: "@ NS ns.invalid."}.Start(t)
	d := newOwnDNS(t)
	d.use(d.rfc2136(), fmt.Sprintf("wait_for = [%q, %q]\ntimeout = \"1s\"", d.primary, lagging))
	d.once(1, "the name server "+lagging+" does not have the token")
	h.Equal(t, "challenges answered", d.ca.count(challengePath), 0)
	d.use(d.rfc2136())
	d.endBackoff()
	d.expectIssuedAndTidy()
}

func TestDNSAccountChallenge(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	var names h.Buffer
	w.tokens.inject("/v1/challenges", func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Body = io.NopCloser(io.TeeReader(r.Body, &names))
		next.ServeHTTP(rw, r)
	})
	w.configure(certificate("web", `"a.{installation}"`, "dns_account = true"))
	w.once(0)
	h.Equal(t, "an account's label", regexp.MustCompile(`"_[a-z2-7]{16}\._acme-challenge\.a\.`).MatchString(names.String()), true)
	w.ca.inject(authzPath, hide("dns-account-01"))
	w.configure(certificate("web", `"b.{installation}"`, "dns_account = true"))
	w.once(0)
	h.Contains(t, names.String(), `"_acme-challenge.b.`)
}

// The cloud providers' APIs are played here, as far as lego uses them, in front of a real name server.
func TestCloudProviders(t *testing.T) {
	t.Parallel()
	for _, provider := range []string{"cloudflare", "digitalocean", "hetzner", "command"} {
		t.Run(provider, func(t *testing.T) {
			t.Parallel()
			d := newOwnDNS(t)
			var mu sync.Mutex
			var created []dnsclient.Record
			api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				mu.Lock()
				defer mu.Unlock()
				var body struct {
					Name, Content, Data string
					Records             []struct{ Value string }
				}
				_ = json.NewDecoder(r.Body).Decode(&body)
				path, record := strings.Split(r.URL.Path, "/"), dnsclient.Record{Name: body.Name, Type: "TXT", Value: body.Content + body.Data}
				if len(body.Records) > 0 {
					record.Name, record.Value = path[5]+"."+ownZone, body.Records[0].Value
				}
				if n, err := strconv.Atoi(path[len(path)-1]); r.Method == http.MethodDelete && err == nil {
					record = created[n]
				}
				record.Value = strings.Trim(record.Value, `"`)
				add, remove := []dnsclient.Record{record}, []dnsclient.Record(nil)
				if r.Method == http.MethodDelete || strings.Contains(r.URL.Path, "remove") || strings.Contains(r.URL.Path, "cleanup") {
					add, remove = remove, add
				}
				key := dnsclient.TSIG{Name: h.TSIGName, Secret: testpki.Must(config.Base64(h.TSIGSecret))}
				if r.Header.Get("Authorization") != "Bearer SECRET" || r.Method != http.MethodGet && dnsclient.Update(r.Context(), d.primary, ownZone, key, add, remove) != nil {
					http.Error(w, "refused "+r.Header.Get("Authorization"), http.StatusForbidden)
					return
				}
				result := fmt.Sprintf(`{"id":"%d"}`, len(created))
				if r.Method == http.MethodGet {
					result = `[{"id":"zone"}]`
				}
				fmt.Fprintf(w, `{"success":true,"result":%s,"domain_record":{"id":%d},"action":{"id":1,"status":"success"}}`, result, len(created))
				created = append(created, record)
			}))
			defer api.Close()
			settings := fmt.Sprintf("[certificate.dns]\nprovider = %q\nurl = %q\nsettle = '0s'\ntoken = ", provider, api.URL)
			if provider == "command" {
				script := `exec "$0" -sf -H "Authorization: Bearer SECRET" -d "{\"name\":\"$2\",\"data\":\"$3\"}" ` + api.URL + "/$1"
				d.use("[certificate.dns]", `provider = "command"`, "command = ["+config.Quote("sh", "-c", script, h.Need(t, "curl"))+"]")
			} else {
				d.use(settings + `"WRONG"`)
				h.Equal(t, "the token in the log", strings.Contains(d.once(1, "step 8").Output(), "WRONG"), false)
				d.use(settings + `"SECRET"`)
				d.endBackoff()
			}
			d.expectIssuedAndTidy()
		})
	}
}

func TestPowerDNS(t *testing.T) {
	t.Parallel()
	program, address, api := h.Need(t, "pdns_server"), h.Address(t), h.Address(t)
	d := &ownDNS{primary: address, resolver: h.Address(t)}
	d.world = newWorld(t, lab.PebbleOptions{Resolver: d.resolver})
	database := testpki.Must(sql.Open("sqlite", d.path("pdns.db")))
	testpki.Must(database.Exec(string(h.Read(t, "/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql"))))
	h.Check(t, database.Close())
	h.Start(t, program, "--no-config", "--launch=gsqlite3", "--gsqlite3-database="+d.path("pdns.db"), "--local-address="+address, "--socket-dir="+d.Dir,
		"--api", "--api-key=SECRET", "--webserver-port="+h.Port(api), "--security-poll-suffix=", "--cache-ttl=0", "--negquery-cache-ttl=0", "--query-cache-ttl=0", "--zone-cache-refresh-interval=0").AwaitPort(api)
	status, reply, err := h.HTTP(http.MethodPost, "http://"+api+"/api/v1/servers/localhost/zones", `{"name":"own.test.","kind":"Native","nameservers":["ns.own.test."],"rrsets":[
		{"name":"ns.own.test.","type":"A","ttl":1,"records":[{"content":"127.0.0.1"}]},
		{"name":"_acme-challenge.own.test.","type":"TXT","ttl":1,"records":[{"content":"\"somebody else's\""}]}]}`, "X-API-Key", "SECRET")
	h.Equal(t, fmt.Sprint(reply, err), status, http.StatusCreated)
	h.Unbound(t, d.resolver, map[string][]string{ownZone: {address}}, "_acme-challenge.mail CNAME alias."+ownZone+".")
	pdns := fmt.Sprintf("[certificate.dns]\nprovider = 'pdns'\ntoken = 'SECRET'\nurl = 'http://%s'", api)
	d.use(pdns)
	d.expectIssuedAndTidy()

	// These two have their tokens at one name, whose values PowerDNS can only replace all at once.
	d.configureAlone(d.resolverSettings(), certificate("web", `"both.own.test"`, pdns), certificate("wild", `"*.both.own.test"`, pdns))
	d.expectIssuedAndTidy()
	d.live("wild")
	d.expectIssued(3, 3)
}

func TestACMEDNSAndHTTPReqClients(t *testing.T) {
	t.Parallel()
	resolver := h.Address(t)
	w := newWorld(t, lab.PebbleOptions{Resolver: resolver})
	var account struct{ Username, Password, FullDomain string }
	_, reply, _ := h.HTTP(http.MethodPost, w.TokenURL+"/"+w.Code+"/register", "")
	h.Check(t, json.Unmarshal([]byte(reply), &account))
	h.Unbound(t, resolver, map[string][]string{lab.Zone: {w.DNSAddr}}, "_acme-challenge.mail CNAME "+account.FullDomain+".")
	common := fmt.Sprintf("[certificate.dns]\nurl = %q\nusername = %q\npassword = %q\nwait_for = %q", w.TokenURL, account.Username, account.Password, w.DNSAddr)
	w.configureAlone(fmt.Sprintf("resolver = %q\ndns_port = %s", resolver, h.Port(w.DNSAddr)),
		certificate("a", `"mail.example.test"`, common, `provider = "acme-dns"`, fmt.Sprintf("fulldomain = %q", account.FullDomain)),
		certificate("b", `"*.mail.example.test"`, common, `provider = "httpreq"`, "raw = true"))
	w.once(0)
	w.expectIssued(2, 2)
}

// The lab's name server gives every name in its zone the address 127.0.0.1.
func TestHTTPAndALPN(t *testing.T) {
	t.Parallel()
	plain, secure := h.Address(t), h.Address(t)
	w := newWorld(t, lab.PebbleOptions{HTTPPort: testpki.Must(strconv.Atoi(h.Port(plain))), TLSPort: testpki.Must(strconv.Atoi(h.Port(secure)))})
	names := func(id string) string { return fmt.Sprintf(`["%s.%s", "www.%[1]s.%[2]s"]`, id, lab.Zone) }
	listen := fmt.Sprintf("[certificate.http]\nlisten = %q", plain)
	w.configureAlone("", certificate("a", names("a"), listen), certificate("b", names("b"), listen),
		certificate("c", names("c"), fmt.Sprintf("[certificate.tls_alpn]\nlisten = %q", secure)))
	w.certloop("run")
	for _, name := range []string{"a", "b", "c"} {
		w.awaitNew(name, nil)
	}
	var l net.Listener
	h.Eventually(t, "the port to be given back", func() (err error) {
		l, err = net.Listen("tcp", plain)
		return err
	})

	h.Check(t, os.Mkdir(w.path("www"), 0o755))
	h.Background(t, func(ctx context.Context) {
		_ = web.Serve(ctx, l, nil, http.FileServer(http.Dir(w.path("www"))), slog.New(slog.DiscardHandler))
	})
	w.config = w.path("second", "certloop.toml")
	w.configureAlone("", certificate("d", names("d"), listen))
	w.once(1, "address already in use", "use a webroot")
	w.configureAlone("", certificate("d", names("d"), "[certificate.http]\nwebroot = \"../www\""))
	w.certloop("renew", "d").Expect(0)
	h.Equal(t, "files left", len(snapshot(t, w.path("www"))), 0)
}

// The original acme-dns keeps an account's last two tokens.
func TestACMEDNSWithRoomForTwo(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var kept []string
	api := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var update struct{ TXT string }
		_ = json.NewDecoder(r.Body).Decode(&update)
		mu.Lock()
		defer mu.Unlock()
		kept = append(kept[max(0, len(kept)-1):], update.TXT)
	}))
	defer api.Close()
	address := h.Address(t)
	for _, network := range []string{"udp", "tcp"} {
		started := make(chan struct{})
		server := &dns.Server{Addr: address, Net: network, NotifyStartedFunc: func() { close(started) }}
		server.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
			mu.Lock()
			defer mu.Unlock()
			reply := new(dns.Msg).SetReply(q)
			reply.Authoritative = true
			for _, value := range kept {
				reply.Answer = append(reply.Answer, &dns.TXT{Hdr: dns.RR_Header{Name: q.Question[0].Name, Rrtype: dns.TypeTXT, Class: dns.ClassINET}, Txt: []string{value}})
			}
			_ = w.WriteMsg(reply)
		})
		go func() { _ = server.ListenAndServe() }()
		<-started
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	w := newWorld(t, lab.PebbleOptions{Resolver: address})
	w.configureAlone(fmt.Sprintf("resolver = %q", address), certificate("a", `["a.test", "*.a.test", "b.test", "c.test", "d.test"]`,
		fmt.Sprintf("[certificate.dns]\nprovider = 'acme-dns'\nurl = %q\nwait_for = %q", api.URL, address), `username = "u"`, `password = "p"`, `fulldomain = "x.acme-dns.test"`))
	w.once(0, "valid=4 pending=1")
	w.expectIssued(1, 1)
}
