package e2e

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/internal/durable"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// certbotMachine is a device whose certificates the real certbot has, in an etc/letsencrypt of its own.
type certbotMachine struct {
	*world
	dir  string
	http string // where the CA validates http-01
}

func newCertbotMachine(t *testing.T) *certbotMachine {
	t.Helper()
	address := h.Address(t)
	w := newWorld(t, lab.PebbleOptions{HTTPPort: portOf(address)})
	return certbotMachineIn(w, address, fmt.Sprintf("resolver = %q", w.DNSAddr))
}

// certbotMachineIn leaves a configuration that has only what rehearsals need to stay in the lab.
func certbotMachineIn(w *world, http, resolver string) *certbotMachine {
	h.Need(w.t, "certbot")
	h.Write(w.t, w.config, fmt.Sprintf("state_dir = \"state\"\n%s\n[rehearsal]\nhttp_port = %s\n", resolver, h.Port(http)))
	return &certbotMachine{world: w, dir: w.path("etc", "letsencrypt"), http: http}
}

func needCertbotPlugin(t *testing.T, name string) {
	t.Helper()
	if !exists("/usr/lib/python3/dist-packages/certbot_" + strings.ReplaceAll(name, "-", "_")) {
		h.Missing(t, "python3-certbot-"+name+" is not installed")
	}
}

// certonly gets a certificate from the CA of ca.
func (m *certbotMachine) certonly(ca *world, name string, args ...string) {
	m.t.Helper()
	h.Start(m.t, "env", append([]string{
		"REQUESTS_CA_BUNDLE=" + ca.TrustFile, "certbot", "certonly", "-n", "--server", ca.DirectoryURL, "--agree-tos", "--register-unsafely-without-email",
		"--config-dir", m.dir, "--work-dir", m.path("work"), "--logs-dir", m.path("work"), "--cert-name", name,
	}, args...)...).Expect(0)
}

func (m *certbotMachine) standalone() []string {
	return []string{"--standalone", "--http-01-address", "127.0.0.1", "--http-01-port", h.Port(m.http), "-d", "a." + lab.Zone}
}

func (m *certbotMachine) importing(flags ...string) *h.Process {
	return m.certloop(append([]string{"import", "certbot", m.dir, "--trust", m.TrustFile}, flags...)...)
}

func (m *certbotMachine) script(path, body string) string {
	h.Check(m.t, os.Chmod(h.Write(m.t, path, "#!/bin/sh -e\n"+body+"\n"), 0o755))
	return path
}

// takeLog returns what hooks have written to the file log since the last call.
func (m *certbotMachine) takeLog() string {
	log, _ := os.ReadFile(m.path("log"))
	h.Write(m.t, m.path("log"), "")
	return string(log)
}

func (m *certbotMachine) certbotsFile(name, file string) string {
	return filepath.Join(m.dir, "live", name, file)
}

func TestImportAdoptsWithoutReissuing(t *testing.T) {
	t.Parallel()
	m := newCertbotMachine(t)
	m.certonly(m.world, "web", append(m.standalone(), "--key-type", "rsa", "--reuse-key", "--deploy-hook", "echo $RENEWED_LINEAGE, done > "+m.path("hook"))...)
	h.Write(t, m.dir+"/renewal/broken.conf", "[renewalparams]\n")
	before := snapshot(t, m.dir)
	m.certloop("import", "certbot", m.path("work")).Expect(1, "no renewal/*.conf")
	m.importing().Expect(1, "web: adopted", `skipped "renewal/broken.conf"`)
	written := string(h.Read(t, m.config))
	m.certloop("import", "certbot", m.dir).Expect(1, "web: already here")
	h.Equal(t, "the configuration", string(h.Read(t, m.config)), written)

	m.once(0)
	m.expectIssued(1, 1)
	m.certloop("status", "web").Expect(1, "broken.conf", "stale")
	adopted := m.live("web")
	h.Equal(t, "certbot's certificate", string(pki.EncodeCertificates(adopted)), before["archive/web/cert1.pem"])
	h.Equal(t, "its hook", string(h.Read(t, m.path("hook"))), m.livePath("web", "")+", done\n")
	m.certloop("renew", "web").Expect(0)
	h.Equal(t, "the same key", pki.SameKey(m.live("web").PublicKey, adopted.PublicKey), true)
	h.Equal(t, "accounts", m.ca.newAccounts(), 1)
	m.certloop("rotate-account-key").Expect(0)
	expectUnchanged(t, m.dir, before)
}

// The hooks must run for certloop just as they do for certbot renew: the same ones, in the same order, seeing the same.
func TestImportedHooksRunAsUnderCertbot(t *testing.T) {
	t.Parallel()
	m := newCertbotMachine(t)
	log := func(words string) string { return "echo " + words + " >> " + m.path("log") }
	m.certonly(m.world, "web", append(m.standalone(), "--pre-hook", log(`"pre, #1"`)+"; false", "--post-hook", log("overridden"))...)
	cli := h.Write(t, m.dir+"/cli.ini", "post-hook = "+log("post")+" # a comment\ndeploy-hook: "+log("deploy $RENEWED_LINEAGE $RENEWED_DOMAINS")+"\n")
	m.script(m.dir+"/renewal-hooks/pre/backup~", log("backup"))
	h.Write(t, m.dir+"/renewal-hooks/pre/README", "not a program")
	m.script(m.dir+"/renewal-hooks/deploy/copy", "cp $RENEWED_LINEAGE/cert.pem "+m.path("copy.pem")+"; "+log("copy"))
	m.script(m.dir+"/renewal-hooks/post/start", "cp "+m.path("copy.pem")+" "+m.path("loaded.pem")+"; "+log("start"))
	m.script(m.dir+"/renewal-hooks/pre/stop", log("stop"))
	m.takeLog()
	h.Start(t, "env", "REQUESTS_CA_BUNDLE="+m.TrustFile, "certbot", "renew", "--force-renewal", "--no-random-sleep-on-renew", "--config", cli,
		"--config-dir", m.dir, "--work-dir", m.path("work"), "--logs-dir", m.path("work")).Expect(0)
	underCertbot := m.takeLog()
	h.Equal(t, "under certbot", underCertbot, "stop\npre, #1\ncopy\ndeploy "+m.dir+"/live/web a."+lab.Zone+"\nstart\npost\n")

	key := m.certbotsFile("web", "privkey.pem")
	h.Check(t, os.Chmod(key, 0o640))
	if os.Geteuid() == 0 {
		h.Check(t, os.Chown(key, 0, 1))
	}
	_, group := durable.OwnerOf(os.Stat(key))
	m.importing("--keep-live-paths").Expect(0, "web: adopted")
	h.Equal(t, "hooks that the import has run", m.takeLog(), "")
	m.once(0)
	m.certloop("status").Expect(0)
	m.takeLog()

	m.certloop("renew", "web").Expect(0)
	h.Equal(t, "under certloop", m.takeLog(), underCertbot)
	h.Equal(t, "what the server has loaded", string(h.Read(t, m.path("loaded.pem"))), string(pki.EncodeCertificates(m.live("web"))))
	pair := testpki.Must(tls.LoadX509KeyPair(m.certbotsFile("web", "fullchain.pem"), key))
	h.Equal(t, "certbot's path has the new certificate", pair.Leaf.Equal(m.live("web")), true)
	h.Equal(t, "the key's mode", testpki.Must(os.Stat(key)).Mode(), 0o640)
	_, now := durable.OwnerOf(os.Stat(key))
	h.Equal(t, "the key's group", now, group)
}

func TestImportOfHTTPLineagesFromTwoCAs(t *testing.T) {
	t.Parallel()
	m := newCertbotMachine(t)
	other := newWorld(t, lab.PebbleOptions{HTTPPort: portOf(m.http)})
	serveFolder(t, m.http, m.path("www"))
	tokens := m.path("www", ".well-known", "acme-challenge")
	m.certonly(m.world, "manual", "--manual", "-d", "a."+lab.Zone,
		"--manual-auth-hook", fmt.Sprintf("mkdir -p %s && cd %[1]s && printf %%s $CERTBOT_VALIDATION > ./$CERTBOT_TOKEN && echo $PWD/$CERTBOT_TOKEN", tokens),
		"--manual-cleanup-hook", `rm "$CERTBOT_AUTH_OUTPUT"`)
	m.certonly(other, "site", "--webroot", "-w", m.path("www"), "-d", "b."+lab.Zone, "--no-autorenew")
	h.Write(t, m.TrustFile, append(h.Read(t, m.TrustFile), h.Read(t, other.TrustFile)...))
	h.Write(t, m.path("etc", "server.conf"), "certificate "+m.certbotsFile("site", "fullchain.pem")+";\n")

	m.importing("--keep-live-paths=false").Expect(0, "manual: adopted", "site: adopted", "not renewed by itself")
	m.certloop("status", "site").Expect(1, "server.conf")
	m.importing("--keep-live-paths").Expect(0, "site: configured anew")
	m.once(0)
	m.certloop("status").Expect(0)
	h.Contains(t, string(h.Read(t, m.config)), "auto_renew = false")
	m.certloop("renew", "manual").Expect(0)
	m.certloop("renew", "site").Expect(0)
	m.expectIssued(2, 2)
	other.expectIssued(2, 2)
	m.live("manual")
	h.Equal(t, "tokens left", len(testpki.Must(os.ReadDir(tokens))), 0)

	// A file takes the folder's place, or the manual hook would make the folder again.
	h.Check(t, os.RemoveAll(m.path("www")))
	h.Write(t, m.path("www"), "")
	m.importing().Expect(1, "site: already here", "webroot: ")
}

func TestImportOfDNSLineages(t *testing.T) {
	t.Parallel()
	needCertbotPlugin(t, "dns-rfc2136")
	h.Need(t, "nsupdate")
	own := newOwnDNS(t)
	m := certbotMachineIn(own.world, h.Address(t), fmt.Sprintf("resolver = %q\ndns_port = %s", own.resolver, h.Port(own.primary)))
	update := func(line string) string {
		return fmt.Sprintf("nsupdate -y hmac-sha256:%s:%s <<END\nserver 127.0.0.1 %s\nzone %s\nupdate %s\nsend\nEND\n", h.TSIGName, h.TSIGSecret, h.Port(own.primary), ownZone, line)
	}
	const record = `_acme-challenge.$CERTBOT_DOMAIN 0 TXT \"$CERTBOT_VALIDATION\"`
	m.certonly(m.world, "manual", "--manual", "--preferred-challenges", "dns", "-d", ownZone, "-d", "*."+ownZone,
		"--manual-auth-hook", m.script(m.path("auth"), `record="`+record+"\"\n"+update("add $record")+`echo "$record"`),
		"--manual-cleanup-hook", m.script(m.path("cleanup"), update("delete $CERTBOT_AUTH_OUTPUT")))
	credentials := h.Write(t, m.path("rfc2136.ini"), fmt.Sprintf(
		"dns_rfc2136_server = 127.0.0.1\ndns_rfc2136_port = %s\ndns_rfc2136_name = %s\ndns_rfc2136_secret = %s\ndns_rfc2136_algorithm = HMAC-SHA256\n",
		h.Port(own.primary), h.TSIGName, h.TSIGSecret))
	m.certonly(m.world, "plugin", "--dns-rfc2136", "--dns-rfc2136-credentials", credentials, "--dns-rfc2136-propagation-seconds", "0", "-d", "*.sub."+ownZone)

	said := m.importing("--keep-live-paths=false").Expect(0, "manual: adopted", "plugin: adopted").Output()
	h.Equal(t, "the secret in the output", strings.Contains(said, h.TSIGSecret), false)
	h.Equal(t, "other users' access to the configuration", testpki.Must(os.Stat(m.config)).Mode()&0o007, 0)
	m.certloop("renew", "manual").Expect(0)
	m.certloop("renew", "plugin").Expect(0)
	m.certloop("status").Expect(0)
	m.expectIssued(4, 4)
	h.Equal(t, "what is left", fmt.Sprint(h.TXT(t, own.primary, "_acme-challenge."+ownZone)), "[somebody else's]")
}

func TestImportAsksAboutTheLivePaths(t *testing.T) {
	t.Parallel()
	m := newCertbotMachine(t)
	m.certonly(m.world, "web", m.standalone()...)
	d := m.onTerminal("import certbot " + m.dir + " --trust " + m.TrustFile)
	d.answer("up to date", "")
	d.Expect(0, "web: adopted")
	m.certloop("renew", "web").Expect(0)
	h.Equal(t, "certbot's path", string(h.Read(t, m.certbotsFile("web", "cert.pem"))), string(pki.EncodeCertificates(m.live("web"))))
}
