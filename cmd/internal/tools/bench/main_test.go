package bench

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

const cfsslVersion = "v1.6.5"

// What the benchmarks of one run share.
var (
	document = flag.String("write", "", "put the table into this Markdown `file`")
	binaries = h.Binaries{Flags: []string{"-trimpath", "-ldflags=-s -w"}}
	results  table
	tools    = sync.OnceValues(buildTools)
)

func TestMain(m *testing.M) {
	flag.Parse()
	err := os.Setenv("CGO_ENABLED", "0") // as in a release
	status := m.Run()
	binaries.Remove()
	if len(results) > 0 {
		text := results.markdown()
		fmt.Print("\n", text, "\n")
		if *document != "" && status == 0 && err == nil {
			err = replaceTable(*document, text)
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

// buildTools builds the worker and the peers that are written in Go, into the user's cache.
func buildTools() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "certloop", "bench-cfssl-"+cfsslVersion)
	builds := [][]string{{"install", "./worker"}, {"install", "-C", "peers", "./..."}}
	if _, err := os.Stat(filepath.Join(dir, "cfssl")); err != nil {
		builds = append(builds, []string{"install", "github.com/cloudflare/cfssl/cmd/cfssl@" + cfsslVersion})
	}
	for _, args := range builds {
		cmd := exec.Command("go", args...)
		cmd.Env = append(cmd.Environ(), "GOBIN="+dir)
		if output, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%s: %w\n%s", cmd, err, output)
		}
	}
	return dir, nil
}

// tool returns the path of worker, lego, certmagic or cfssl.
func tool(b *testing.B, name string) string {
	b.Helper()
	dir, err := tools()
	h.Check(b, err)
	return filepath.Join(dir, name)
}
