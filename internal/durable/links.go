package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// As many as Linux follows.
const maxLinks = 40

// link is a symbolic link on the way to a file.
type link struct {
	path    string
	leadsTo string // has no links in it, and need not exist
	info    fs.FileInfo
	folder  fs.FileInfo // of the folder that the link is in
}

// Resolve returns the absolute path, without links, that path leads to. Nothing needs to exist there.
func Resolve(path string) (string, error) {
	resolved, _, err := resolve(path)
	return resolved, err
}

func resolve(path string) (resolved string, links []link, err error) {
	if path, err = filepath.Abs(path); err != nil {
		return "", nil, err
	}
	var w walker
	resolved, err = w.walk("/", path)
	return resolved, w.links, err
}

type walker struct {
	links    []link
	followed int
}

// walk follows path from the folder at, which has no links in it.
func (w *walker) walk(at, path string) (string, error) {
	if filepath.IsAbs(path) {
		at = "/"
	}
	for name := range strings.SplitSeq(path, "/") {
		at = filepath.Join(at, name)
		info, err := os.Lstat(at)
		if err == nil && info.Mode()&fs.ModeSymlink != 0 {
			at, err = w.follow(at, info)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) || at == "" {
			return "", err
		}
	}
	return at, nil
}

func (w *walker) follow(path string, info fs.FileInfo) (string, error) {
	w.followed++
	if w.followed > maxLinks {
		return "", syscall.ELOOP
	}
	folder, err := os.Lstat(filepath.Dir(path))
	if err != nil {
		return "", err
	}
	target, err := os.Readlink(path)
	if err != nil {
		return "", err
	}
	leadsTo, err := w.walk(filepath.Dir(path), target)
	w.links = append(w.links, link{path: path, leadsTo: leadsTo, info: info, folder: folder})
	return leadsTo, err
}

// checkFolderLink fails if the owner of a link to a folder could not write in that folder.
func (l link) checkFolderLink() error {
	existing, _ := splitExisting(l.leadsTo)
	folder, err := os.Lstat(existing)
	if err != nil {
		return err
	}
	return l.checkUser(l.info, destination{folder: folder})
}

// checkFileLink fails if anyone who could have put the link in its place could not write the file that it leads to.
// Besides the link's owner, those are all who can write in its folder: they could have moved it there.
func (l link) checkFileLink(to destination) error {
	for _, owned := range []fs.FileInfo{l.info, l.folder} {
		if err := l.checkUser(owned, to); err != nil {
			return err
		}
	}
	_, gid := OwnerOf(l.folder, nil)
	ownGroup := gid == os.Getegid() && gid == os.Geteuid() // root's, or one made for this user alone
	switch mode := l.folder.Mode(); {
	case mode&fs.ModeSticky != 0:
		return nil
	case mode&0o002 != 0 && !to.writableBy(-1, nil):
		return l.refuse("any user")
	case mode&0o020 != 0 && !ownGroup && !to.writableBy(-1, []int{gid}):
		return l.refuse(fmt.Sprint("a member of group ", gid))
	}
	return nil
}

// checkUser fails if the owner of owned could not write at to.
func (l link) checkUser(owned fs.FileInfo, to destination) error {
	uid, _ := OwnerOf(owned, nil)
	if trusted(uid) || to.writableBy(uid, groupsOf(uid)) {
		return nil
	}
	return l.refuse(fmt.Sprint("user ", uid))
}

func (l link) refuse(who string) error {
	return fmt.Errorf("%s is a symbolic link that %s could have planted, who cannot write to %s: %w\n"+
		"  if you mean that place, name it in the configuration; else remove the link", l.path, who, l.leadsTo, syscall.EACCES)
}

// destination is where a link leads.
type destination struct {
	folder fs.FileInfo
	file   fs.FileInfo // nil if there is none yet
}

// writableBy reports whether a user in these groups could put content of their own there.
func (d destination) writableBy(uid int, groups []int) bool {
	owns := func(info fs.FileInfo) bool {
		owner, _ := OwnerOf(info, nil)
		return owner == uid
	}
	canWrite := func(info fs.FileInfo) bool {
		_, gid := OwnerOf(info, nil)
		return owns(info) || info.Mode()&0o002 != 0 || info.Mode()&0o020 != 0 && slices.Contains(groups, gid)
	}
	switch {
	case d.file == nil:
		return canWrite(d.folder)
	case canWrite(d.file):
		return true
	case d.folder.Mode()&fs.ModeSticky != 0:
		return owns(d.folder)
	}
	return canWrite(d.folder)
}

// groupsOf returns nothing for a user that the system does not know.
func groupsOf(uid int) (groups []int) {
	u, err := user.LookupId(strconv.Itoa(uid))
	if err != nil {
		return nil
	}
	ids, _ := u.GroupIds()
	for _, id := range ids {
		if gid, err := strconv.Atoi(id); err == nil {
			groups = append(groups, gid)
		}
	}
	return groups
}
