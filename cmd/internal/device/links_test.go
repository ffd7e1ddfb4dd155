package device

import (
	"os"
	"path/filepath"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

func TestTwoOutputsMayNotMeetThroughALink(t *testing.T) {
	dir := t.TempDir()
	path := h.Write(t, filepath.Join(dir, "certloop.toml"), `state_dir = "state"
		ca = [{ directory = "https://127.0.0.1:1/dir" }]
		certificate = [
			{ name = "a", domains = "a.test", http = { webroot = "." }, output = [{ content = "key", path = "a.pem" }] },
			{ name = "b", domains = "b.test", http = { webroot = "." }, output = [{ content = "key", path = "b.pem" }] },
		]`)
	_, err := Load(path)
	h.Check(t, err)
	h.Check(t, os.Symlink("a.pem", filepath.Join(dir, "b.pem")))
	_, err = Load(path)
	h.Fails(t, err, "b.pem is written by another setting too")
}
