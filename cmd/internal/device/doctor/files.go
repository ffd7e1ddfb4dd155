package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
)

// writable fails unless this user can create files in dir, or create dir.
func writable(dir string) error {
	const writeAndSearch = 3
	for {
		err := syscall.Access(dir, writeAndSearch)
		if err == nil {
			return nil
		}
		if !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			return fmt.Errorf("%s: %w", dir, err)
		}
		dir = filepath.Dir(dir)
	}
}

func (e *examination) checkFiles(configPath string) {
	e.Add(checkup.Finding{Check: "state directory", OK: true, Expected: "writable", Found: e.Agent.StateDir, Fix: "run as the user that owns it, or choose another state_dir"}, writable(e.Agent.StateDir))
	exposed := e.exposedSecrets(configPath)
	e.Add(checkup.Finding{
		Check: "permissions", OK: len(exposed) == 0, Expected: "no key or secret that all users can read",
		Found: checkup.List(exposed) + " can be read by all", Fix: "chmod o-rwx " + strings.Join(exposed, " "),
	}, nil)
	for _, b := range e.Agent.Bundles {
		e.Add(checkup.Finding{
			Check: "bundle " + b.Path, OK: true, Expected: "a writable path, known owners, and a reload program that exists", Found: "all there",
			Fix: "correct those settings, install the server first, or run as root",
		}, errors.Join(b.Reload.Check(), b.CheckFile()))
	}
	for _, check := range e.NotifyChecks() {
		e.AddCheck("", check)
	}
}

// exposedSecrets leaves out an enrolment code, which is used up or meant for a whole fleet.
func (e *examination) exposedSecrets(configPath string) (exposed []string) {
	check := func(path string) {
		if info, err := os.Stat(path); err == nil && info.Mode()&0o004 != 0 {
			exposed = append(exposed, path)
		}
	}
	for _, pattern := range []string{"installation.json", "accounts/*/*.pem", "certificates/*/next-key.pem", "certificates/*/generations/*/privkey.pem"} {
		matches, _ := fs.Glob(os.DirFS(e.Agent.StateDir), pattern)
		for _, match := range matches {
			check(filepath.Join(e.Agent.StateDir, match))
		}
	}
	for _, path := range e.SecretFiles {
		check(path)
	}
	content, _ := bounded.ReadFile(configPath, 4<<20)
	if regexp.MustCompile(`(?m)^[^#]*\b(eab_key|tsig_secret|token|password|webhook|env)\s*=|^\s*\[[a-z.]+\.env\]`).Match(text.Decode(content)) {
		check(configPath)
	}
	return exposed
}
