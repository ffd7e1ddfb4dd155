package certbot

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/certloop/certloop/cmd/internal/device/mentions"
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
	mentions.Walk(filepath.Dir(f.Dir), []string{f.Dir, ownConfig}, f.noteMention)
	for _, kind := range []string{"pre", "deploy", "post"} {
		programs, _ := f.hookPrograms(kind) // carryHooks reports a failure
		for _, path := range programs {
			f.noteMention(path, mentions.Text(path))
		}
	}
	for _, l := range f.Lineages {
		for _, key := range []string{"pre_hook", "renew_hook", "post_hook"} {
			f.noteMention("the "+key+" of "+l.certbotName, hookText(l.options[key].value))
		}
	}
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
