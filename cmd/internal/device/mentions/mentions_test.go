package mentions

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

func TestOf(t *testing.T) {
	root := t.TempDir()
	output, live := filepath.Join(root, "www.conf"), "/state/live/www"
	for name, content := range map[string]string{
		"include":  `include "` + output + `";`,
		"below":    "# a comment\ncert = " + live + "/cert.pem",
		"comment":  "  # " + output,
		"longer":   live + "2/cert.pem " + output + ".old",
		"site.bak": output,
		"www.conf": live,
		"own.toml": output,
	} {
		h.Write(t, filepath.Join(root, name), content)
	}
	h.Check(t, os.Symlink("www.conf", filepath.Join(root, "link")))
	found := strings.Join(Of(root, []string{output, live}, filepath.Join(root, "own.toml")), " ")
	h.Equal(t, "the places", strings.ReplaceAll(found, root+"/", ""), "below include link")
}
