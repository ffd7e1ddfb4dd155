package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
)

// The guide for containers needs an engine, so it is not followed from top to bottom. These tests hold what it claims.
const containersGuide = sourceTree + "/docs/guide-containers.md"

func TestGuideForContainersHasValidConfigurations(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	examples := 0
	for _, b := range readBlocks(string(h.Read(t, containersGuide))) {
		if b.language == "toml" {
			w.configure(certificate("web", ownNames, b.text))
			_, err := device.Load(w.config)
			h.Check(t, err)
			examples++
		}
	}
	h.Equal(t, "there are examples", examples > 0, true)
}

// An engine's mounts are bind mounts in a namespace of the container's own.
func TestGuideForContainersKnowsWhichMountsSeeARenewal(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames, `output = [{ content = "leaf", path = "out/cert.pem" }]`))
	w.once(0)
	const mounts = `cd "$1"; mkdir -p reader/outputs reader/name reader/live reader/state; touch reader/output reader/file
		mount --bind out reader/outputs
		mount --bind out/cert.pem reader/output
		mount --bind state/live/web reader/name
		mount --bind state/live/web/cert.pem reader/file
		mount --bind state/live reader/live
		mount --bind state reader/state
		echo mounted; exec sleep 600`
	reader := h.StartCmd(t, h.Isolated(t, "", mounts, w.Dir)).AwaitOutput("mounted")
	t.Cleanup(reader.Kill)
	sees := func(path string) string {
		content, _ := os.ReadFile(filepath.Join(fmt.Sprintf("/proc/%d/root", reader.Cmd.Process.Pid), w.path("reader", path)))
		return string(content)
	}

	old := string(pki.EncodeCertificates(w.live("web")))
	w.certloop("renew", "web").Expect(0)
	renewed := string(pki.EncodeCertificates(w.live("web")))
	h.Equal(t, "the certificate is the old one", renewed == old, false)
	for path, want := range map[string]string{
		"outputs/cert.pem":        renewed,
		"output":                  old,
		"name/cert.pem":           old,
		"file":                    old,
		"live/web/cert.pem":       "",
		"state/live/web/cert.pem": renewed,
	} {
		h.Equal(t, "what the reader has at "+path, sees(path), want)
	}
}
