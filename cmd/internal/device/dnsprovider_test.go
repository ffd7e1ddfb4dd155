package device

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/certloop/certloop/dnschallenge/publish"
	h "github.com/certloop/certloop/internal/harness"
)

// parseDNS reads a certificate with these lines in [certificate.dns], beside a file dns.env.
func parseDNS(t *testing.T, envFile string, lines ...string) (*publish.DNS, error) {
	t.Helper()
	const start = "state_dir = 'state'\n[[ca]]\ndirectory = 'https://ca.test/'\n[[certificate]]\nname = 'a'\ndomains = ['a.test']\n[certificate.dns]\n"
	dir := t.TempDir()
	h.Write(t, filepath.Join(dir, "dns.env"), envFile)
	c, err := Parse(filepath.Join(dir, "certloop.toml"), []byte(start+strings.Join(lines, "\n")))
	if err != nil {
		return nil, err
	}
	dns, _ := c.Agent.Certificates[0].Publisher.(*publish.DNS)
	return dns, nil
}

func TestVariablesComeFromATableAndAFile(t *testing.T) {
	const file = "# AWS\nexport A=plain # why\nB = 'a # b'\nC=\"say \\\"$HOME\\\"\" # why\n\nD=a#b=c\nE=\n"
	for how, save := range h.Spellings() {
		dns, err := parseDNS(t, string(save(file)), "provider = 'Route53'", "env_file = 'dns.env'", "[certificate.dns.env]", "F = 'table'")
		h.Check(t, err)
		lego, _ := dns.Provider.(*publish.Lego)
		h.Equal(t, how, fmt.Sprintf("%s %q", lego.Name, lego.Env), `route53 map["A":"plain" "B":"a # b" "C":"say \"$HOME\"" "D":"a#b=c" "E":"" "F":"table"]`)
	}
}

func TestVariablesChooseLegosProviderOverOurs(t *testing.T) {
	for lines, want := range map[string]string{
		"provider = 'cloudflare'\ntoken = 'T'":                 "*publish.Cloudflare",
		"provider = 'cloudflare'\nenv.CF_DNS_API_TOKEN = 'T'":  "*publish.Lego",
		"provider = 'rfc2136'\nenv = {DNSUPDATE_ZONES = 'a.'}": "*publish.Lego",
		"provider = 'route53'":                                 "*publish.Lego",
	} {
		dns, err := parseDNS(t, "", lines)
		h.Check(t, err)
		h.Equal(t, lines, fmt.Sprintf("%T", dns.Provider), want)
	}
}

func TestSettleCanBeNone(t *testing.T) {
	for line, want := range map[string]time.Duration{"": 0, "settle = '0s'": -1, "settle = '90s'": 90 * time.Second} {
		dns, err := parseDNS(t, "", "provider = 'route53'", line)
		h.Check(t, err)
		h.Equal(t, line, dns.Settle, want)
	}
}

func TestProviderMistakesQuoteNoSecret(t *testing.T) {
	const withFile = "provider = 'route53'\nenv_file = 'dns.env'"
	for _, c := range []struct{ file, lines, want string }{
		{"", "provider = 'route54'", "certloop-dns list"},
		{"", "provider = 'manual'", "certloop-dns list"},
		{"", "provider = 'route53'\ntoken = 'HIDDEN'", "env_file"},
		{"", "provider = 'route53'\nsettle = '1h'", `to "10m"`},
		{"", "provider = 'route53'\nenv.aws_region = 'HIDDEN'", "in capitals"},
		{"", "provider = 'route53'\nenv.AWS_TTL = 10", "in quotes"},
		{"", "provider = 'route53'\nenv.LEGO_DISABLE_CNAME_SUPPORT = 'true'", "has no effect"},
		{"", withFile, "it has none"},
		{"HIDDEN", withFile, "line 1: expected NAME=value"},
		{"A=1\nHIDDEN+x==", withFile, "line 2"},
		{"A='HIDDEN", withFile, "straight quotes"},
		{"A=“HIDDEN”", withFile, "straight quotes"},
		{"A=HIDDEN\nA=2", withFile, "A is set twice"},
		{"A=HIDDEN", withFile + "\nenv.A = 'HIDDEN'", "in env_file too"},
	} {
		_, err := parseDNS(t, c.file, c.lines)
		h.Fails(t, err, c.want)
		h.Equal(t, "a secret in "+err.Error(), strings.Contains(err.Error(), "HIDDEN"), false)
	}
}
