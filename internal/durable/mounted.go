package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/certloop/certloop/internal/bounded"
)

// mounted reports whether a change failed with err because the file is mounted on its own.
// Its folder is then often read-only too.
func (p place) mounted(err error) bool {
	return p.file != nil && (errors.Is(err, syscall.EBUSY) || isMountPoint(p.path))
}

// overwrite writes the file in place. It does not empty the file first, so a full disk leaves the room that it has.
func (p place) overwrite(data []byte, mode fs.FileMode, owner *Owner) error {
	f, err := p.openMounted()
	if err != nil {
		return err
	}
	defer f.Close()
	if err := change(p.path, func() error { return fill(f, data, mode, owner) }); err != nil {
		return err
	}
	p.makeChangeVisible(p.name)
	return nil
}

func (p place) openMounted() (*os.File, error) {
	f, err := p.root.OpenFile(p.name, os.O_WRONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("it is a mounted file: %w\n  mount its folder instead, and not read-only", cause(err))
	}
	return f, nil
}

// checkOverwrite opens the file as overwrite does, and tests the right to set its owner and mode without changing them.
func (p place) checkOverwrite(mode fs.FileMode, owner *Owner) error {
	f, err := p.openMounted()
	if err != nil {
		return err
	}
	defer f.Close()
	notMine := f.Chmod(p.file.Mode())
	if !owner.owns(p.file) && (notMine != nil || !mayGiveTo(owner)) {
		return ownerError(syscall.EPERM)
	}
	if notMine != nil {
		return checkExposure(f, mode)
	}
	return nil
}

// mayGiveTo reports whether this process may give a file of its own to owner.
func mayGiveTo(owner *Owner) bool {
	groups, _ := os.Getgroups()
	ownUser := owner.UID < 0 || owner.UID == os.Geteuid()
	ownGroup := owner.GID < 0 || owner.GID == os.Getegid() || slices.Contains(groups, owner.GID)
	return os.Geteuid() == 0 || ownUser && ownGroup
}

// isMountPoint reports whether Linux lists a mount at path.
func isMountPoint(path string) bool {
	path, err := Resolve(path)
	if err != nil {
		return false
	}
	mounts, _ := bounded.ReadFile("/proc/self/mountinfo", 64<<20)
	escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(path)
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Split(line, " "); len(fields) > 4 && fields[4] == escaped {
			return true
		}
	}
	return false
}
