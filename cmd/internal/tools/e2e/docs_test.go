package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/device"
	serverconfig "github.com/certloop/certloop/cmd/internal/server/service"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// found returns the first group of each match in the files, which are named from the module's root.
func found(t *testing.T, pattern string, globs ...string) (groups []string) {
	t.Helper()
	for _, glob := range globs {
		for _, file := range testpki.Must(filepath.Glob("../../../../" + glob)) {
			for _, match := range regexp.MustCompile(pattern).FindAllSubmatch(h.Read(t, file), -1) {
				if !strings.HasSuffix(file, "_test.go") {
					groups = append(groups, string(match[1]))
				}
			}
		}
	}
	h.Equal(t, "there are matches of "+pattern, len(groups) > 0, true)
	return groups
}

func mentions(t *testing.T, page string, words []string) {
	t.Helper()
	text := string(h.Read(t, "../../../../docs/"+page))
	for _, word := range words {
		if !regexp.MustCompile("[`.[]" + strings.TrimSuffix(word, "_file") + "[]` ]").MatchString(text) {
			t.Errorf("%s does not mention %s", page, word)
		}
	}
}

func TestManualNamesEveryKey(t *testing.T) {
	mentions(t, "configuration.md", found(t, `(?:\b(?:t|section|http)\.(?:Path|Bool|Int|Duration|Program|Roots|Tables?|Has)\(|\((?:t|section|http), )"([a-z_0-9]+)"`,
		"cmd/internal/config/*.go", "cmd/internal/device/*.go", "cmd/internal/server/service/*.go"))
	mentions(t, "commands.md", found(t, `json:"([a-z_0-9]+)`, "acme/agent/status.go", "staple/status.go", "staple/revocation/*.go", "staple/bundle/*.go", "cmd/internal/checkup/*.go"))
	metrics := found(t, `m\.(?:Flag|Time|Gauge|Counter)\("([a-z_]+)"`, "cmd/internal/device/daemon/*.go", "cmd/internal/server/*.go")
	mentions(t, "monitoring.md", metrics)
	for _, name := range found(t, `certloop_([a-z_]+?)(?:_timestamp_seconds|_count)?\b`, "docs/alerts.yml") {
		h.Contains(t, " api_request_seconds "+strings.Join(metrics, " ")+" ", " "+name+" ")
	}
}

func TestManualsExamplesLoad(t *testing.T) {
	examples, path := found(t, "(?s)```toml\n(.*?)```", "docs/configuration.md"), filepath.Join(t.TempDir(), "example.toml")
	_, err := device.Parse(path, []byte(examples[0]))
	h.Check(t, err)
	_, err = serverconfig.Parse(path, []byte(examples[1]))
	h.Check(t, err)
}

func TestManualsLinksLeadSomewhere(t *testing.T) {
	for dir, glob := range map[string]string{"../../../../": "README.md", "../../../../docs/": "docs/*.md"} {
		for _, target := range found(t, `\]\(([^:)#]+)[)#]`, glob) {
			if _, err := os.Stat(dir + target); err != nil {
				t.Error(err)
			}
		}
	}
}
