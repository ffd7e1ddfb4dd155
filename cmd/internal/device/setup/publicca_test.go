package setup

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/device"
	h "github.com/certloop/certloop/internal/harness"
)

func TestEveryPublicCAByName(t *testing.T) {
	manual := string(h.Read(t, "../../../../docs/cas.md"))
	for _, public := range device.PublicCAs() {
		h.Contains(t, manual, "`"+public.Name+"`")
		path := filepath.Join(t.TempDir(), "certloop.toml")
		f := Flags{CA: strings.ToUpper(public.Name), AcceptTerms: true, Domains: list("192.0.2.7 [2001:DB8:0::7]"), HTTPListen: ":80"}
		if public.EABAdvice != "" {
			_, err := apply(path, f)
			h.Fails(t, err, "--eab-key-id", public.EABAdvice)
			_, err = os.Stat(path)
			h.Fails(t, err, "no such file")
			f.EABKeyID, f.EABKeyFile = "id", secret(t, 0o600)
		}
		plan, err := apply(path, f)
		h.Check(t, err)
		ca := plan.Config.Agent.CAs[0]
		h.Equal(t, "directory", ca.Directory, public.Directory)
		h.Equal(t, "an EAB key", string(ca.EABKey) == "secret", public.EABAdvice != "")
		h.Equal(t, "domains", strings.Join(plan.Config.Agent.Certificates[0].Domains, " "), "192.0.2.7 2001:db8::7")
	}
}
