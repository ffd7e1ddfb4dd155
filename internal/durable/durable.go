// Package durable changes files so that a crash leaves the old state or the new one, never a mix.
// A nil error means that the change is on stable storage. After an error it may or may not be.
package durable

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// The dot hides unfinished files from servers that load a whole folder.
const tempPrefix = ".certloop-tmp-"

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
		if err := os.Link(temp, path); err != nil {
			return err
		}
		return syncDir(filepath.Dir(path))
	})
}

// Symlink makes path a symbolic link to target, replacing any link that is there.
func Symlink(target, path string) error {
	return replace(path, func(temp string) error { return os.Symlink(target, temp) })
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

// RemoveLeftovers deletes what interrupted writes left below root. Nobody else may be writing there.
// Leftovers are harmless, so those that cannot be reached or deleted stay.
func RemoveLeftovers(root string) { removeLeftovers(root, 0) }

// RemoveOldLeftovers is for one folder that others may be writing in. Such leftovers can hold keys.
func RemoveOldLeftovers(dir string) { removeLeftovers(dir, time.Minute) }

func removeLeftovers(root string, age time.Duration) {
	entries, _ := os.ReadDir(root)
	for _, e := range entries {
		path := filepath.Join(root, e.Name())
		if strings.HasPrefix(e.Name(), tempPrefix) {
			if info, err := e.Info(); err == nil && time.Since(info.ModTime()).Abs() >= age {
				_ = os.RemoveAll(path)
			}
		} else if e.IsDir() && age == 0 {
			removeLeftovers(path, age)
		}
	}
}

func replace(path string, fill func(temp string) error) error { return put(path, fill, rename) }

func put(path string, fill func(temp string) error, place func(temp, path string) error) error {
	temp := filepath.Join(filepath.Dir(path), tempPrefix+rand.Text())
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
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.Err
	}
	return err
}

func create(path string, data []byte, mode fs.FileMode, owner *Owner) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	if owner != nil {
		if err := f.Chown(owner.UID, owner.GID); err != nil {
			return fmt.Errorf("set its owner: %w", cause(err))
		}
	}
	if err := f.Chmod(mode); err != nil {
		return err
	}
	if _, err := f.Write(data); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	return f.Close()
}

func mkdir(path string, mode fs.FileMode) error {
	if err := os.Mkdir(path, mode); err != nil {
		return err
	}
	return os.Chmod(path, mode)
}

func syncDir(path string) error {
	d, err := os.Open(path)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Sync()
}
