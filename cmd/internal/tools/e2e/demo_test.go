package e2e

import (
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

func TestDemo(t *testing.T) {
	t.Parallel()
	demo, dir := binaries.Path(t, "certloop-demo"), filepath.Join(t.TempDir(), "demo")
	h.Start(t, demo, "--dir", dir).Expect(0, "step 16", "staple verified", "is revoked", "with a new key", dir)

	kept := h.Start(t, demo, "--dir", dir, "--keep").AwaitOutput("openssl ocsp")
	page := regexp.MustCompile(`Open (\S+) and log in with (\S+)`).FindStringSubmatch(kept.Output())
	for id, state := range map[string]string{"kitchen": "ok", "printer": "failing", "nas": "unknown", "kiosk": "disabled"} {
		h.Contains(t, askAdmin(t, http.DefaultClient, "GET", page[1]+"/v1/installations?state="+state, page[2]), `"id":"`+id+`"`)
	}
	commands := regexp.MustCompile(`(\S+) (--config .*)`).FindAllStringSubmatch(kept.Output(), -1)
	h.Equal(t, "commands", len(commands), 4)
	for _, c := range commands {
		p := h.Start(t, c[1], strings.Fields(c[2])...)
		if strings.HasSuffix(c[2], " run") {
			p.AwaitOutput("renewal window").Signal(syscall.SIGTERM)
		}
		p.Expect(0)
	}
	kept.Signal(syscall.SIGINT)
	kept.Expect(0)

	foreign := h.Write(t, filepath.Join(t.TempDir(), "certloop.toml"), "mine")
	h.Start(t, demo, "--dir", filepath.Dir(foreign)).Expect(1, "choose another --dir")
	h.Equal(t, "somebody's own file", string(h.Read(t, foreign)), "mine")
}
