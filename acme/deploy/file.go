package deploy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/state"
)

// File is what should be at a path. Without Data, that is nothing.
//
// If the path is a symbolic link, the link stays and its target is written, unless someone who could not write
// there could have planted the link. A file that is mounted on its own is written in place.
type File struct {
	Path string
	Data []byte
	Access
	staple bool // it changes with the staple
}

func (f File) mode() fs.FileMode { return cmp.Or(f.Mode, 0o644) }

// InPlace reports whether the disk has the file as it should be: content, owner and mode.
func (f File) InPlace() bool { return f.hasContent() && f.wrongAccess() == "" }

func (f File) hasContent() bool {
	if f.Data == nil {
		return durable.Output{Path: f.Path}.Removed()
	}
	return bytes.Equal(readRegular(f.Path, len(f.Data)), f.Data)
}

// readRegular returns nil unless path is a regular file of at most limit bytes. Reading a pipe could take for ever.
func readRegular(path string, limit int) []byte {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	data, _ := bounded.ReadFile(path, int64(limit))
	return data
}

// wrongAccess says how the owner or mode on disk differs from the file's. It is empty if they do not.
func (f File) wrongAccess() string {
	if f.Data == nil {
		return ""
	}
	info, err := os.Stat(f.Path)
	if err != nil {
		return "is gone"
	}
	want, err := f.IDs()
	uid, gid := durable.OwnerOf(info, nil)
	switch {
	case err != nil:
		return "has an unknown owner"
	case info.Mode() != f.mode():
		return fmt.Sprintf("has mode %04o, not %04o", info.Mode().Perm(), f.mode())
	case want.UID >= 0 && uid != want.UID:
		return fmt.Sprintf("has owner %d, not %s", uid, f.Owner)
	case want.GID >= 0 && gid != want.GID:
		return fmt.Sprintf("has group %d, not %s", gid, f.Group)
	}
	return ""
}

// Write puts the file in place. It has its owner and mode before it has its content.
func (f File) Write() error {
	out, err := f.output()
	if err != nil {
		return err
	}
	if f.Data == nil {
		return out.Remove()
	}
	if resolved, err := durable.Resolve(f.Path); err == nil {
		durable.RemoveOldLeftovers(filepath.Dir(resolved))
	}
	return out.Write(f.Data)
}

// Check returns the error that writing the file would meet, and changes nothing. It needs no Data.
// The error names the path, and errors.Is finds the system's cause in it.
func (f File) Check() error {
	out, err := f.output()
	if err != nil {
		return err
	}
	return out.Check()
}

func (f File) output() (durable.Output, error) {
	owner, err := f.IDs()
	if err != nil {
		return durable.Output{}, fmt.Errorf("write %s: %w", f.Path, err)
	}
	if resolved, _ := durable.Resolve(f.Path); state.OwnsPath(resolved) {
		return durable.Output{}, fmt.Errorf("write %s: it leads to %s, which is one of certloop's own files\n"+
			"  remove the link to get a copy, or remove the output and keep the link", f.Path, resolved)
	}
	return durable.Output{Path: f.Path, Mode: f.mode(), Owner: (*durable.Owner)(owner)}, nil
}

// Check returns the errors that writing the outputs would meet, and changes none of them: it writes stand-ins
// beside them, and deletes those. Each error names its path, and errors.Is finds the system's cause.
// The reload command has a Check of its own.
func (t Target) Check() error {
	files := t.emptyFiles()
	errs := []error{checkDistinct(files)}
	for _, f := range files {
		errs = append(errs, f.Check())
	}
	return errors.Join(errs...)
}

// emptyFiles lists the target's files without a certificate at hand. Of a chain's members,
// those are the first and all that exist.
func (t Target) emptyFiles() (files []File) {
	for _, o := range t.Outputs {
		f := o.emptyFile()
		if o.Content != ChainMembers {
			files = append(files, f)
			continue
		}
		for n := 1; n <= maxMembers; n++ {
			f.Path = o.memberPath(n)
			if _, err := os.Lstat(f.Path); n == 1 || err == nil {
				files = append(files, f)
			}
		}
	}
	return files
}

// checkDistinct fails if two paths lead to one file, by links or because the file system ignores case.
func checkDistinct(files []File) error {
	resolved := make([]string, len(files))
	for i, f := range files {
		resolved[i], _ = durable.Resolve(f.Path) // the write reports a path that leads nowhere
		for j, earlier := range resolved[:i] {
			if earlier != "" && sameName(earlier, resolved[i]) {
				return fmt.Errorf("%s and %s are the same file: give each output one of its own", files[j].Path, f.Path)
			}
		}
	}
	return nil
}

// sameName reports whether two paths without links name one file. It counts names and does not compare
// inode numbers, which FUSE and some shares make up for each spelling.
func sameName(a, b string) bool {
	if a == b || !strings.EqualFold(a, b) {
		return a == b
	}
	for ; a != b; a, b = filepath.Dir(a), filepath.Dir(b) {
		if filepath.Base(a) != filepath.Base(b) && !isAlias(a) && !isAlias(b) {
			return false
		}
	}
	return true
}

// isAlias reports whether path exists although its folder lists no such name.
func isAlias(path string) bool {
	if _, err := os.Lstat(path); err != nil {
		return false
	}
	entries, err := os.ReadDir(filepath.Dir(path))
	return err == nil && !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == filepath.Base(path) })
}
