package device

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/config"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const sample = `state_dir = "state"

[[ca]]
directory = "https://ca.test/dir"
accept_terms = true
trust = "roots.pem"

[token_service]
url = "http://127.0.0.1:1"
enroll_code_file = "code"

[[certificate]]
name = "mail"
domains = [
  "{installation}",
  "*.Bücher.Example.",
]
reload = ["systemctl", "reload", "postfix"]
reload_timeout = "90s"
`

func load(t *testing.T, content string, save func(string) []byte) (*Config, string, error) {
	t.Helper()
	dir := t.TempDir()
	h.Write(t, filepath.Join(dir, "roots.pem"), save(string(testpki.NewRoot("ca").CertPEM())))
	h.Write(t, filepath.Join(dir, "code"), save("SECRET\n"))
	c, err := Load(h.Write(t, filepath.Join(dir, "c.toml"), save(content)))
	return c, dir, err
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for name, save := range h.Spellings() {
		c, dir, err := load(t, sample, save)
		h.Check(t, err)
		o := c.Agent
		h.Equal(t, name, fmt.Sprintln(o.StateDir, o.TokenService.EnrollCode, o.CAs[0].Roots != nil, o.Certificates[0].Domains, o.Certificates[0].Deploy[0].Reload.Timeout),
			fmt.Sprintln(filepath.Join(dir, "state"), "SECRET true [{installation} *.xn--bcher-kva.example] 1m30s"))
	}
}

func TestMistakesHaveALineAndAnExpectation(t *testing.T) {
	for _, test := range []struct{ old, new, want string }{
		{`accept_terms`, `accept_term`, `c.toml:5: unknown key "ca.accept_term"; expected one of directory, email, accept_terms`},
		{`[token_service]`, `[token_servce]`, `c.toml:8: unknown key "token_servce"`},
		{`= true`, `= "true"`, `c.toml:5: ca.accept_terms: expected true or false`},
		{`[[ca]]`, `[ca]`, `c.toml:3: ca: expected sections [[ca]]`},
		{`https://ca.test`, `http://ca.test`, `c.toml:4: ca.directory: expected an https:// URL`},
		{`https://ca.test`, `ca.test`, `c.toml:4: ca.directory: expected a URL such as`},
		{`https://ca.test`, `https://u:SECRET@ca.test`, `c.toml:4: ca.directory: expected a URL without a user name`},
		{`127.0.0.1:1`, `tokens.test`, `c.toml:9: token_service.url: expected an https:// URL: http:// is only for loopback`},
		{`"roots.pem"`, `"code"`, `c.toml:6: ca.trust: `},
		{`"code"`, `"absent"`, `c.toml:10: token_service.enroll_code_file: open `},
		{`enroll_code_file = "code"`, `enroll_code = SECRET`, `c.toml:10: not valid TOML`},
		{`enroll_code_file = "code"`, "enroll_code = \"SECRET\"\nenroll_code_file = \"code\"", `not both`},
		{`trust = "roots.pem"`, `eab_key = "SECRET!"`, `c.toml:6: ca.eab_key: expected a key in base64`},
		{`"mail"`, `"../mail"`, `c.toml:13: certificate.name: "../mail": expected 1 to 100`},
		{`"mail"`, "“mail”", `c.toml:13: not valid TOML: expected straight quotes`},
		{`name = "mail"`, ``, `c.toml:12: certificate.name: missing`},
		{`name = "mail"`, "name = \"a\"\nname = \"b\"", `c.toml:14: not valid TOML`},
		{`*.Bücher`, "B\xfccher", `c.toml:16: this line is not UTF-8`},
		{`*.Bücher`, `a.*`, `c.toml:16: certificate.domains: "a.*.Example.": expected a domain name, but * may only`},
		{`*.Bücher`, `a b`, `c.toml:16: certificate.domains: "a b.Example.": expected a domain name`},
		{`*.Bücher`, `a.`, `c.toml:16: certificate.domains: "a..Example.": expected a domain name`},
		{`*.Bücher.Example.`, `192.0.2.1`, `an IP address can be proven only by`},
		{`"{installation}"`, `"x{installation}"`, `c.toml:15: certificate.domains: "x{installation}": expected {installation} as the whole name`},
		{`["systemctl", "reload", "postfix"]`, `"systemctl reload postfix"`, `c.toml:18: certificate.reload: expected a list`},
		{`"90s"`, `"90"`, `c.toml:19: certificate.reload_timeout: "90": expected a duration such as`},
		{`"90s"`, `90`, `c.toml:19: certificate.reload_timeout: expected a duration in quotes`},
		{`"90s"`, `"1d12h"`, `expected a duration from 1s to 1h0m0s`},
		{`reload_timeout = "90s"`, `key_type = "rsa-1024"`, `c.toml:19: certificate.key_type: "rsa-1024": expected ecdsa-p256`},
		{`reload_timeout = "90s"`, "[[certificate]]\nname = \"MAIL\"\ndomains = []", `c.toml:20: certificate.name: "MAIL": expected a name that no other`},
	} {
		_, _, err := load(t, strings.Replace(sample, test.old, test.new, 1), func(s string) []byte { return []byte(s) })
		h.Fails(t, err, test.want)
		_, typed := errors.AsType[*config.Error](err)
		h.Equal(t, "a configuration error without the secret", typed && !strings.Contains(err.Error(), "SECRET"), true)
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(sample)
	f.Add("ca = [{directory = 'https://a'}, 1]\n[certificate.x]\na.b = {c = [[1]]}\n")
	f.Fuzz(func(t *testing.T, content string) {
		if strings.ContainsAny(content, `\`) || strings.Contains(content, `"/`) || strings.Contains(content, `'/`) || strings.Contains(content, "..") {
			return // it could name files outside the test's folder
		}
		if _, err := Load(h.Write(t, filepath.Join(t.TempDir(), "c.toml"), content)); err != nil {
			h.Contains(t, err.Error(), "c.toml:")
		}
	})
}
