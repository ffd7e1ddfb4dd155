package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/dnschallenge/publish"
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
	for _, c := range e.Agent.Certificates {
		for _, t := range c.Deploy {
			errs := []error{findProgram(t.Reload)}
			for _, o := range t.Outputs {
				errs = append(errs, canWrite(o.Path, o.Access))
			}
			e.addDelivery(strings.TrimSpace("deploy "+c.Name+" "+t.Name), errors.Join(errs...))
		}
		if roots, ok := c.Publisher.(publish.Webroot); ok {
			for _, root := range roots {
				_, err := os.Stat(root)
				e.Add(checkup.Finding{Check: "webroot of " + c.Name, OK: true, Expected: "a writable folder", Found: root, Fix: "name the folder that the web server serves"}, cmp.Or(err, writable(root)))
			}
		}
	}
	for _, b := range e.Agent.Bundles {
		e.addDelivery("bundle "+b.Path, errors.Join(findProgram(b.Reload), canWrite(b.Path, b.Access)))
	}
}

func (e *examination) addDelivery(check string, err error) {
	e.Add(checkup.Finding{
		Check: check, OK: true, Expected: "writable paths, known owners, and a reload program that exists", Found: "all there",
		Fix: "correct those settings, install the server first, or run as root",
	}, err)
}

func canWrite(path string, access deploy.Access) error {
	owner, err := access.IDs()
	if err == nil && owner.UID >= 0 && owner.UID != os.Geteuid() && os.Geteuid() != 0 {
		err = fmt.Errorf("only root can give %s to %s", path, access.Owner)
	}
	return cmp.Or(err, writable(filepath.Dir(path)))
}

func findProgram(c hook.Command) error {
	if len(c.Args) == 0 {
		return nil
	}
	program := c.Args[0]
	if strings.Contains(program, "/") && !filepath.IsAbs(program) {
		program = filepath.Join(c.Dir, program)
	}
	_, err := exec.LookPath(program)
	return err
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
	content, _ := bounded.ReadFile(configPath, 4<<20)
	if regexp.MustCompile(`(?m)^[^#]*\b(eab_key|tsig_secret|token|password|webhook)\s*=`).Match(text.Decode(content)) {
		check(configPath)
	}
	return exposed
}
