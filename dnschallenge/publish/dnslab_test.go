package publish_test

import (
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"encoding/base64"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"testing"

	"github.com/miekg/dns"
	_ "modernc.org/sqlite" // for PowerDNS's database

	"github.com/certloop/certloop/dnschallenge/publish"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

const (
	zone      = "own.test"
	apiSecret = "the-API-secret"
)

// dnsLab is a zone at a real name server, and a caching resolver that the device shares with its CA.
// The zone has a wildcard CNAME to another zone, a delegation by CNAME, and a value that is not ours.
type dnsLab struct {
	t                *testing.T
	server, resolver string
	api              string // PowerDNS's
}

const labRecords = "* CNAME home.dyndns.invalid.\n_acme-challenge.mail CNAME alias\n_acme-challenge TXT theirs"

func newDNSLab(t *testing.T, software string) *dnsLab {
	t.Helper()
	l := &dnsLab{t: t, server: h.Address(t)}
	switch records := h.LongLivedZone("127.0.0.1") + labRecords; software {
	case "Knot":
		h.Knot{Address: l.server, Zone: zone, Records: records}.Start(t)
	case "BIND":
		h.BIND(t, l.server, zone, records)
	case "PowerDNS":
		l.startPowerDNS()
	}
	l.resolver = h.CachingUnbound(t, map[string]string{zone: l.server})
	return l
}

func (l *dnsLab) startPowerDNS() {
	t := l.t
	program, dir, api := h.Need(t, "pdns_server"), h.PublicDir(t), h.Address(t)
	file := filepath.Join(dir, "pdns.db")
	database := testpki.Must(sql.Open("sqlite", file))
	testpki.Must(database.Exec("PRAGMA journal_mode=WAL;" + string(h.Read(t, "/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql"))))
	h.Check(t, database.Close())
	h.Start(t, program, "--no-config", "--launch=gsqlite3", "--gsqlite3-database="+file, "--local-address="+l.server, "--socket-dir="+dir,
		"--api", "--api-key="+apiSecret, "--webserver-port="+h.Port(api), "--security-poll-suffix=",
		"--cache-ttl=0", "--negquery-cache-ttl=0", "--query-cache-ttl=0", "--zone-cache-refresh-interval=0").AwaitPort(api).AwaitPort(l.server)
	l.api = "http://" + api
	status, reply, err := h.HTTP(http.MethodPost, l.api+"/api/v1/servers/localhost/zones", `{"name":"own.test.","kind":"Native","nameservers":["ns.own.test."],"rrsets":[
		{"name":"ns.own.test.","type":"A","ttl":3600,"records":[{"content":"127.0.0.1"}]},
		{"name":"*.own.test.","type":"CNAME","ttl":3600,"records":[{"content":"home.dyndns.invalid."}]},
		{"name":"_acme-challenge.mail.own.test.","type":"CNAME","ttl":3600,"records":[{"content":"alias.own.test."}]},
		{"name":"_acme-challenge.own.test.","type":"TXT","ttl":3600,"records":[{"content":"\"theirs\""}]}]}`, "X-API-Key", apiSecret)
	h.Equal(t, fmt.Sprint(reply, err), status, http.StatusCreated)
}

// publisher is a new one, as after a restart.
func (l *dnsLab) publisher(provider publish.Provider) *publish.DNS {
	d := &publish.DNS{Provider: provider, Resolver: l.resolver, Port: h.Port(l.server), Settle: -1, Timeout: h.Patience}
	l.t.Cleanup(func() { h.Check(l.t, d.Close()) })
	return d
}

func (l *dnsLab) rfc2136() publish.RFC2136 {
	return publish.RFC2136{Server: l.server, Key: publish.TSIG{Name: h.TSIGName, Secret: testpki.Must(base64.StdEncoding.DecodeString(h.TSIGSecret))}}
}

func tokensFor(domains ...string) (tokens []state.Token) {
	for _, domain := range domains {
		keyAuthorization := rand.Text() + ".thumbprint"
		sum := sha256.Sum256([]byte(keyAuthorization))
		tokens = append(tokens, state.Token{
			Type: "dns-01", Domain: domain, Name: "_acme-challenge." + domain,
			KeyAuthorization: keyAuthorization, Value: base64.RawURLEncoding.EncodeToString(sum[:]),
		})
	}
	return tokens
}

// found counts the tokens that a server answers with.
func (l *dnsLab) found(server string, tokens []state.Token) (count int) {
	for _, token := range tokens {
		if slices.Contains(h.Values(testpki.Must(h.Ask(server, token.Name, dns.TypeTXT))), token.Value) {
			count++
		}
	}
	return count
}

// expectOrder publishes a name and its wildcard, a name under the wildcard CNAME, and a delegated one.
func (l *dnsLab) expectOrder(d *publish.DNS) {
	l.t.Helper()
	tokens := tokensFor(zone, zone, "www."+zone, "mail."+zone)
	h.Check(l.t, d.Publish(l.t.Context(), tokens))
	h.Equal(l.t, "tokens that the CA finds", l.found(l.resolver, tokens), len(tokens))
	h.Check(l.t, d.Delete(l.t.Context(), tokens))
	h.Equal(l.t, "tokens left", l.found(l.server, tokens), 0)
	h.Equal(l.t, "other values", fmt.Sprint(h.TXT(l.t, l.server, "_acme-challenge."+zone)), "[theirs]")
}
