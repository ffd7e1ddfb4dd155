// Package draft adds sections to a device's configuration file. What the file has already stays as it is,
// comments included.
package draft

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/gofrs/flock"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/text"
)

// DefaultStateDir is the state directory of a configuration under /etc.
const DefaultStateDir = "/var/lib/certloop"

const maxFile = 4 << 20

// File is a configuration, with additions that are not saved yet.
type File struct {
	Path  string
	IsNew bool // there is no file at Path yet

	onDisk  []byte
	content string
}

// Open reads the configuration at path. If there is none, it drafts one with the given state directory, or the default.
// If there is one, it must be valid, and agree with a state directory that is given.
func Open(path, stateDir string) (*File, error) {
	onDisk, err := bounded.ReadFile(path, maxFile)
	f := &File{Path: path, IsNew: errors.Is(err, fs.ErrNotExist), onDisk: onDisk, content: string(text.Decode(onDisk))}
	if err != nil && !f.IsNew {
		return nil, err
	}
	if stateDir != "" {
		if stateDir, err = filepath.Abs(stateDir); err != nil {
			return nil, err
		}
	}
	if f.IsNew {
		if stateDir == "" {
			stateDir = defaultStateDirFor(path)
		}
		f.content = "# Keys and certificates are kept here. The live files are in live/<name>.\n" +
			"state_dir = " + config.Quote(stateDir) + "\n"
		return f, nil
	}
	c, err := f.Config()
	if err != nil {
		return nil, err
	}
	if stateDir != "" && stateDir != c.Agent.StateDir {
		return nil, config.Errorf("%s has state_dir = %q, but --state-dir asks for %q\n"+
			"  to move the state, stop certloop, move that folder and edit that line", path, c.Agent.StateDir, stateDir)
	}
	return f, nil
}

// defaultStateDirFor returns the system's folder for the system's configuration, and else a folder beside it.
func defaultStateDirFor(configPath string) string {
	abs, _ := filepath.Abs(configPath)
	if strings.HasPrefix(abs, "/etc/") {
		return DefaultStateDir
	}
	return "state"
}

// Add appends sections.
func (f *File) Add(sections ...Section) {
	if len(sections) > 0 && !strings.HasSuffix(f.content, "\n") {
		f.content += "\n"
	}
	f.content += Join(sections)
}

// Replace swaps sections that are still exactly as Add has written them, and reports whether it has found them.
func (f *File) Replace(old, fresh []Section) bool {
	before, after, found := strings.Cut(f.content, Join(old))
	// Anything else after them may belong to them, and would then belong to another table.
	nothingAdded := after == "" || strings.HasPrefix(after, "\n[[certificate]]") || strings.HasPrefix(after, "\n[[ca]]")
	if !found || !nothingAdded || Join(old) == Join(fresh) {
		return false
	}
	f.content = before + Join(fresh) + after
	return true
}

// Changed reports whether there is anything to save.
func (f *File) Changed() bool { return f.content != string(text.Decode(f.onDisk)) }

// Content is the file as Save would write it.
func (f *File) Content() []byte { return []byte(f.content) }

// WithoutLines takes the path and the line numbers out of an error of Config, for lines that will never be written.
func WithoutLines(err error, path string) error {
	if err == nil {
		return nil
	}
	position := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(path) + `:\d+: `)
	return errors.New(position.ReplaceAllString(err.Error(), ""))
}

// Config parses the file with its additions.
func (f *File) Config() (*device.Config, error) {
	return device.Parse(f.Path, f.Content())
}

// Save writes the file, unless somebody else has changed it since Open. A file that exists keeps its owner, its mode
// and any link that leads to it. With private set, other users lose their access.
func (f *File) Save(private bool) error {
	if !f.Changed() {
		return nil
	}
	mode := fs.FileMode(0o644)
	if private {
		mode = 0o600
	}
	if f.IsNew {
		if err := durable.MkdirAll(filepath.Dir(f.Path), 0o755); err != nil {
			return err
		}
		return durable.Create(f.Path, f.Content(), mode)
	}
	return f.replace(private)
}

func (f *File) replace(private bool) error {
	path, err := filepath.EvalSymlinks(f.Path)
	if err != nil {
		return err
	}
	// The folder is locked, since the file itself is about to be replaced.
	lock := flock.New(filepath.Dir(path), flock.SetFlag(os.O_RDONLY))
	defer lock.Close()
	locked, err := lock.TryLock()
	isBusy := err == nil && !locked // some network shares cannot lock a folder at all
	now, err := bounded.ReadFile(path, maxFile)
	if err != nil {
		return err
	}
	if isBusy || !bytes.Equal(now, f.onDisk) {
		return fmt.Errorf("somebody else has changed %s meanwhile: run this command again", f.Path)
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	mode := info.Mode().Perm()
	if private {
		mode &= 0o770
	}
	uid, gid := durable.OwnerOf(info, nil)
	return durable.WriteOwned(path, f.Content(), mode, &durable.Owner{UID: uid, GID: gid})
}

// SaveSecret puts a secret into a file of its own beside the configuration, which only this user can read.
// It returns the file's path. A file with another secret is never replaced.
func (f *File) SaveSecret(name string, secret []byte) (string, error) {
	dir, err := filepath.Abs(filepath.Dir(f.Path))
	if err != nil {
		return "", err
	}
	if err := durable.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	dir = filepath.Join(dir, "secrets")
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	path := filepath.Join(dir, name)
	for n := 2; ; n++ {
		err := durable.Create(path, secret, 0o600)
		if !errors.Is(err, fs.ErrExist) {
			return path, err
		}
		path = filepath.Join(dir, fmt.Sprintf("%s.%d", name, n))
	}
}
