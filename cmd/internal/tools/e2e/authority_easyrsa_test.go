package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

// easyRSA is a real easy-rsa CA, whose key has a passphrase, as it has by default.
type easyRSA struct {
	t   *testing.T
	dir string // pki is in it
}

const easyRSAPassphrase = "a-passphrase"

func newEasyRSA(t *testing.T, dir string) easyRSA {
	t.Helper()
	e := easyRSA{t, dir}
	h.Write(t, filepath.Join(dir, "passphrase"), easyRSAPassphrase+"\n")
	e.run("init-pki")
	e.run("build-ca")
	return e
}

func (e easyRSA) run(args ...string) {
	e.t.Helper()
	cmd := exec.Command(h.Need(e.t, "/usr/share/easy-rsa/easyrsa"), args...)
	cmd.Dir = e.dir
	cmd.Env = append(cmd.Environ(), "EASYRSA_BATCH=1", "EASYRSA_ALGO=ec", "EASYRSA_CURVE=prime256v1",
		"EASYRSA_PASSIN=file:"+filepath.Join(e.dir, "passphrase"), "EASYRSA_PASSOUT=pass:"+easyRSAPassphrase)
	h.StartCmd(e.t, cmd).Expect(0)
}

func (e easyRSA) path(name string) string { return filepath.Join(e.dir, "pki", name) }

// issue returns a file with the new certificate and its key, which stays when easy-rsa moves its own away.
func (e easyRSA) issue(kind, name string) string {
	e.t.Helper()
	e.run("build-"+kind+"-full", name, "nopass")
	both := append(h.Read(e.t, e.path("issued/"+name+".crt")), h.Read(e.t, e.path("private/"+name+".key"))...)
	return h.Write(e.t, filepath.Join(e.dir, name+".pem"), both)
}

func TestAuthorityWithEasyRSAAndOpenVPN(t *testing.T) {
	t.Parallel()
	h.Need(t, "openvpn")
	e, listen, metrics := newEasyRSA(t, h.PublicDir(t)), h.Address(t), h.Address(t)
	ca, server, abe, bob := e.path("ca.crt"), e.issue("server", "vpn"), e.issue("client", "abe"), e.issue("client", "bob")
	configure := func(settings string) *h.Node {
		return h.NewNode(t, binaries.Path(t, "certloop-server"), filepath.Join(e.dir, "server.toml"), fmt.Sprintf("database = \"ca.db\"\n[metrics]\nlisten = %q\n"+
			"[authority]\nlisten = %q\nissuer = \"pki/ca.crt\"\nkey = \"pki/private/ca.key\"\nindex = \"pki/index.txt\"\n%s", metrics, listen, settings))
	}
	configure("").Command("run").Expect(2, "the key is encrypted", "key_passphrase_file")
	configure(`key_passphrase_file = "pki/serial"`).Command("run").Expect(2, "the passphrase is wrong")
	node := configure(`key_passphrase_file = "passphrase"`).Start()
	ask := func(args ...string) *h.Process {
		return h.StartIn(t, e.dir, "openssl", append([]string{"ocsp", "-CAfile", ca, "-issuer", ca, "-url", "http://" + listen}, args...)...)
	}
	ask("-cert", bob).Expect(0, "Response verify OK", ": good")
	ask("-serial", "0xabe").Expect(0, "Response verify OK", ": unknown")
	e.run("revoke", "bob")
	ask("-cert", bob).Expect(0, ": revoked")
	eve := e.issue("client", "eve")
	ask("-cert", eve).Expect(0, ": good")

	startVPN := func() *h.Server {
		list := h.Write(t, filepath.Join(e.dir, "crl.pem"), node.Command("authority", "crl").Expect(0).Stdout.String())
		return h.OpenVPN(t, fmt.Sprintf("cert %s\nkey %[1]s\nca %s\ncrl-verify %s", server, ca, list))
	}
	expectRefused := func(client string) (log string) {
		vpn := startVPN()
		defer vpn.Stop()
		defer vpn.OpenVPNClient(t, ca, client).Stop()
		return vpn.AwaitOutput("certificate revoked").Output()
	}
	decimal := regexp.MustCompile(`serial=(\d+)`).FindStringSubmatch(expectRefused(bob))[1]
	node.Command("authority", "revoke", decimal).Expect(2, "ambiguous", "/CN=bob")
	node.Command("authority", "revoke", "abe").Expect(0, "the certificate of abe")
	expectRefused(abe)
	startVPN().OpenVPNClient(t, ca, eve).AwaitOutput("Initialization Sequence Completed")
	node.Command("doctor").Expect(0, "4 certificates, 2 revocations")

	h.Check(t, os.Rename(e.path("index.txt"), e.path("moved")))
	ask("-cert", eve).Expect(1, "internalerror")
	node.AwaitOutput("the authority needs attention")
	status, body, err := h.HTTP(http.MethodGet, "http://"+metrics+"/healthz", "")
	h.Check(t, err)
	h.Equal(t, "status of "+body, status, http.StatusServiceUnavailable)
	h.Contains(t, h.Get(t, "http://"+metrics+"/metrics"), "certloop_authority_ok 0")
	h.Check(t, os.Rename(e.path("moved"), e.path("index.txt")))
	node.AwaitOutput("the authority works again").Stop()

	h.Check(t, os.Remove(filepath.Join(e.dir, "ca.db")))
	node.Start()
	ask("-cert", bob).Expect(0, ": revoked")

	other := newEasyRSA(t, t.TempDir())
	other.issue("client", "abe")
	h.Write(t, node.Config, strings.Replace(string(h.Read(t, node.Config)), "pki/index.txt", other.path("index.txt"), 1))
	node.Command("doctor").Expect(1, "another CA's")
}
