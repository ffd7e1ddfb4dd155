// Package durable changes files so that a crash leaves the old state or the new one, never a mix.
// A nil error means that the change is on stable storage. After an error it may or may not be.
package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

const createFlags = os.O_WRONLY | os.O_CREATE | os.O_EXCL

// Owner is a file's user and group. A nil *Owner, or an id of -1, leaves it to the system.
type Owner struct{ UID, GID int }

// OwnerOf returns the ids in the result of a Stat, or -1 after an error.
func OwnerOf(info fs.FileInfo, err error) (uid, gid int) {
	if err == nil {
		if s, ok := info.Sys().(*syscall.Stat_t); ok {
			return int(s.Uid), int(s.Gid)
		}
	}
	return -1, -1
}

// WriteFile replaces path with data. The file has exactly mode, whatever the umask.
func WriteFile(path string, data []byte, mode fs.FileMode) error {
	return WriteOwned(path, data, mode, nil)
}

// WriteOwned is WriteFile for a file that has its owner from the moment it appears.
func WriteOwned(path string, data []byte, mode fs.FileMode, owner *Owner) error {
	return replace(path, func(temp string) error { return create(temp, data, mode, owner) })
}

// Create is WriteFile for a file that must not exist yet. If it does, the error is fs.ErrExist.
func Create(path string, data []byte, mode fs.FileMode) error {
	return CreateOwned(path, data, mode, nil)
}

// CreateOwned is Create for a file that has its owner from the moment it appears.
func CreateOwned(path string, data []byte, mode fs.FileMode, owner *Owner) error {
	return put(path, func(temp string) error { return create(temp, data, mode, owner) }, func(temp, path string) error {
		defer os.Remove(temp)
		err := os.Link(temp, path)
		if unsupported(err) {
			return renameToNewName(temp, path)
		}
		if err != nil {
			return err
		}
		return syncDir(filepath.Dir(path))
	})
}

// renameToNewName is for file systems without hard links. An empty file claims the name first,
// and a crash can leave that file behind.
func renameToNewName(temp, path string) error {
	claim, err := os.OpenFile(path, createFlags, 0o600)
	if err != nil {
		return err
	}
	if err = claim.Close(); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		_ = os.Remove(path)
		return err
	}
	return syncDir(filepath.Dir(path))
}

// Symlink makes path a symbolic link to target, replacing any link that is there.
func Symlink(target, path string) error {
	return replace(path, func(temp string) error {
		err := os.Symlink(target, temp)
		if unsupported(err) {
			return fmt.Errorf("the file system has no symbolic links: %w", cause(err))
		}
		return err
	})
}

// File is one member of a folder written by WriteDir.
type File struct {
	Name string
	Data []byte
	Mode fs.FileMode
}

// WriteDir creates the folder path, which appears with all its files or not at all.
func WriteDir(path string, mode fs.FileMode, files []File) error {
	return replace(path, func(temp string) error {
		if err := mkdir(temp, mode); err != nil {
			return err
		}
		for _, f := range files {
			if err := create(filepath.Join(temp, f.Name), f.Data, f.Mode, nil); err != nil {
				return err
			}
		}
		return syncDir(temp)
	})
}

// MkdirAll creates path and its missing parents with exactly mode. Existing folders keep theirs.
func MkdirAll(path string, mode fs.FileMode) error {
	if info, err := os.Stat(path); err == nil {
		if !info.IsDir() {
			return fmt.Errorf("%s is not a folder", path)
		}
		return nil
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := MkdirAll(parent, mode); err != nil {
			return err
		}
	}
	if err := mkdir(path, mode); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent)
}

// Rename moves a file within its folder.
func Rename(from, to string) error { return change(to, func() error { return rename(from, to) }) }

func rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return syncDir(filepath.Dir(to))
}

// Remove deletes a file. A file that is gone already is no error.
func Remove(path string) error {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return change(path, func() error {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return syncDir(filepath.Dir(path))
	})
}

func replace(path string, fill func(temp string) error) error { return put(path, fill, rename) }

func put(path string, fill func(temp string) error, place func(temp, path string) error) error {
	temp := filepath.Join(filepath.Dir(path), tempName())
	err := fill(temp)
	if err == nil {
		err = change(path, func() error { return place(temp, path) })
	}
	if err != nil {
		_ = os.RemoveAll(temp)
		return fmt.Errorf("write %s: %w", path, cause(err))
	}
	return nil
}

// cause drops the temporary name, which means nothing to the reader.
func cause(err error) error {
	switch e := err.(type) { //nolint:errorlint // An error that wraps one of these says more, and is kept.
	case *fs.PathError:
		return e.Err
	case *os.LinkError:
		return e.Err
	}
	return err
}

func create(path string, data []byte, mode fs.FileMode, owner *Owner) error {
	f, err := os.OpenFile(path, createFlags, firstMode(mode))
	if err != nil {
		return err
	}
	return fill(f, data, mode, owner)
}

// fill gives an open file its owner, its mode and then its content, and closes it.
func fill(f *os.File, data []byte, mode fs.FileMode, owner *Owner) error {
	defer f.Close()
	if err := setOwner(f, owner); err != nil {
		return err
	}
	if err := setMode(f, mode); err != nil {
		return err
	}
	if _, err := f.Write(data); err != nil {
		return err
	}
	if err := cutTo(f, int64(len(data))); err != nil {
		return err
	}
	if err := flush(f); err != nil {
		return err
	}
	return f.Close()
}

// cutTo drops what is left of an earlier, longer content.
func cutTo(f *os.File, size int64) error {
	info, err := f.Stat()
	if err != nil || info.Size() <= size {
		return err
	}
	return f.Truncate(size)
}

func mkdir(path string, mode fs.FileMode) error {
	if err := os.Mkdir(path, mode); err != nil {
		return err
	}
	// Where a folder cannot have its mode, the secrets in it are still guarded by their own.
	if err := os.Chmod(path, mode); !unsupported(err) {
		return err
	}
	return nil
}

func syncDir(path string) error {
	d, err := os.Open(path)
	if err != nil {
		return err
	}
	defer d.Close()
	return flush(d)
}

// flush is fsync, where the file system has it. Many network and FUSE file systems have none for folders.
func flush(f *os.File) error {
	err := f.Sync()
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EBADF) {
		return nil
	}
	return err
}

// unsupported reports whether err is how a file system says that it has no modes, owners or links.
// FAT says EPERM, and shares and FUSE say ENOTSUP, ENOSYS or EINVAL.
func unsupported(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EINVAL)
}
