package e2e

import (
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const keyOutput = `output = [{ content = "key", path = "out/key.pem" }]`

func TestAsPID1(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	// The orphans end at once. The command's own status must still get through.
	w.configure(certificate("web", ownNames, `reload = ["sh", "-c", "for n in 1 2 3; do (true &); done; test ! -e broken"]`))
	p := h.StartCmd(t, h.Isolated(t, "", `exec unshare --pid --fork --kill-child --mount-proc "$@"`,
		binaries.Path(t, "certloop"), "--config", w.config, "run")).AwaitOutput("deployed")
	t.Cleanup(p.Kill)
	first := h.Children(t, p.Cmd.Process.Pid)[0]
	h.Until(t, "no zombies", func() bool { return len(h.Children(t, first)) == 1 })

	h.Write(t, w.path("broken"), "")
	w.certloop("renew", "web").Expect(1, "reload: sh: exit status 1")
	h.Check(t, syscall.Kill(first, syscall.SIGHUP))
	p.AwaitOutput("reloaded the configuration")
	h.Check(t, syscall.Kill(first, syscall.SIGTERM))
	p.Expect(0)
}

func TestABundleBehindALinkWhoseReloadChangesItsMode(t *testing.T) {
	t.Parallel()
	c := newPrivateCA(t)
	list := c.issuer.CRL(x509.RevocationList{ThisUpdate: time.Now().Add(-time.Hour), NextUpdate: time.Now().Add(9 * day)})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(list) }))
	defer server.Close()
	h.Check(t, os.Symlink("target.pem", c.path("crls.pem")))
	h.Write(t, c.config, fmt.Sprintf(`state_dir = "state"
		[[crl.bundle]]
		path = "crls.pem"
		ca = "issuers/ca.pem"
		urls = %q
		reload = ["sh", "-c", "chmod 640 crls.pem; echo >> reloads"]`, server.URL))
	log := c.once(0).Output() + c.once(0).Output()
	h.Equal(t, "warnings", strings.Count(log, "has mode 0640"), 1)
	h.Equal(t, "reloads", string(h.Read(t, c.path("reloads"))), "\n")
	h.Contains(t, string(h.Read(t, c.path("target.pem"))), "X509 CRL")
	c.certloop("status").Expect(0)
}

func TestAStapleBehindALink(t *testing.T) {
	t.Parallel()
	c := newPrivateCA(t)
	c.issue("www.pem")
	c.startOpenSSL()
	h.Check(t, os.Symlink("target.ocsp", c.path("www.ocsp")))
	h.Write(t, c.config, "state_dir = \"state\"\n[[staple.certificate]]\npath = \"www.pem\"\noutput = \"www.ocsp\"\n")
	c.once(0)
	h.Equal(t, "the link", testpki.Must(os.Readlink(c.path("www.ocsp"))), "target.ocsp")
	h.Equal(t, "a staple in its target", len(h.Read(t, c.path("target.ocsp"))) > 0, true)
}

func TestFileSystemsThatLackACall(t *testing.T) {
	t.Parallel()
	for injection, refusal := range map[string]string{
		"fchmod,fchmodat:error=EPERM":      "",
		"fchmod,fchmodat:error=EOPNOTSUPP": "",
		"fsync:error=EINVAL":               "",
		"fsync:error=EIO":                  "input/output error",
		"flock:error=ENOLCK":               "local_lock=flock",
	} {
		t.Run(injection, func(t *testing.T) {
			t.Parallel()
			strace := h.Need(t, "strace")
			w := newWorld(t, lab.PebbleOptions{})
			w.configure(certificate("web", ownNames, keyOutput))
			calls, _, _ := strings.Cut(injection, ":")
			p := h.Start(t, strace, "-f", "--seccomp-bpf", "-o", os.DevNull, "-e", "trace="+calls, "-e", "inject="+injection,
				binaries.Path(t, "certloop"), "--config", w.config, "run", "--once")
			if refusal != "" {
				p.Expect(1, refusal)
				w.expectIssued(0, 0)
				return
			}
			p.Expect(0)
			h.Equal(t, "the key", string(h.Read(t, w.path("out", "key.pem"))), string(h.Read(t, w.livePath("web", "privkey.pem"))))
			h.Equal(t, "its mode", testpki.Must(os.Stat(w.path("out", "key.pem"))).Mode(), 0o600)
		})
	}
}
