package publish_test

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/dnschallenge/publish"
	h "github.com/certloop/certloop/internal/harness"
)

// lego returns one of lego's real providers. Whatever it sends to an address other than loopback goes to a proxy that fails the test.
func (l *dnsLab) lego(name string, env map[string]string) *publish.Lego {
	trap := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		l.t.Errorf("%s tried to reach %s", name, r.Host)
		w.WriteHeader(http.StatusForbidden)
	}))
	l.t.Cleanup(trap.Close)
	all := map[string]string{
		"HTTP_PROXY": trap.URL, "HTTPS_PROXY": trap.URL, "NO_PROXY": "", "no_proxy": "",
		"HOME": l.t.TempDir(), "AWS_EC2_METADATA_DISABLED": "true", "AWS_PROFILE": "",
	}
	maps.Copy(all, env)
	return &publish.Lego{Name: name, Env: all, Program: h.Need(l.t, "certloop-dns")}
}

func legoSettings(provider, url, secret string) map[string]string {
	return map[string]map[string]string{
		"route53":      {"AWS_ENDPOINT_URL": url, "AWS_ACCESS_KEY_ID": secret, "AWS_SECRET_ACCESS_KEY": "signing key"},
		"cloudflare":   {"CLOUDFLARE_BASE_URL": url + "/client/v4", "CLOUDFLARE_EMAIL": "a@own.test", "CLOUDFLARE_API_KEY": secret},
		"digitalocean": {"DO_API_URL": url, "DO_AUTH_TOKEN": secret},
		"pdns":         {"PDNS_API_URL": url, "PDNS_API_KEY": secret},
	}[provider]
}

func TestLegosProviders(t *testing.T) {
	t.Parallel()
	h.Need(t, "certloop-dns")
	for _, name := range []string{"route53", "cloudflare", "digitalocean"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := newDNSLab(t, "Knot")
			url := l.cloudHost().url
			l.expectOrder(l.publisher(l.lego(name, legoSettings(name, url, apiSecret))))

			err := l.publisher(l.lego(name, legoSettings(name, url, "a-wrong-token"))).Publish(t.Context(), tokensFor(zone))
			h.Fails(t, err, "the DNS provider "+name)
			h.Equal(t, "the token in "+err.Error(), strings.Contains(err.Error(), "a-wrong-token"), false)
		})
	}
	t.Run("pdns", func(t *testing.T) {
		t.Parallel()
		l := newDNSLab(t, "PowerDNS")
		provider := func() publish.Provider { return l.lego("pdns", legoSettings("pdns", l.api, apiSecret)) }
		l.expectOrder(l.publisher(provider()))
		l.expectCertificatesToShareAName(provider)
		l.expectTokenTTL(provider(), 1)
	})
}

func TestLegosCloudflareCannotHideARefusedDelete(t *testing.T) {
	t.Parallel()
	l, tokens := newDNSLab(t, "Knot"), tokensFor(zone)
	host := l.cloudHost()
	d := l.publisher(l.lego("cloudflare", legoSettings("cloudflare", host.url, apiSecret)))
	h.Check(t, d.Publish(t.Context(), tokens))
	host.refuseDeletes(http.StatusForbidden, 1)
	h.Fails(t, d.Delete(t.Context(), tokens), "failed to delete")
	// lego has forgotten the record's id by now.
	h.Fails(t, d.Delete(t.Context(), tokens), tokens[0].Value, "by hand")
}

// lego's rfc2136 replaces all of a name's values, and so takes one record at a time.
func TestCertificatesTakeTurnsAtASequentialProvider(t *testing.T) {
	t.Parallel()
	l := newDNSLab(t, "Knot")
	env := l.lego("rfc2136", map[string]string{
		"DNSUPDATE_NAMESERVER": l.server, "DNSUPDATE_SEQUENCE_INTERVAL": "1",
		"DNSUPDATE_TSIG_KEY": h.TSIGName, "DNSUPDATE_TSIG_SECRET": h.TSIGSecret, "DNSUPDATE_TSIG_ALGORITHM": "hmac-sha256.",
	})
	var certificates errgroup.Group
	start := time.Now()
	for range 2 {
		d := l.publisher(&publish.Lego{Name: env.Name, Env: env.Env, Program: env.Program})
		h.Equal(t, "room", d.Room(), 1)
		certificates.Go(func() error {
			tokens := tokensFor("www."+zone, "www."+zone)
			for n := range tokens {
				if err := d.Publish(t.Context(), tokens[n:n+1]); err != nil {
					return err
				}
				if values := h.TXT(t, l.server, tokens[n].Name); !slices.Equal(values, []string{tokens[n].Value}) {
					return fmt.Errorf("the CA finds %q", values)
				}
			}
			return d.Delete(t.Context(), tokens)
		})
	}
	h.Check(t, certificates.Wait())
	h.Equal(t, "it has paused three times", time.Since(start) >= 3*time.Second, true)

	l.expectTokenTTL(env, 1)
	for _, variable := range []string{"RFC2136_TTL", "DNSUPDATE_TTL"} {
		chosen := l.lego("rfc2136", env.Env)
		chosen.Env[variable] = "77"
		l.expectTokenTTL(chosen, 77)
	}
}

func TestTheHelperListsWhatAConfigurationMayName(t *testing.T) {
	t.Parallel()
	program := h.Need(t, "certloop-dns")
	var listed []string
	for line := range strings.Lines(h.Start(t, program, "list").Expect(0, "AWS_ACCESS_KEY_ID").Stdout.String()) {
		listed = append(listed, strings.Fields(line)[0])
	}
	for _, name := range listed {
		h.Equal(t, name+" is known", slices.Contains(publish.LegoProviders(), name), true)
	}
	for _, name := range publish.LegoProviders() {
		if !slices.Contains(listed, name) {
			h.Start(t, program, "help", name).Expect(0, "Credentials") // a second name
		}
	}
	h.Start(t, program, "help", "manual").Expect(2, "no provider")
	d := &publish.DNS{Provider: &publish.Lego{Name: "duckdns", Program: program, Env: map[string]string{"DUCKDNS_TOKEN": ""}}}
	h.Fails(t, d.Check(t.Context()), "DUCKDNS_TOKEN", "certloop-dns help duckdns")
}

// fakeHelper is a shell script in the place of certloop-dns.
func fakeHelper(t *testing.T, script string) *publish.Lego {
	t.Helper()
	dir := t.TempDir()
	// sh reads the script "serve" from the folder, so no program is written while another test starts one.
	h.Write(t, filepath.Join(dir, "serve"), "echo \"$*\" >>started\n"+script)
	h.Write(t, filepath.Join(dir, "key"), "from-a-file\n")
	p := &publish.Lego{Name: "fake", Dir: dir, Program: "/bin/sh", Env: map[string]string{
		"A_TOKEN": "inline/secret", "B_KEY_FILE": "key", "C_TOKENS": "one.test:first-token,two.test:second-token", "D_REGION": "north",
	}}
	t.Cleanup(func() { h.Check(t, p.Close()) })
	return p
}

const greets = `echo '{"protocol":1}'; `

func TestHelperFaultsAreNamedWithoutSecrets(t *testing.T) {
	t.Parallel()
	const leak = `$A_TOKEN inline%2Fsecret $(cat key) second-token Basic dXNlcjpwYXNz in $D_REGION`
	const cleaned = "[secret] [secret] [secret] [secret] Basic [secret] in north"
	for script, want := range map[string]string{
		`echo "` + leak + `" >&2; exit 3`:                                      "exit status 3: " + cleaned,
		greets + `read request; echo "{\"error\":\"` + leak + `\"}"; read end`: cleaned,
		greets + `read request; kill -9 $$`:                                    "signal: killed",
		greets + `read request; echo nonsense; read end`:                       "no reply",
		`echo '{"protocol":2}'; read end`:                                      "another protocol",
		`while :; do printf %01000d 0; done`:                                   "ended without a reply",
	} {
		h.Fails(t, fakeHelper(t, script).Add(t.Context(), publish.Record{}), want)
	}
}

func TestTheHelperOutlivesACallThatIsGivenUp(t *testing.T) {
	t.Parallel()
	p := fakeHelper(t, greets+`read request; : >asked; until [ -e go ]; do sleep 0.02; done; echo '{"error":"late"}'; while read request; do echo {}; done`)
	ctx, cancel := context.WithCancel(t.Context())
	var first errgroup.Group
	first.Go(func() error { return p.Add(ctx, publish.Record{}) })
	h.Eventually(t, "the request", func() error {
		_, err := os.Stat(filepath.Join(p.Dir, "asked"))
		return err
	})
	cancel()
	h.Fails(t, first.Wait(), "canceled")
	h.Write(t, filepath.Join(p.Dir, "go"), "")
	h.Check(t, p.Remove(t.Context(), publish.Record{}))
	h.Equal(t, "starts and their arguments", string(h.Read(t, filepath.Join(p.Dir, "started"))), "fake\n")
}

func TestAMissingHelperSaysHowToInstallIt(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	d := &publish.DNS{Provider: &publish.Lego{Name: "route53"}}
	h.Fails(t, d.Publish(t.Context(), tokensFor(zone)), "route53", "install the package certloop-dns")
}
