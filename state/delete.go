package state

import (
	"errors"
	"io/fs"
	"os"
)

// Exists reports whether anything is stored under the certificate's name.
func (c *Certificate) Exists() bool {
	_, noFolder := os.Lstat(c.path())
	_, noLink := os.Lstat(c.LivePath())
	return noFolder == nil || noLink == nil
}

// Delete removes the certificate's live link, its keys and all its generations.
// If it is cut short, calling it again finishes the work.
func (c *Certificate) Delete() error {
	if err := c.dir.remove(c.LivePath()); err != nil {
		return err
	}
	return c.dir.change(func() error { return os.RemoveAll(c.path()) })
}

// Certificates lists the names under which something is stored.
func (d *Dir) Certificates() ([]string, error) {
	entries, err := os.ReadDir(d.path("certificates"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var names []string
	for _, e := range entries {
		if e.IsDir() && CheckName(e.Name()) == nil {
			names = append(names, e.Name())
		}
	}
	return names, err
}
