package certbot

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

// The search for certbot's paths reads no more than this.
const (
	maxSearchedFiles = 50_000
	maxSearchedFile  = 1 << 20
)

// mention is a file or a hook that names a path into certbot's live or archive folder.
type mention struct {
	place string
	lines string
}

// FindReaders looks for what reads certbot's files: in its hooks, and in the files and links beside its folder,
// which for /etc/letsencrypt means all of /etc. It leaves out the file at ownConfig.
func (f *Folder) FindReaders(ownConfig string) {
	f.mentions = nil
	own, _ := os.Stat(ownConfig)
	searched := 0
	// What cannot be read is passed over: the search can only ever find some readers, and never rule any out.
	_ = filepath.WalkDir(filepath.Dir(f.Dir), func(path string, entry fs.DirEntry, err error) error {
		searched++
		switch {
		case searched > maxSearchedFiles:
			return fs.SkipAll
		case err != nil:
		case entry.IsDir() && (path == f.Dir || isNeverConfiguration(path)):
			return fs.SkipDir
		case entry.Type()&fs.ModeSymlink != 0:
			target, _ := os.Readlink(path)
			if !filepath.IsAbs(target) {
				target = filepath.Join(filepath.Dir(path), target)
			}
			f.noteMention(path, target)
		case entry.Type().IsRegular() && !isLeftover(entry.Name()):
			if info, err := entry.Info(); err == nil && !os.SameFile(info, own) {
				f.noteMention(path, readText(path))
			}
		}
		return nil
	})
	for _, kind := range []string{"pre", "deploy", "post"} {
		programs, _ := f.hookPrograms(kind) // carryHooks reports a failure
		for _, path := range programs {
			f.noteMention(path, readText(path))
		}
	}
	for _, l := range f.Lineages {
		for _, key := range []string{"pre_hook", "renew_hook", "post_hook"} {
			f.noteMention("the "+key+" of "+l.certbotName, hookText(l.options[key].value))
		}
	}
}

func isNeverConfiguration(dir string) bool {
	return filepath.Base(dir) == ".git" || slices.Contains([]string{"/proc", "/sys", "/dev"}, dir)
}

// isLeftover reports whether a file is a log or a backup, going by its name.
func isLeftover(name string) bool {
	return strings.HasSuffix(name, "~") || slices.Contains([]string{".log", ".bak", ".orig", ".dpkg-old"}, filepath.Ext(name))
}

func (f *Folder) noteMention(place, content string) {
	var lines strings.Builder
	for line := range strings.Lines(content) {
		isComment := strings.HasPrefix(strings.TrimSpace(line), "#")
		if !isComment && (strings.Contains(line, "/live") || strings.Contains(line, "/archive") || strings.Contains(line, f.Dir)) {
			lines.WriteString(line)
		}
	}
	if lines.Len() > 0 {
		f.mentions = append(f.mentions, mention{place: place, lines: lines.String()})
	}
}

// readersOf lists the places that name a lineage's files, or those of any lineage by a variable, a pattern or their folder.
func (f *Folder) readersOf(l Lineage) (places []string) {
	const end = `(?:[^\w.-]|$)`
	var patterns []string
	for _, dir := range []string{l.liveDir, filepath.Dir(l.files[leafFile]), filepath.Join(f.Dir, "archive", l.certbotName)} {
		anyLineage := regexp.QuoteMeta(filepath.Dir(dir)) + `/?(?:[^\w./-]|$)`
		patterns = append(patterns, regexp.QuoteMeta(dir)+end, anyLineage)
	}
	// A container is often given the whole folder.
	patterns = append(patterns, regexp.QuoteMeta(f.Dir)+`/?:/`)
	names := regexp.MustCompile(strings.Join(patterns, "|"))
	for _, m := range f.mentions {
		if names.MatchString(m.lines) {
			places = append(places, m.place)
		}
	}
	return places
}

// Readers lists the places that FindReaders has found for any lineage.
func (f *Folder) Readers() string {
	var places []string
	for _, l := range f.Lineages {
		places = append(places, f.readersOf(l)...)
	}
	slices.Sort(places)
	return summarize(slices.Compact(places))
}

// readText returns nothing for a file that is binary, large or unreadable.
func readText(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxSearchedFile {
		return ""
	}
	data, err := bounded.ReadFile(path, maxSearchedFile)
	if err != nil || bytes.IndexByte(data, 0) >= 0 {
		return ""
	}
	return string(data)
}
