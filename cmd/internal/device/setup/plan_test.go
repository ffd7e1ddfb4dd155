package setup

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const firstCA, otherCA, service = "https://ca.test/dir", "https://other.test/dir", "https://tokens.test"

// apply does what init does, short of enrolling.
func apply(path string, f Flags) (*Plan, error) {
	if err := f.Normalize(); err != nil {
		return nil, err
	}
	file, err := draft.Open(path, "")
	if err != nil {
		return nil, err
	}
	plan, err := f.Plan(*file)
	if err != nil {
		return nil, err
	}
	return plan, plan.File.Save(false)
}

func secret(t *testing.T, mode os.FileMode) string {
	path := h.Write(t, filepath.Join(t.TempDir(), "secret"), "c2VjcmV0\n")
	h.Check(t, os.Chmod(path, mode))
	return path
}

func list(s string) []string { return strings.Fields(s) }

func TestTheSameFlagsChangeNothing(t *testing.T) {
	key, roots := secret(t, 0o600), h.Write(t, filepath.Join(t.TempDir(), "roots"), testpki.NewRoot("root").CertPEM())
	path := filepath.Join(t.TempDir(), "certloop.toml")
	all := []Flags{
		{CA: firstCA, Service: service, AcceptTerms: true, Email: "a@example.test", Trust: roots, EABKeyID: "id", EABKeyFile: key},
		{Name: "mail", Domains: list("Mail.Example.Test bücher.example.test"), Presets: list("Postfix dovecot openvpn")},
		{Name: "www", Domains: list("www.example.test"), Webroots: list("www /srv/www/")},
		{Name: "http", Domains: list("a.example.test"), HTTPListen: ":80", CA: firstCA},
		{Name: "alpn", Domains: list("b.example.test"), TLSListen: ":443"},
		{Name: "cloud", Domains: list("*.example.test"), DNS: "Cloudflare", DNSSecretFile: key},
		{Name: "script", Domains: list("c.example.test"), DNS: "command", DNSOptions: []string{"command=./update -v", "wait_for=127.0.0.1,127.0.0.2"}},
		{Name: "raw", Domains: list("d.example.test"), DNS: "httpreq", DNSOptions: list("url=https://dns.test raw=true")},
	}
	var before string
	for n, f := range all {
		plan, err := apply(path, f)
		h.Check(t, err)
		h.Equal(t, "certificates", len(plan.Config.Agent.Certificates), n+1)
		h.Equal(t, "what was there is kept", strings.HasPrefix(string(h.Read(t, path)), before), true)
		before = string(h.Read(t, path)) + "# a comment without a line end"
		h.Write(t, path, before)
	}
	for _, f := range append(all, Flags{}, Flags{Domains: list("www.example.test")}) {
		_, err := apply(path, f)
		h.Check(t, err)
		h.Equal(t, "the file", string(h.Read(t, path)), before)
	}
}

func TestNoFlagIsDropped(t *testing.T) {
	path, key := filepath.Join(t.TempDir(), "certloop.toml"), secret(t, 0o600)
	testpki.Must(apply(path, Flags{CA: firstCA, Domains: list("a.test"), Webroots: list("/srv/www")}))
	before := string(h.Read(t, path))
	second := func(f Flags) Flags {
		f.Name, f.Domains = "second", list("*.b.test")
		return f
	}
	for want, f := range map[string]Flags{
		`ca = ["` + otherCA:                      {CA: otherCA},
		"one of letsencrypt":                     {CA: "letsencrpyt"},
		":6: ca.accept_terms":                    {AcceptTerms: true},
		`email = "a@b.test"`:                     {Email: "a@b.test"},
		`trust = "/roots.pem"`:                   {Trust: "/roots.pem"},
		`eab_key_id = "id"`:                      {EABKeyID: "id", EABKeyFile: key},
		"together":                               {EABKeyID: "id"},
		"--token-service too":                    {Code: "code"},
		"delete this table":                      {Service: service, Name: "main"},
		`domains = ["b.test"]`:                   {Domains: list("b.test")},
		`preset = "nginx"`:                       {Presets: list("nginx")},
		`webroot = ["/srv/other"]`:               {Webroots: list("/srv/other")},
		`listen = ":80"`:                         {HTTPListen: ":80"},
		"[certificate.tls_alpn]":                 {TLSListen: ":443"},
		"[certificate.dns]":                      {DNS: "hetzner", DNSSecretFile: key},
		"need --dns":                             {DNSOptions: list("zone=a.test")},
		"one way":                                {HTTPListen: ":80", Webroots: list("/srv/www")},
		"expected --domain":                      {Name: "second", HTTPListen: ":80"},
		"a way to prove":                         second(Flags{}),
		"only by DNS":                            second(Flags{HTTPListen: ":80"}),
		"Developer section":                      second(Flags{CA: "zerossl", DNS: "hetzner", DNSSecretFile: key}),
		"every user can read":                    second(Flags{DNS: "hetzner", DNSSecretFile: secret(t, 0o644)}),
		"the path of a file":                     second(Flags{DNS: "hetzner", DNSSecretFile: "SECRET"}),
		"--dns-secret-file FILE, with its token": second(Flags{DNS: "cloudflare"}),
		"needs:\n  --dns-option tsig_name=VALUE\nNothing": second(Flags{DNS: "rfc2136", DNSSecretFile: key, DNSOptions: list("server=127.0.0.1:53")}),
		"token is a secret":         second(Flags{DNS: "hetzner", DNSOptions: list("token=SECRET")}),
		"credentials go in":         second(Flags{DNS: "route53", DNSOptions: list("AWS_SECRET_ACCESS_KEY=SECRET")}),
		`key "certificate.dns.typo`: second(Flags{DNS: "hetzner", DNSSecretFile: key, DNSOptions: list("typo=1")}),
	} {
		_, err := apply(path, f)
		h.Fails(t, err, want)
		h.Equal(t, "a secret in the error", strings.Contains(err.Error(), "SECRET"), false)
		h.Equal(t, "the file", string(h.Read(t, path)), before)
	}
	_, err := draft.Open(path, "/elsewhere")
	h.Fails(t, err, "--state-dir")
	testpki.Must(apply(path, Flags{Service: service}))
	_, err = apply(path, Flags{Service: "https://other.test"})
	h.Fails(t, err, "token_service.url")
}

func TestAMissingWebrootIsPointedOut(t *testing.T) {
	dir := t.TempDir()
	missing := filepath.Join(dir, "typo")
	plan, err := apply(filepath.Join(dir, "certloop.toml"), Flags{CA: firstCA, AcceptTerms: true, Domains: list("a.test"), Webroots: []string{dir, missing}})
	h.Check(t, err)
	h.Equal(t, "notes", len(plan.Notes), 1)
	h.Contains(t, plan.Notes[0], missing)
}

func TestAnEditMeanwhileIsNotLost(t *testing.T) {
	path := h.Write(t, filepath.Join(t.TempDir(), "certloop.toml"), "state_dir = \"state\"\n")
	f := Flags{CA: firstCA, Service: service}
	plan := testpki.Must(f.Plan(*testpki.Must(draft.Open(path, ""))))
	h.Write(t, path, "state_dir = \"state\" # edited\n")
	h.Fails(t, plan.File.Save(false), "somebody else")
}

func TestASecondCAServesOnlyItsOwnCertificate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "certloop.toml")
	second := Flags{CA: "letsencrypt-staging", Name: "trial", Domains: list("192.0.2.1"), HTTPListen: ":80"}
	for _, f := range []Flags{{CA: firstCA, Service: service}, second, second, {Name: "third"}} {
		_, err := apply(path, f)
		h.Check(t, err)
	}
	have := testpki.Must(testpki.Must(draft.Open(path, "")).Outline())
	staging, _ := device.KnownCA("letsencrypt-staging")
	for n, want := range []string{firstCA, staging, firstCA} {
		h.Equal(t, "the CAs of "+have.Certificates[n].Name, strings.Join(have.Certificates[n].CAs, " "), want)
	}
}

func TestPresetsAreVerifiedOnceTheirServersAreSetUp(t *testing.T) {
	plan, err := apply(filepath.Join(t.TempDir(), "certloop.toml"), Flags{CA: firstCA, Service: service, Presets: list("postfix nginx openvpn")})
	h.Check(t, err)
	var verified string
	for _, target := range plan.Config.Agent.Certificates[0].Deploy {
		verified += fmt.Sprintf("%s %s %t; ", target.Verify.Address, target.Verify.StartTLS, target.VerifyAfterSetup)
	}
	h.Equal(t, "what is verified", verified, "127.0.0.1:25 smtp true; 127.0.0.1:443  true;   false; ")
}
