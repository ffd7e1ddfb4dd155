// Package mentions searches a machine's configuration for the files and links that name a path.
// It can find some readers of that path, and never rule any out.
package mentions

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/certloop/certloop/internal/bounded"
)

// A search reads no more than this.
const (
	maxSearchedFiles = 50_000
	maxSearchedFile  = 1 << 20
)

// Walk calls visit with the text of each file under root, and with the target of each link.
// It leaves out logs, backups, what cannot be read, and the files and folders in except.
func Walk(root string, except []string, visit func(path, content string)) {
	var excepted []fs.FileInfo
	for _, path := range except {
		if info, err := os.Stat(path); err == nil {
			excepted = append(excepted, info)
		}
	}
	isExcepted := func(entry fs.DirEntry) bool {
		info, err := entry.Info()
		return err != nil || slices.ContainsFunc(excepted, func(other fs.FileInfo) bool { return os.SameFile(info, other) })
	}
	searched := 0
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		searched++
		switch {
		case searched > maxSearchedFiles:
			return fs.SkipAll
		case err != nil, slices.Contains(except, path) && !entry.IsDir():
		case entry.IsDir() && (isExcepted(entry) || isNeverConfiguration(path)):
			return fs.SkipDir
		case entry.Type()&fs.ModeSymlink != 0:
			target, _ := os.Readlink(path)
			if !filepath.IsAbs(target) {
				target = filepath.Join(filepath.Dir(path), target)
			}
			visit(path, target)
		case entry.Type().IsRegular() && !isLeftover(entry.Name()) && !isExcepted(entry):
			visit(path, Text(path))
		}
		return nil
	})
}

// Of lists the places under root that name one of the paths, or something below it, other than in a comment.
// The paths themselves are not searched, nor are those in except.
func Of(root string, paths []string, except ...string) (places []string) {
	var patterns []string
	for _, path := range paths {
		patterns = append(patterns, regexp.QuoteMeta(path))
	}
	names, err := regexp.Compile(`(?m)^[^#\n]*(?:` + strings.Join(patterns, "|") + `)(?:[^\w.-]|$)`)
	if err != nil || len(paths) == 0 {
		return nil
	}
	Walk(root, slices.Concat(paths, except), func(place, content string) {
		if slices.ContainsFunc(paths, func(path string) bool { return strings.Contains(content, path) }) && names.MatchString(content) {
			places = append(places, place)
		}
	})
	return places
}

func isNeverConfiguration(dir string) bool {
	return filepath.Base(dir) == ".git" || slices.Contains([]string{"/proc", "/sys", "/dev"}, dir)
}

// isLeftover reports whether a file is a log or a backup, going by its name.
func isLeftover(name string) bool {
	return strings.HasSuffix(name, "~") || slices.Contains([]string{".log", ".bak", ".orig", ".dpkg-old"}, filepath.Ext(name))
}

// Text returns nothing for a file that is binary, large or unreadable.
func Text(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxSearchedFile {
		return ""
	}
	data, err := bounded.ReadFile(path, maxSearchedFile)
	if err != nil || bytes.IndexByte(data, 0) >= 0 {
		return ""
	}
	return string(data)
}
