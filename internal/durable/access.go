package durable

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// FAT and many shares take a file's owner and mode from the mount's options. Some refuse chown and chmod,
// and some report success and do nothing. So this file judges by what the file has afterwards.

const (
	groupRead  fs.FileMode = 0o040
	othersRead fs.FileMode = 0o004
)

// firstMode is what a file is created with. One that not everyone may read starts out private.
func firstMode(mode fs.FileMode) fs.FileMode {
	if mode&othersRead != 0 {
		return mode&0o644 | 0o600
	}
	return 0o600
}

// owns reports whether a file has this owner.
func (o *Owner) owns(info fs.FileInfo) bool {
	uid, gid := OwnerOf(info, nil)
	return o == nil || (o.UID < 0 || o.UID == uid) && (o.GID < 0 || o.GID == gid)
}

func setOwner(f *os.File, owner *Owner) error {
	before, err := f.Stat()
	if err != nil || owner.owns(before) {
		return err
	}
	refusal := f.Chown(owner.UID, owner.GID)
	after, err := f.Stat()
	if err != nil || owner.owns(after) {
		return err
	}
	return ownerError(cmp.Or(cause(refusal), error(syscall.ENOTSUP)))
}

func ownerError(cause error) error {
	return fmt.Errorf("set its owner: %w\n  this needs root, and a file system with owners: on FAT or a share, mount with uid= and gid=, or leave owner and group out", cause)
}

// setMode accepts another mode than the wanted one, as long as that gives no secret away.
func setMode(f *os.File, want fs.FileMode) error {
	if err := f.Chmod(want); err != nil && !unsupported(err) {
		return fmt.Errorf("set its mode: %w", cause(err))
	}
	return checkExposure(f, want)
}

// checkExposure fails if people can read f who could not with the wanted mode.
func checkExposure(f *os.File, want fs.FileMode) error {
	info, err := f.Stat()
	if err != nil || want&othersRead != 0 {
		return err
	}
	extraReaders := info.Mode() &^ want & (groupRead | othersRead)
	if extraReaders == 0 || inPrivateFolder(f.Name()) {
		return nil
	}
	return fmt.Errorf("it must have mode %04o, but keeps %04o, so that others could read it: %w\n"+
		"  mount FAT with fmask=0077 and an SMB share with file_mode=0600, or choose another place", want, info.Mode().Perm(), syscall.EPERM)
}

// inPrivateFolder reports whether a folder above path lets in only root or this user.
func inPrivateFolder(path string) bool {
	dir, err := filepath.EvalSymlinks(filepath.Dir(path))
	if err == nil {
		dir, err = filepath.Abs(dir)
	}
	for ; err == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		info, err := os.Stat(dir)
		if uid, _ := OwnerOf(info, err); trusted(uid) && info.Mode()&0o011 == 0 {
			return true
		}
	}
	return false
}

// trusted reports whether a user can do all that this process can anyway.
func trusted(uid int) bool { return uid == 0 || uid == os.Geteuid() }
