package service

import (
	"fmt"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/config"
	h "github.com/certloop/certloop/internal/harness"
)

func parseWith(dnsKeys, apiKeys string) (*Config, error) {
	const frame = "zone = 'auth.example.org'\ndatabase = 'db'\n[dns]\nlisten = ':53'\n%s\n[api]\nlisten = ':80'\n%s"
	return Parse("server.toml", fmt.Appendf(nil, frame, dnsKeys, apiKeys))
}

func withRecords(records ...string) (*Config, error) {
	return parseWith("nameservers = 'ns1.example.org'\nrecords = ["+config.Quote(records...)+"]", "")
}

func TestNamesWithoutAFinalDot(t *testing.T) {
	for line, want := range map[string]string{
		"api A 192.0.2.1":                      "api.Z. A 192.0.2.1",
		"API.Auth.Example.org A 192.0.2.1":     "api.Z. A 192.0.2.1",
		"auth.example.org A 192.0.2.1":         "Z. A 192.0.2.1",
		"@ TXT api.auth.example.org":           `Z. TXT "api.Z"`,
		"mail.eu A 192.0.2.1":                  "mail.eu.Z. A 192.0.2.1",
		"www CNAME api":                        "www.Z. CNAME api.Z.",
		"www CNAME @":                          "www.Z. CNAME Z.",
		"www CNAME api.auth.example.org":       "www.Z. CNAME api.Z.",
		"www CNAME host.example.com":           "www.Z. CNAME host.example.com.",
		"www CNAME panel.k3f9x2":               "www.Z. CNAME panel.k3f9x2.Z.",
		"www CNAME web.de":                     "www.Z. CNAME web.de.Z.",
		"@ MX 10 mail.example.org":             "Z. MX 10 mail.example.org.",
		"@ MX 0 .":                             "Z. MX 0 .",
		"_x._tcp SRV 0 0 1 a.auth.example.org": "_x._tcp.Z. SRV 0 0 1 a.Z.",
	} {
		c, err := withRecords(line, "web.de A 192.0.2.2")
		h.Check(t, err)
		got := strings.NewReplacer("\t3600\tIN\t", " ", "\t", " ", "auth.example.org", "Z").Replace(c.Server.DNS.Zone.Records[0])
		h.Equal(t, line, got, want)
	}
	for line, cause := range map[string]string{
		"ns1.example.com A 192.0.2.1": "outside the zone",
		"example.org A 192.0.2.1":     "outside the zone",
		"sub NS ns1.example.org.":     "NS records cannot",
		"@ SOA a b 1 2 3 4 5":         "SOA records cannot",
		"@ NS":                        "records",
		"api A":                       "expected a record",
		"api A nonsense":              "expected a record",
		"":                            "expected a record",
		"$INCLUDE other":              "expected one record",
	} {
		_, err := withRecords(line)
		h.Fails(t, err, cause)
	}
}

func TestNSRecordsNameServers(t *testing.T) {
	c, err := withRecords("auth.example.org. NS ns1.example.org.", "auth.example.org NS auth.example.org")
	h.Check(t, err)
	h.Equal(t, "name servers", fmt.Sprint(c.Server.DNS.Zone.Nameservers), "[ns1.example.org auth.example.org]")
	_, err = parseWith("records = '@ NS ns1'", "")
	h.Check(t, err)
	_, err = parseWith("", "")
	h.Fails(t, err, "nameservers: missing")
	_, err = parseWith("nameservers = []", "")
	h.Fails(t, err, "nameservers: empty")
}

func TestClientKeys(t *testing.T) {
	const ns = "nameservers = 'ns1.example.org'"
	c, err := parseWith(ns, `cors_origins = ["*", "HTTPS://Panel.test:443/", "*.fleet.test", "*://a.test", "http://localhost:*"]
trusted_proxies = "::ffff:10.0.0.0/104"`)
	h.Check(t, err)
	h.Equal(t, "origins", fmt.Sprint(c.Server.API.CORSOrigins), "[* https://panel.test *.fleet.test *://a.test http://localhost:*]")
	h.Equal(t, "proxies", fmt.Sprint(c.Server.API.ConnectionLimit.Proxies), "[10.0.0.0/8]")
	for keys, cause := range map[string]string{
		"cors_origins = 'panel.test'":           "expected \"*\", or an origin",
		"cors_origins = 'https://panel.test/a'": "expected \"*\", or an origin",
		"address_header = 'X-Real-IP'":          "trusted_proxies: missing",
		"address_header = 'X Real'":             "the name of a header",
	} {
		_, err := parseWith(ns, keys)
		h.Fails(t, err, cause)
	}
}
