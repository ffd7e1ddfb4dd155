package durable

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// The dot hides unfinished files from servers that load a whole folder.
const tempPrefix = ".certloop-tmp-"

// tempName holds the time by our own clock, because a share stamps files by its server's, and FAT by a time zone.
func tempName() string { return fmt.Sprintf("%s%d-%s", tempPrefix, time.Now().Unix(), rand.Text()) }

func tempAge(e fs.DirEntry) time.Duration {
	var seconds int64
	if _, err := fmt.Sscanf(e.Name(), tempPrefix+"%d-", &seconds); err == nil {
		return time.Since(time.Unix(seconds, 0)).Abs()
	}
	info, err := e.Info()
	if err != nil {
		return 0
	}
	return time.Since(info.ModTime()).Abs()
}

// RemoveLeftovers deletes what interrupted writes left below root. Nobody else may be writing there.
// Leftovers are harmless, so those that cannot be reached or deleted stay.
func RemoveLeftovers(root string) {
	entries, _ := os.ReadDir(root)
	for _, e := range entries {
		path := filepath.Join(root, e.Name())
		if strings.HasPrefix(e.Name(), tempPrefix) {
			_ = os.RemoveAll(path)
		} else if e.IsDir() {
			RemoveLeftovers(path)
		}
	}
}

// RemoveOldLeftovers is for one folder that others may be writing in. Such leftovers can hold keys.
func RemoveOldLeftovers(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), tempPrefix) && tempAge(e) >= time.Minute {
			_ = os.RemoveAll(filepath.Join(dir, e.Name()))
		}
	}
}

// Trial calls try with a new, empty folder that stands in for dir, and then deletes that folder.
// It is made inside dir or, if dir does not exist yet, inside the nearest folder above it that does.
// An error names dir, and not the stand-in.
func Trial(dir string, try func(standIn string) error) error {
	err := trial(dir, try)
	if errors.Is(err, fs.ErrNotExist) {
		// A process that was starting may have taken the stand-in for a leftover.
		return trial(dir, try)
	}
	return err
}

func trial(dir string, try func(standIn string) error) error {
	parent, _ := splitExisting(dir)
	standIn := filepath.Join(parent, tempName())
	if err := mkdir(standIn, 0o755); err != nil {
		return fmt.Errorf("write in %s: %w", parent, cause(err))
	}
	err := try(standIn)
	if stuck := os.RemoveAll(standIn); err == nil && stuck != nil {
		return fmt.Errorf("delete in %s: %w", parent, cause(stuck))
	}
	if err != nil {
		return &rewordedError{strings.ReplaceAll(err.Error(), standIn, dir), err}
	}
	return nil
}

type rewordedError struct {
	text  string
	cause error
}

func (e *rewordedError) Error() string { return e.text }
func (e *rewordedError) Unwrap() error { return e.cause }

// splitExisting splits path into its longest beginning that exists, and the rest.
func splitExisting(path string) (existing, missing string) {
	for {
		_, err := os.Lstat(path)
		if !errors.Is(err, fs.ErrNotExist) || path == filepath.Dir(path) {
			return path, missing
		}
		path, missing = filepath.Dir(path), filepath.Join(filepath.Base(path), missing)
	}
}
