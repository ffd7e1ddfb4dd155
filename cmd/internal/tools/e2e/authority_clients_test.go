package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// twoLevelPKI is a root and its intermediate, with one authority for both.
// Each CA has issued the certificates kept, lost and stray. The authority has not been told of stray.
type twoLevelPKI struct {
	t           *testing.T
	dir, listen string
	root        *testpki.Identity
	node        *h.Node
}

// signingModes are the settings for who signs OCSP responses.
func signingModes() map[string]string {
	return map[string]string{"the CA's key": "", "its own delegate": `delegate = "auto"`}
}

func newTwoLevelPKI(t *testing.T, signingMode string) *twoLevelPKI {
	t.Helper()
	p := &twoLevelPKI{t: t, dir: h.PublicDir(t), listen: h.Address(t), root: testpki.NewRoot("root")}
	responder := testpki.WithOCSP("http://" + p.listen)
	sub := p.root.Issue("sub", testpki.AsCA, responder)
	config := fmt.Sprintf("database = \"ca.db\"\n[authority]\nlisten = %q\n", p.listen)
	known := []string{p.save("server", p.root.Issue("server", responder))}
	for _, ca := range []*testpki.Identity{p.root, sub} {
		name := ca.Cert.Subject.CommonName
		p.save(name, ca)
		config += fmt.Sprintf("[[authority.ca]]\nname = %q\nissuer = \"%[1]s.pem\"\nkey = \"%[1]s.key\"\nunlisted = \"unknown\"\n%s\n", name, signingMode)
		for _, holder := range []string{name + "-kept", name + "-lost", name + "-stray"} {
			path := p.save(holder, ca.Issue(holder, responder), ca)
			if holder != name+"-stray" {
				known = append(known, path)
			}
		}
	}
	p.node = h.NewNode(t, binaries.Path(t, "certloop-server"), p.path("server.toml"), config)
	p.node.Command(append([]string{"authority", "import"}, known...)...).Expect(0)
	p.revoke("root-lost")
	p.revoke("sub-lost")
	return p
}

func (p *twoLevelPKI) path(name string) string { return filepath.Join(p.dir, name) }

// save writes NAME.key and NAME.pem, and returns the latter's path.
func (p *twoLevelPKI) save(name string, id *testpki.Identity, issuers ...*testpki.Identity) string {
	chain := id.CertPEM()
	for _, issuer := range issuers {
		chain = append(chain, issuer.CertPEM()...)
	}
	h.Write(p.t, p.path(name+".key"), id.KeyPEM())
	return h.Write(p.t, p.path(name+".pem"), chain)
}

func (p *twoLevelPKI) revoke(name string) {
	p.t.Helper()
	p.node.Command("authority", "revoke", name).Expect(0, "the certificate of "+name)
}

// expectOnlyKeptAdmitted then revokes the intermediate, which must lock out its clients and no others.
func (p *twoLevelPKI) expectOnlyKeptAdmitted(servers map[string]func(client string) bool) {
	p.t.Helper()
	for server, admits := range servers {
		for _, client := range []string{"root-kept", "root-lost", "root-stray", "sub-kept", "sub-lost", "sub-stray"} {
			h.Equal(p.t, server+" admits "+client, admits(client), strings.HasSuffix(client, "kept"))
		}
	}
	p.revoke("sub")
	for server, admits := range servers {
		h.Until(p.t, server+" to refuse the intermediate", func() bool { return !admits("sub-kept") })
		h.Equal(p.t, server+" still admits the root's client", admits("root-kept"), true)
	}
}

// webClient returns whether a client gets as far as being told that a page does not exist.
func (p *twoLevelPKI) webClient(server *h.Server) func(string) bool {
	return func(name string) bool {
		pair := testpki.Must(tls.LoadX509KeyPair(p.path(name+".pem"), p.path(name+".key")))
		client := http.Client{Timeout: h.Patience, Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{
			RootCAs:              p.root.Pool(),
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil },
		}}}
		resp, err := client.Get("https://" + server.Address + "/none")
		return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusNotFound
	}
}

func TestAuthorityWithApacheAndNginx(t *testing.T) {
	t.Parallel()
	h.Need(t, "apache2")
	h.Need(t, "nginx")
	for name, mode := range signingModes() {
		t.Run(name, func(t *testing.T) {
			p := newTwoLevelPKI(t, mode)
			p.node.Start()
			files := strings.NewReplacer("$PKI", p.dir).Replace
			apache := files("SSLEngine on\nSSLCertificateFile $PKI/server.pem\nSSLCertificateKeyFile $PKI/server.key\n" +
				"SSLCACertificateFile $PKI/root.pem\nSSLVerifyClient require\nSSLVerifyDepth 2\nSSLOCSPEnable on\n")
			nginx := files("ssl_certificate $PKI/server.pem; ssl_certificate_key $PKI/server.key; " +
				"ssl_client_certificate $PKI/root.pem; ssl_verify_client on; ssl_verify_depth 2; ssl_ocsp on;")
			p.expectOnlyKeptAdmitted(map[string]func(string) bool{
				"Apache":                 p.webClient(h.Apache(t, apache)),
				"Apache without a nonce": p.webClient(h.Apache(t, apache+"SSLOCSPUseRequestNonce off")),
				"nginx":                  p.webClient(h.Nginx(t, "ssl", nginx)),
			})
			p.node.Command("doctor").Expect(0, "OCSP of sub", "an unlisted serial is unknown", "a revoked one is revoked", "/crl/root lists 2", "0 of 6 checks failed")
			p.node.Stop()
			p.node.Command("doctor").Expect(1, "connection refused")
		})
	}
}

// One charon is both ends of each connection, in a network namespace that it shares with the authority.
const charonBesideAuthority = `ip link set lo up
mount -t tmpfs none /run
"$1" --config server.toml run 2>authority.log &
STRONGSWAN_CONF=strongswan.conf /usr/lib/ipsec/charon`

func TestAuthorityWithStrongSwan(t *testing.T) {
	t.Parallel()
	h.Need(t, "swanctl")
	h.Need(t, "/usr/lib/ipsec/charon")
	if !exists("/usr/lib/ipsec/plugins/libstrongswan-curl.so") {
		h.Missing(t, "strongSwan's curl plugin is not installed")
	}
	for name, mode := range signingModes() {
		t.Run(name, func(t *testing.T) {
			p := newTwoLevelPKI(t, mode)
			charon := p.startCharon()
			p.expectOnlyKeptAdmitted(map[string]func(string) bool{"strongSwan": func(client string) bool {
				p.swanctl("--flush-certs").Expect(0) // it keeps a response for as long as that is valid
				admitted := p.swanctl("--initiate", "--ike", client).Wait() == 0
				p.swanctl("--terminate", "--ike", client).Wait()
				return admitted
			}})
			charon.AwaitOutput("ocsp response is valid").AwaitOutput("certificate was revoked")
		})
	}
}

func (p *twoLevelPKI) swanctl(args ...string) *h.Process {
	cmd := exec.Command(h.Need(p.t, "swanctl"), append(args, "--uri", "unix://"+p.path("vici"))...)
	cmd.Env = append(cmd.Environ(), "SWANCTL_DIR="+p.path("swanctl"))
	return h.StartCmd(p.t, cmd)
}

func (p *twoLevelPKI) startCharon() *h.Process {
	t := p.t
	h.Write(t, p.path("strongswan.conf"), fmt.Sprintf(`charon {
  load = random nonce openssl pem pkcs1 pkcs8 x509 revocation constraints pubkey hmac kdf curl kernel-netlink socket-default vici
  filelog { stderr { default = 1 } }
  plugins { vici { socket = unix://%s } }
}
`, p.path("vici")))
	connections := "gateway {\n local {\n certs = server.pem\n id = server\n }\n remote {\n revocation = strict\n }\n}\n"
	for _, ca := range []string{"root", "sub"} {
		h.Write(t, p.path("swanctl/x509ca/"+ca+".pem"), h.Read(t, p.path(ca+".pem")))
		for _, client := range []string{ca + "-kept", ca + "-lost", ca + "-stray"} {
			p.giveToCharon(client)
			connections += fmt.Sprintf("%s {\n version = 2\n mobike = no\n remote_addrs = 127.0.0.2\n local_addrs = 127.0.0.1\n"+
				" local {\n certs = %[1]s.pem\n id = %[1]s\n }\n remote {\n id = server\n }\n}\n", client)
		}
	}
	p.giveToCharon("server")
	h.Write(t, p.path("swanctl/swanctl.conf"), "connections {\n"+connections+"}\n")

	cmd := h.Isolated(t, "n", charonBesideAuthority, binaries.Path(t, "certloop-server"))
	cmd.Dir = p.dir
	charon := h.StartCmd(t, cmd)
	t.Cleanup(charon.Kill)
	charon.Await("charon and the authority", func() error {
		log, _ := os.ReadFile(p.path("authority.log"))
		if !strings.Contains(string(log), "msg=running") || p.swanctl("--stats").Wait() != 0 {
			return fmt.Errorf("not both are running: %s", log)
		}
		return nil
	})
	p.swanctl("--load-all", "--noprompt").Expect(0, "successfully loaded 7 connections")
	return charon
}

func (p *twoLevelPKI) giveToCharon(name string) {
	leaf := testpki.Must(pki.Load(p.path(name+".pem"), pki.ReadCertificates))[0]
	h.Write(p.t, p.path("swanctl/x509/"+name+".pem"), pki.EncodeCertificates(leaf))
	h.Write(p.t, p.path("swanctl/private/"+name+".key"), h.Read(p.t, p.path(name+".key")))
}
