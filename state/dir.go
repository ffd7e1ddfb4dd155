// Package state keeps a device's state directory: its lock, its enrolment, its ACME accounts, the order
// in flight and the generations of each certificate. docs/state.md describes the layout.
//
// Every write is atomic and durable once it returns nil. A file that is absent reads as a zero value;
// one that is empty or unreadable is a *DamagedError and is left as it is.
package state

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/gofrs/flock"

	"github.com/certloop/certloop/internal/durable"
)

const (
	format       = 1
	formatPrefix = "certloop state "

	publicFile  = 0o644
	privateFile = 0o600
	publicDir   = 0o755
	privateDir  = 0o700
)

// ErrLocked means that another process has the directory open for writing.
var ErrLocked = errors.New("another certloop process is using the state directory")

// Dir is a state directory. It is safe for concurrent use as long as each certificate and each account
// has one writer at a time.
type Dir struct {
	root string
	lock *flock.Flock // nil when opened by Inspect

	spellings *sync.Map // of the certificates' names, by their lower case
}

// Open creates the directory if need be and locks it until Close or the end of the process.
func Open(path string) (*Dir, error) {
	d, err := Inspect(path)
	if err != nil {
		return nil, err
	}
	if err := durable.MkdirAll(d.root, publicDir); err != nil {
		return nil, fmt.Errorf("create the state directory: %w", err)
	}
	d.lock = flock.New(d.path("lock"), flock.SetPermissions(privateFile))
	if locked, err := d.lock.TryLock(); err != nil {
		return nil, lockError(d.root, err)
	} else if !locked {
		return nil, fmt.Errorf("%w: %s is locked", ErrLocked, d.lock.Path())
	}
	if err := d.prepare(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// Inspect opens the directory for reading, beside any process that has it locked. It need not exist.
func Inspect(path string) (*Dir, error) {
	root, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	d := &Dir{root: root, spellings: new(sync.Map)}
	if _, err := d.checkFormat(); err != nil {
		return nil, err
	}
	return d, nil
}

// Close releases the lock.
func (d *Dir) Close() error {
	if d.lock == nil {
		return nil
	}
	if d.lock.Locked() {
		d.handBack()
	}
	return d.lock.Close()
}

// handBack gives what root has written to the user who owns the directory, whose next run could not read it.
func (d *Dir) handBack() {
	root, err := os.OpenRoot(d.root)
	if err != nil {
		return
	}
	defer root.Close()
	uid, gid := durable.OwnerOf(root.Lstat("format"))
	if os.Geteuid() != 0 || uid <= 0 {
		return
	}
	// What fails here shows in that run's error, with the file's name.
	_ = fs.WalkDir(root.FS(), ".", func(path string, _ fs.DirEntry, _ error) error {
		if owner, _ := durable.OwnerOf(root.Lstat(path)); owner == 0 && path != "." {
			_ = root.Lchown(path, uid, gid)
		}
		return nil
	})
}

// Staples is the folder for the staples of certificates that are not the agent's own.
func (d *Dir) Staples() string { return d.path("staples") }

// StaplesPending reports whether the command for changed staples still has to succeed.
func (d *Dir) StaplesPending() bool {
	_, err := os.Lstat(d.path("staples-pending"))
	return err == nil
}

// SetStaplesPending records that.
func (d *Dir) SetStaplesPending(pending bool) error {
	if pending {
		return d.write(d.path("staples-pending"), nil, publicFile)
	}
	return d.remove(d.path("staples-pending"))
}

// Cache is a folder for what can be fetched again.
func (d *Dir) Cache(name string) string { return d.path("cache", name) }

// ControlSocket is where the running agent takes commands. Only its own user can reach it.
func (d *Dir) ControlSocket() string { return d.path("run", "control") }

func (d *Dir) path(parts ...string) string {
	return filepath.Join(d.root, filepath.Join(parts...))
}

func (d *Dir) prepare() error {
	found, err := d.checkFormat()
	if err != nil {
		return err
	}
	if !found {
		if err := d.write(d.path("format"), fmt.Appendf(nil, "%s%d\n", formatPrefix, format), publicFile); err != nil {
			return err
		}
	}
	durable.RemoveLeftovers(d.root)
	for name, mode := range map[string]fs.FileMode{
		"accounts": privateDir, "run": privateDir, "certificates": publicDir, "live": publicDir,
	} {
		if err := durable.MkdirAll(d.path(name), mode); err != nil {
			return err
		}
	}
	return nil
}

func (d *Dir) checkFormat() (found bool, err error) {
	// Looked at first: the format file is written before the folders, also by a process that starts now.
	_, noAccounts := os.Lstat(d.path("accounts"))
	_, noLive := os.Lstat(d.path("live"))
	path := d.path("format")
	data, err := read(path, restoreHint)
	if err != nil {
		return false, err
	}
	if data == nil {
		if noAccounts == nil || noLive == nil {
			return false, &DamagedError{path, "it is missing, but the folder holds accounts or certificates",
				"if this is another program's folder, choose another state_dir; else restore the file from a backup"}
		}
		return false, nil
	}
	number, ok := strings.CutPrefix(strings.TrimSpace(string(data)), formatPrefix)
	version, err := strconv.Atoi(number)
	if !ok || err != nil || version < 1 {
		return false, &DamagedError{path, "it does not name a format", restoreHint}
	}
	if version > format {
		return false, fmt.Errorf("%s has format %d, and this certloop reads up to format %d: use a newer certloop", d.root, version, format)
	}
	return true, nil
}
