package state

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/gofrs/flock"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
)

// CheckSwitch returns the error that staging a generation and making it live would meet.
// It does both with stand-ins and deletes those, so it also works on a Dir from Inspect, and on one that does not exist yet.
func (c *Certificate) CheckSwitch() error {
	if info, err := os.Lstat(c.LivePath()); err == nil && info.IsDir() {
		return &DamagedError{c.LivePath(), "it is not a symbolic link", "move it away; copy state directories with cp -a, which keeps links"}
	}
	trials := []struct {
		dir string
		try func(standIn string) error
	}{
		{c.dir.path("live"), c.trySwitch},
		{c.dir.root, tryLock},
		{c.path(), trySave},
		{c.path("generations"), tryStage},
	}
	for _, t := range trials {
		if err := durable.Trial(t.dir, t.try); err != nil {
			return err
		}
	}
	return nil
}

// CheckLinks fails if the file system has no symbolic links. Unlike CheckSwitch, it waits for no disk.
func (c *Certificate) CheckLinks() error {
	return durable.Trial(c.dir.path("live"), func(dir string) error {
		if err := os.Symlink(".", filepath.Join(dir, c.name)); err != nil {
			return fmt.Errorf("make a symbolic link in %s: %w\n  %s", dir, errors.Unwrap(err), linksAdvice)
		}
		return nil
	})
}

const linksAdvice = "put state_dir on a local Linux file system, or mount an SMB share with mfsymlinks; outputs may stay here"

func tryLock(dir string) error {
	lock := flock.New(filepath.Join(dir, "lock"), flock.SetPermissions(privateFile))
	if _, err := lock.TryLock(); err != nil {
		return lockError(dir, err)
	}
	return lock.Close()
}

// lockError explains a file system without locks. Nothing else keeps two processes from ordering
// for the same certificate, so there is no going on without one.
func lockError(dir string, err error) error {
	if errors.Is(err, syscall.ENOLCK) || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) {
		return fmt.Errorf("lock %s: its file system has no locks: %w\n"+
			"  mount NFS with local_lock=flock and an SMB share with nobrl, or put state_dir on a local disk", dir, err)
	}
	return fmt.Errorf("lock the state directory: %w", err)
}

func trySave(dir string) error {
	path := filepath.Join(dir, "next-key.pem")
	if err := durable.WriteFile(path, nil, privateFile); err != nil {
		return err
	}
	return durable.WriteFile(path, []byte("a replacement"), privateFile)
}

func tryStage(dir string) error {
	filler := make([]byte, 8<<10) // about a key and its chain
	return durable.WriteDir(filepath.Join(dir, "next"), publicDir, []durable.File{
		{Name: "privkey.pem", Data: filler, Mode: privateFile},
		{Name: "fullchain.pem", Data: filler, Mode: publicFile},
	})
}

// trySwitch makes a link to a folder, replaces it, and sees that a reader follows the new one.
func (c *Certificate) trySwitch(dir string) error {
	link := filepath.Join(dir, c.name)
	for _, generation := range []string{".old", ".new"} {
		if err := os.Mkdir(filepath.Join(dir, generation), publicDir); err != nil {
			return err
		}
		if err := durable.Symlink(generation, link); err != nil {
			return fmt.Errorf("%w\n  %s", err, linksAdvice)
		}
	}
	if err := durable.WriteFile(filepath.Join(dir, ".new", "cert.pem"), nil, publicFile); err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(link, "cert.pem")); err != nil {
		return fmt.Errorf("the file system does not follow a symbolic link that was replaced: %w", err)
	}
	return nil
}

// checkSpelling refuses a second name that differs from an earlier one only in case, if the file system
// ignores case. The two certificates would share a folder, and replace each other for ever.
func (d *Dir) checkSpelling(name string) error {
	first, _ := d.spellings.LoadOrStore(strings.ToLower(name), name)
	if first == name {
		return nil
	}
	if _, err := os.Lstat(d.path("FORMAT")); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return fmt.Errorf("the file system of %s ignores case, so it would share a folder with %q: rename one of them", d.root, first)
}

// OwnsPath reports whether a path without links is among the keys and certificates of some state directory.
// Nothing but this package may write there.
func OwnsPath(path string) bool {
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		switch filepath.Base(path) {
		case "certificates", "accounts", "live", "installation.json", "format":
			if isStateDir(filepath.Dir(path)) {
				return true
			}
		}
	}
	return false
}

func isStateDir(dir string) bool {
	path := filepath.Join(dir, "format")
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	data, _ := bounded.ReadFile(path, 100)
	return strings.HasPrefix(string(data), formatPrefix)
}
