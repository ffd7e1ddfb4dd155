package certbot

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/device/draft"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// These tests write certbot's files by hand, to reach every setting quickly. The end-to-end tests run the real certbot.

const (
	publicCA   = "https://ca.test/dir"
	standalone = "authenticator = standalone\n"
)

// machine is a file system with an etc/letsencrypt.
type machine struct {
	t    *testing.T
	root string
}

func newMachine(t *testing.T) machine { return machine{t, t.TempDir()} }

func (m machine) path(path string) string { return filepath.Join(m.root, path) }

// write puts the machine's root in place of ROOT.
func (m machine) write(path, content string) string {
	return h.Write(m.t, m.path(path), strings.ReplaceAll(content, "ROOT", m.root))
}

func (m machine) addLineage(name, server, params string, domains ...string) {
	root := testpki.NewRoot("root")
	if len(domains) == 0 {
		domains = []string{"a.test"}
	}
	leaf := root.Issue(domains[0], func(c *x509.Certificate) { c.DNSNames, c.IPAddresses = domains, nil })
	live := "etc/letsencrypt/live/" + name
	h.Check(m.t, os.Chmod(m.write(live+"/privkey.pem", string(leaf.KeyPEM())), 0o600))
	m.write(live+"/fullchain.pem", string(leaf.CertPEM())+string(root.CertPEM()))
	m.write("etc/letsencrypt/renewal/"+name+".conf", "version = 2.1.0\n[renewalparams]\nserver = "+server+"\n"+params+"\n")
}

func (m machine) configPath() string { return m.path("etc/certloop/certloop.toml") }

func (m machine) config() string { return string(h.Read(m.t, m.configPath())) }

func (m machine) doImport(livePaths LivePaths) *Result {
	m.t.Helper()
	folder, err := Read(m.path("etc/letsencrypt"))
	h.Check(m.t, err)
	folder.FindReaders(m.configPath())
	result, err := folder.Import(testpki.Must(draft.Open(m.configPath(), "")), Choices{LivePaths: livePaths})
	h.Check(m.t, err)
	return result
}

func undecided(r *Result) (all string) {
	for _, c := range r.Config.Agent.Certificates {
		all += strings.Join(c.Undecided, "\n")
	}
	return all
}

func TestEachSettingIsCarriedOverOrLeftToDecide(t *testing.T) {
	type files map[string]string
	const cli, cron = "etc/letsencrypt/cli.ini", "etc/cron.d/renew"
	for name, c := range map[string]struct {
		params  string
		domains []string
		files   files
		carried string // in the configuration
		left    string // under undecided; empty means that nothing is
	}{
		"irrelevant":         {params: standalone + "user_agent = x\nwork_dir = /w\ndns_ovh_credentials = /x\ninstaller = None", files: files{cli: "quiet\nemail = a@b.test\nmax-log-backups = 0\ndry-run = False"}},
		"address":            {params: standalone + "http01_address = ::1\nhttp01_port = 8080", carried: `listen = "[::1]:8080"`},
		"port in cli.ini":    {params: standalone + "http01_port = 8080", files: files{cli: "http-01-port 81"}, carried: `listen = ":81"`},
		"plugin in cli.ini":  {params: standalone, files: files{cli: "webroot = true\nwebroot-path = /srv/www"}, carried: `webroot = ["/srv/www"]`},
		"root's cli.ini":     {params: standalone, files: files{"root/.config/letsencrypt/cli.ini": "no-autorenew"}, carried: "auto_renew = false"},
		"unused webroot":     {params: "authenticator = webroot\nwebroot_path = /gone, /srv/www,\n[[webroot_map]]\na.test = /srv/a\nold.test = /old", domains: []string{"a.test", "b.test"}, carried: `webroot = ["/srv/a", "/srv/www"]`},
		"webroot map":        {params: "authenticator = webroot", files: files{cli: `webroot-map = {"a.test, b.test": "/srv/www"}`}, carried: `webroot = ["/srv/www"]`},
		"manual, mixed":      {params: "authenticator = manual\nmanual_auth_hook = true", domains: []string{"a.test", "*.a.test"}, carried: "[certificate.challenge.dns]"},
		"long hook":          {params: standalone + "post_hook = '''echo \"a\"\necho 'b' # c'''", carried: `"echo \"a\"\necho 'b' # c"`},
		"quoted hook":        {params: standalone + `renew_hook = "echo a, b" # a comment`, carried: `"echo a, b"`},
		"no folders":         {params: standalone + "pre_hook = true", files: files{cli: "no-directory-hooks", "etc/letsencrypt/renewal-hooks/pre/x": "#!/bin/sh"}, carried: `"-c", "true; true"]`},
		"hook in its folder": {params: standalone + "post_hook = ROOT/etc/letsencrypt/renewal-hooks/post/x", files: files{"etc/letsencrypt/renewal-hooks/post/x": "#!/bin/sh"}, carried: "post/x\",\n]"},
		"two hooks":          {params: standalone + "renew_hook = true", files: files{"etc/letsencrypt/renewal-hooks/deploy/x": "#!/bin/sh"}, carried: "deploy/x"},
		"new key type":       {params: standalone, files: files{cli: "key-type = rsa\nrsa-key-size = 4096"}, carried: `key_type = "rsa-4096"`},
		"size of no use":     {params: standalone + "rsa_key_size = 4096", carried: `key_type = "ecdsa-p256"`},
		"curve":              {params: standalone + "elliptic_curve = secp384r1", carried: `key_type = "ecdsa-p384"`},
		"profile":            {params: standalone + "preferred_profile = tlsserver\npreferred_chain = Root X1", carried: "profile = \"tlsserver\"\npreferred_chain = \"Root X1\""},
		"nginx installer":    {params: standalone + "installer = nginx\nnginx_server_root = /opt/conf", carried: `["nginx", "-c", "/opt/conf/nginx.conf", "-s", "reload"]`},
		"apache installer":   {params: standalone + "installer = apache", files: files{"run/systemd/system/x": "", "etc/httpd/x": ""}, carried: `"try-reload-or-restart", "httpd"]`},
		"plain cron job":     {params: standalone, files: files{cron: "0 1 * * * root sleep 9 && /usr/bin/certbot -q renew >/dev/null 2>&1\n# 0 2 * * * root certbot renew --pre-hook x"}},

		"nginx":            {params: "authenticator = nginx", left: "location ^~"},
		"by hand":          {params: "authenticator = manual", domains: []string{"*.a.test"}, left: "by hand"},
		"unknown plugin":   {params: "authenticator = pigeon\npigeon_loft = SECRET", left: `"pigeon"`},
		"lost credentials": {params: "authenticator = dns-cloudflare\ndns_cloudflare_credentials = /gone.ini", left: "/gone.ini"},
		"other installer":  {params: standalone + "installer = s3", left: `"s3"`},
		"unknown setting":  {params: standalone + "novelty = SECRET", left: "novelty in renewal/web.conf"},
		"unknown flag":     {params: standalone, files: files{cli: "force-renewal = True"}, left: "force-renewal in cli.ini"},
		"subset":           {params: standalone + "allow_subset_of_names = True", left: "allow_subset_of_names"},
		"lead time":        {params: standalone + "renew_before_expiry = 60 days", left: "60 days"},
		"another CA":       {params: standalone, files: files{cli: "staging = true"}, left: "acme-staging"},
		"unchecked CA":     {params: standalone, files: files{cli: "no-verify-ssl = true"}, left: "set trust"},
		"must-staple":      {params: standalone, files: files{cli: "must-staple = true"}, left: "must_staple = true"},
		"lacking curve":    {params: standalone + "elliptic_curve = secp521r1", carried: "auto_renew = false", left: "ecdsa-p521"},
		"missing hook":     {params: standalone + "post_hook = /gone", files: files{"etc/letsencrypt/renewal-hooks/post/x": "#!/bin/sh"}, left: "/gone"},
		"auto-hsts":        {params: standalone + "installer = apache", files: files{"etc/letsencrypt/.pluginstorage.json": `{"apache":{"autohsts":{"id":{}}}}`}, left: "HSTS"},
		"hook in cron":     {params: standalone, files: files{cron: `0 1 * * * root certbot renew --post-hook "service nginx reload"`}, left: cron + ":1"},
		"reload in cron":   {params: standalone, files: files{"var/spool/cron/crontabs/root": "\n0 1 * * * certbot renew -q && nginx -s reload"}, left: "root:2"},
		"script in cron":   {params: standalone, files: files{cron: "0 1 * * * root ROOT/renew.sh", "renew.sh": "#!/bin/sh\ncertbot renew\nnginx -s reload"}, left: cron + ":1"},
		"unit's drop-in":   {params: standalone, files: files{"etc/systemd/system/certbot.service.d/x.conf": "[Service]\nExecStartPost=/bin/systemctl reload nginx"}, left: "x.conf:2"},
		"Fedora's hooks":   {params: standalone, files: files{"etc/sysconfig/certbot": "PRE_HOOK=\"\"\nPOST_HOOK=\"--post-hook x\""}, left: "certbot:2"},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t)
			m.addLineage("web", publicCA, c.params, c.domains...)
			for path, content := range c.files {
				h.Check(t, os.Chmod(m.write(path, content+"\n"), 0o755))
			}
			result := m.doImport(KeepLivePaths)
			h.Check(t, errors.Join(result.Refused...))
			h.Contains(t, m.config(), c.carried)
			h.Contains(t, undecided(result), c.left)
			h.Equal(t, "a decision is needed for "+undecided(result), result.NeedsDecisions, c.left != "")
			h.Equal(t, "a secret in the configuration", strings.Contains(m.config(), "SECRET"), false)
		})
	}
}

func TestEachCertificateStaysWithItsCA(t *testing.T) {
	const staging, private = "https://staging.ca.test/dir", "https://private.test/dir"
	m := newMachine(t)
	servers := []string{staging, staging, staging, private, publicCA, publicCA}
	for n, server := range servers {
		m.addLineage(fmt.Sprint("c", n), server, standalone)
	}
	m.doImport(KeepLivePaths)
	have := testpki.Must(testpki.Must(draft.Open(m.configPath(), "")).Outline())
	h.Equal(t, "the CAs of a new certificate", fmt.Sprint(have.DefaultCAs()), "["+publicCA+"]")
	for n, server := range servers {
		h.Equal(t, "its CAs", fmt.Sprint(have.Certificates[n].CAs), "["+server+"]")
	}
}

func TestReadersOfStalePathsAreFound(t *testing.T) {
	const live = "ROOT/etc/letsencrypt/live"
	for content, isReader := range map[string]bool{
		"ssl_cert = <" + live + "/web/fullchain.pem":      true,
		"dir=" + live + "/web":                            true,
		"cat " + live + "/$name/privkey.pem":              true,
		"for d in " + live + "/*":                         true,
		"ROOT/etc/letsencrypt/archive/web/cert1.pem":      true,
		"- ROOT/etc/letsencrypt:/certs:ro":                true,
		"  # " + live + "/web/fullchain.pem":              false,
		live + "/web-0001/fullchain.pem":                  false,
		"include ROOT/etc/letsencrypt/options-nginx.conf": false,
	} {
		m := newMachine(t)
		m.addLineage("web", publicCA, standalone)
		m.write("etc/server/conf", content+"\n")
		h.Equal(t, content, m.doImport(LeaveLivePaths).NeedsDecisions, isReader)
	}
	m := newMachine(t)
	m.addLineage("web", publicCA, standalone+"renew_hook = cp "+live+"/web/cert.pem /tmp")
	h.Check(t, os.Symlink("letsencrypt/live/web/cert.pem", m.path("etc/link.pem")))
	h.Contains(t, undecided(m.doImport(LeaveLivePaths)), "etc/link.pem", "renew_hook")
}

func TestAChoiceIsRevisedOnlyWhileUnedited(t *testing.T) {
	m := newMachine(t)
	m.addLineage("a", publicCA, standalone)
	m.addLineage("b", publicCA, standalone)
	h.Contains(t, undecided(m.doImport(LivePathsUndecided)), "will go stale")
	h.Equal(t, "undecided after a choice", undecided(m.doImport(LeaveLivePaths)), "")
	h.Write(t, m.configPath(), m.config()+"# mine\n")
	result := m.doImport(KeepLivePaths)
	h.Fails(t, errors.Join(result.Refused...), `"b": --keep-live-paths was not applied`)
	h.Equal(t, "outputs of a", len(result.Config.Agent.Certificates[0].Deploy[0].Outputs), 4)
	h.Contains(t, m.config(), "# mine")
}

func TestOddLineagesAreStillTaken(t *testing.T) {
	m := newMachine(t)
	m.addLineage("*.a.test", "", standalone)
	m.addLineage("Web", publicCA, standalone)
	m.addLineage("web", publicCA, standalone)
	m.addLineage("wrong-key", publicCA, standalone)
	m.write("etc/letsencrypt/live/wrong-key/privkey.pem", string(testpki.NewRoot("other").KeyPEM()))
	m.addLineage("taken", publicCA, standalone)
	m.addLineage("unusable", publicCA, standalone+"http01_port = eighty")
	m.write("etc/certloop/certloop.toml", "state_dir = \"state\"\n[[ca]]\ndirectory = \""+publicCA+"\"\n"+
		"[[certificate]]\nname = \"taken\"\ndomains = [\"other.test\"]\nhttp.listen = \":80\"\n")
	result := m.doImport(KeepLivePaths)
	var did string
	for _, o := range result.Outcomes {
		did += o.Name + ": " + o.Did + "\n"
	}
	h.Contains(t, did, "_.a.test: adopted", "Web: adopted", "web-2: adopted", "wrong-key: configured")
	h.Fails(t, errors.Join(result.Refused...), "another certificate of that name", "eighty")
	h.Contains(t, undecided(result), `"taken"`, `"unusable"`)
}

func TestASharedKeyStaysSharedAndNoMore(t *testing.T) {
	h.NeedRoot(t)
	m := newMachine(t)
	for name, group := range map[string]int{"shared": 1, "early": 0} {
		m.addLineage(name, publicCA, standalone)
		key := m.path("etc/letsencrypt/live/" + name + "/privkey.pem")
		h.Check(t, errors.Join(os.Chown(key, 0, group), os.Chmod(key, 0o644)))
	}
	h.Check(t, os.Chmod(m.path("etc/letsencrypt/live"), 0o750))
	certificates := m.doImport(LeaveLivePaths).Config.Agent.Certificates
	h.Equal(t, "copies of a key that only its folder kept private", len(certificates[0].Deploy), 0)
	shared := certificates[1].Deploy[0].Outputs[0]
	h.Equal(t, "the mode", shared.Mode, 0o640)
	h.Equal(t, "the group", testpki.Must(shared.IDs()).GID, 1)
}
