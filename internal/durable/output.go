package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// Output is a file that is kept for another program, at a path that the user has chosen.
//
// If the path is a symbolic link, the link stays and its target is written, unless someone who could
// not write there could have planted the link. If it is a mounted file, which cannot be replaced,
// it is written in place, and a crash can leave a mix.
type Output struct {
	Path  string
	Mode  fs.FileMode
	Owner *Owner
}

// Write gives the file this content, and makes its missing folders.
func (o Output) Write(data []byte) error {
	return o.at("write", func(p place) error {
		err := p.replace(data, o.Mode, o.Owner)
		if err != nil && p.mounted(err) {
			return p.overwrite(data, o.Mode, o.Owner)
		}
		return err
	})
}

// Remove deletes the file, if there is one. A link to it stays, and a mounted file is emptied.
func (o Output) Remove() error {
	if _, err := os.Stat(o.Path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return o.at("remove", func(p place) error {
		err := change(p.path, func() error { return p.root.Remove(p.name) })
		if err != nil && p.mounted(err) {
			return p.overwrite(nil, p.file.Mode(), nil)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return syncDir(filepath.Dir(p.path))
	})
}

// Removed reports whether the file is as Remove leaves it.
func (o Output) Removed() bool {
	info, err := os.Stat(o.Path)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	return info.Size() == 0 && isMountPoint(o.Path)
}

// Check returns the error that Write would, and changes nothing. It writes a stand-in beside the file and deletes that.
func (o Output) Check() error {
	return o.at("write", func(p place) error {
		if p.file != nil && isMountPoint(p.path) {
			return p.checkOverwrite(o.Mode, o.Owner)
		}
		if err := p.checkReplaceable(); err != nil {
			return err
		}
		return Trial(p.root.Name(), func(dir string) error {
			standIn, err := openPlace(filepath.Join(dir, p.name))
			if err != nil {
				return cause(err)
			}
			defer standIn.root.Close()
			filler := make([]byte, 8<<10) // about a key and its chain
			if err := standIn.replace(filler, o.Mode, o.Owner); err != nil {
				return cause(err)
			}
			// Some shares can rename a file only to a name that is free.
			return cause(standIn.replace(nil, o.Mode, o.Owner))
		})
	})
}

// at finds the output's place and does something there.
func (o Output) at(verb string, do func(place) error) error {
	p, err := openPlace(o.Path)
	if err == nil {
		defer p.root.Close()
		err = do(p)
	}
	if err != nil {
		return fmt.Errorf("%s %s: %w", verb, o.Path, cause(err))
	}
	return nil
}

// place is where an output really is. Its folder is held open, so that nobody can swap the folder
// between the look at its permissions and the write.
type place struct {
	path string
	root *os.Root    // the nearest folder above path that exists
	name string      // path from there
	file fs.FileInfo // nil if there is none yet
}

func openPlace(path string) (place, error) {
	resolved, links, err := resolve(path)
	if err != nil {
		return place{}, err
	}
	var fileLinks []link
	for _, l := range links {
		if l.leadsTo == resolved {
			fileLinks, path = append(fileLinks, l), resolved
		} else if err := l.checkFolderLink(); err != nil {
			return place{}, err
		}
	}
	folder, missing := splitExisting(filepath.Dir(path))
	if missing != "" && len(fileLinks) > 0 {
		// The folder may be on a disk that is not mounted.
		return place{}, fmt.Errorf("it is a symbolic link into %s: %w", filepath.Dir(path), syscall.ENOENT)
	}
	p := place{path: path, name: filepath.Join(missing, filepath.Base(path))}
	if p.root, err = os.OpenRoot(folder); err != nil {
		return place{}, err
	}
	if err := p.examine(fileLinks); err != nil {
		_ = p.root.Close()
		return place{}, err
	}
	return p, nil
}

// examine fills in p.file, and fails if the place must not be written.
func (p *place) examine(fileLinks []link) error {
	folder, err := p.root.Stat(".")
	if err != nil {
		return err
	}
	file, err := p.root.Lstat(p.name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case file.IsDir():
		return fmt.Errorf("%w\n  remove it; Docker makes a folder when it is told to mount a file that does not exist yet", syscall.EISDIR)
	case !file.Mode().IsRegular():
		return fmt.Errorf("%s is a device, pipe or socket, and not a file: %w", p.path, syscall.EINVAL)
	default:
		p.file = file
	}
	for _, l := range fileLinks {
		if err := l.checkFileLink(destination{folder: folder, file: p.file}); err != nil {
			return err
		}
	}
	return nil
}

// replace writes a new file, and renames it to the place.
func (p place) replace(data []byte, mode fs.FileMode, owner *Owner) error {
	if err := MkdirAll(filepath.Dir(p.path), 0o755); err != nil {
		return err
	}
	temp := filepath.Join(filepath.Dir(p.name), tempName())
	f, err := p.root.OpenFile(temp, createFlags, firstMode(mode))
	if err != nil {
		return err
	}
	if err = fill(f, data, mode, owner); err == nil {
		p.makeChangeVisible(temp)
		err = change(p.path, func() error { return p.root.Rename(temp, p.name) })
	}
	if err != nil {
		_ = p.root.Remove(temp)
		return err
	}
	return syncDir(filepath.Dir(p.path))
}

// makeChangeVisible gives the new content another time than the old, if it has the same size.
// Readers such as OpenVPN go by size and whole seconds, and FAT counts in steps of two seconds.
func (p place) makeChangeVisible(name string) {
	now, err := p.root.Lstat(name)
	if err != nil || p.file == nil || now.Size() != p.file.Size() || now.ModTime().Unix() != p.file.ModTime().Unix() {
		return
	}
	_ = p.root.Chtimes(name, time.Time{}, now.ModTime().Add(2*time.Second)) // not every share lets times be set
}

// checkReplaceable finds what stops a rename onto the file, although its folder can be written.
func (p place) checkReplaceable() error {
	if p.file == nil {
		return nil
	}
	const writeAccess = 2 // W_OK
	if err := syscall.Access(p.path, writeAccess); errors.Is(err, syscall.EPERM) {
		return fmt.Errorf("it is immutable: %w\n  run: chattr -i %s", err, p.path)
	}
	folder, err := p.root.Stat(".")
	if err != nil {
		return err
	}
	me := &Owner{UID: os.Geteuid(), GID: -1}
	if folder.Mode()&fs.ModeSticky != 0 && me.UID != 0 && !me.owns(folder) && !me.owns(p.file) {
		return fmt.Errorf("it is another user's, in a folder with the sticky bit: %w", syscall.EPERM)
	}
	return nil
}
