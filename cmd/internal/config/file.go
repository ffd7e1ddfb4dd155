// Package config reads certloop's TOML files strictly: every mistake is reported with its file and line,
// and with what was expected. The keys are in device and server/service, beside what they configure.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
)

const (
	maxFile     = 4 << 20
	maxReported = 10
)

// Error is a configuration that cannot be used.
type Error struct{ message string }

func (e *Error) Error() string { return e.message }

// Errorf returns an *Error.
func Errorf(format string, args ...any) error { return &Error{fmt.Sprintf(format, args...)} }

type mistake struct {
	line    int
	message string
	unknown bool
}

// file collects what is wrong with one configuration file.
type file struct {
	secretFiles []string // that its keys name
	path        string
	dir         string
	tables      []*Table
	mistakes    []mistake
}

// Read parses the file at path and hands its top level to read. Keys that read does not ask for are mistakes.
// The error is an *Error.
func Read(path string, read func(*Table)) error {
	data, err := bounded.ReadFile(path, maxFile)
	if err != nil {
		return Errorf("read the configuration: %s", err)
	}
	return Parse(path, data, read)
}

// Parse is Read for content that is not at path yet.
func Parse(path string, data []byte, read func(*Table)) error {
	abs, err := filepath.Abs(path)
	if err != nil {
		return Errorf("read the configuration: %s", err)
	}
	data = text.Decode(data)
	f := &file{path: path, dir: filepath.Dir(abs)}
	if f.checkSyntax(data) {
		read(f.table("", parse(data)))
		for _, t := range f.tables {
			t.reportUnknown()
		}
	}
	return f.err()
}

func (f *file) checkSyntax(data []byte) bool {
	lines := strings.Split(string(data), "\n")
	for n, line := range lines {
		if !utf8.ValidString(line) {
			f.fail(n+1, "this line is not UTF-8: save the file as UTF-8")
			return false
		}
	}
	err := toml.Unmarshal(data, &struct{}{})
	if err == nil {
		return true
	}
	line, message := 0, text.Line(strings.TrimPrefix(err.Error(), "toml: "))
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ = e.Position()
	}
	if line > 0 && line <= len(lines) {
		switch source := lines[line-1]; {
		case strings.ContainsAny(source, "\u201c\u201d\u2018\u2019"):
			message = `expected straight quotes ("), not typographic ones`
		case strings.Contains(source, "\u00a0"):
			message = "expected a plain space, not a no-break space"
		case strings.Contains(source, "=") && !strings.ContainsAny(source, `"'`) && !strings.Contains(message, "already"):
			message += `; text and durations go in quotes, as in key = "value"`
		}
	}
	f.fail(line, "not valid TOML: "+message)
	return false
}

func (f *file) fail(line int, message string) {
	f.mistakes = append(f.mistakes, mistake{line: line, message: message})
}

func (f *file) err() error {
	if len(f.mistakes) == 0 {
		return nil
	}
	// A misspelt key is the cause of a missing one, so it comes first.
	rank := func(m mistake) int {
		if m.unknown {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(f.mistakes, func(a, b mistake) int { return cmp.Or(rank(a)-rank(b), a.line-b.line) })
	var lines []string
	for _, m := range f.mistakes[:min(len(f.mistakes), maxReported)] {
		lines = append(lines, fmt.Sprintf("%s:%d: %s", f.path, max(m.line, 1), m.message))
	}
	if more := len(f.mistakes) - maxReported; more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", more))
	}
	return &Error{strings.Join(lines, "\n")}
}
