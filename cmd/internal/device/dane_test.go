package device

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/certloop/certloop/acme"
	h "github.com/certloop/certloop/internal/harness"
)

func parseCertificate(t *testing.T, lines string) (*Config, error) {
	const start = "state_dir = 'state'\n[[ca]]\ndirectory = 'https://ca.test/'\n[token_service]\nurl = 'https://tokens.test'\n[[certificate]]\nname = 'a'\n"
	return Parse(filepath.Join(t.TempDir(), "certloop.toml"), []byte(start+lines))
}

func TestDANESettings(t *testing.T) {
	c, err := parseCertificate(t, "domains = '*.a.test'\n[certificate.dane]\nhosts = 'MX.a.test.'\nports = [25, 465]")
	h.Check(t, err)
	cert := c.Agent.Certificates[0]
	h.Equal(t, "hosts and ports", fmt.Sprint(cert.DANE.Hosts, cert.DANE.Ports), "[mx.a.test] [25 465]")
	h.Equal(t, "the key policy", cert.KeyPolicy, acme.KeyAhead)

	const section = "domains = 'a.test'\n[certificate.dane]\n"
	for lines, want := range map[string]string{
		"domains = '*.a.test'\n[certificate.dane]": "the names that clients connect to",
		"key_policy = 'new'\n" + section:           `expected "ahead" or "reuse"`,
		section + "hosts = []":                     "the names that clients connect to",
		section + "hosts = '*.a.test'":             "no wildcard",
		section + "ports = []":                     "whole numbers",
		section + "ports = [25, 65536]":            "from 1 to 65535",
		section + "ports = ['25']":                 "whole numbers",
		section + "ttl = '1h'":                     "unknown key",
		section + "provider = 'route53'":           "rfc2136",
		section + "provider = 'rfc2136'":           "server",
		section + "provider = 'command'":           "expected a program",
	} {
		_, err := parseCertificate(t, lines)
		h.Fails(t, err, want)
	}
}
