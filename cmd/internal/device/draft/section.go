package draft

import (
	"strconv"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/text"
)

// Section is a table to add to a configuration.
type Section struct {
	Header   string // with its brackets
	Settings []Setting
}

// Setting is one key and its value.
type Setting struct {
	Key     string   // empty for a comment alone
	Values  []string // none means that the setting is left out
	Comment string   // a line to put above it

	kind kind
}

type kind int

const (
	textKind kind = iota
	listKind
	boolKind
)

// Text is a setting with one string. An empty one is left out.
func Text(key, value string) Setting {
	if value == "" {
		return Setting{Key: key}
	}
	return Setting{Key: key, Values: []string{value}}
}

// List is a setting with a list of strings. An empty one is left out.
func List(key string, values ...string) Setting {
	return Setting{Key: key, Values: values, kind: listKind}
}

// Bool is a setting that is true or false.
func Bool(key string, value bool) Setting {
	return Setting{Key: key, Values: []string{strconv.FormatBool(value)}, kind: boolKind}
}

// Comment is a line for people.
func Comment(line string) Setting { return Setting{Comment: line} }

// Explained returns the setting with a comment above it.
func (s Setting) Explained(comment string) Setting {
	s.Comment = comment
	return s
}

// IsBool reports whether the setting was made by Bool.
func (s Setting) IsBool() bool { return s.kind == boolKind }

// String returns the setting as TOML, without its comment.
func (s Setting) String() string {
	const width = 100
	switch value := config.Quote(s.Values...); {
	case s.kind == boolKind:
		return s.Key + " = " + s.Values[0]
	case s.kind == textKind:
		return s.Key + " = " + value
	case len(s.Key)+len(value) <= width:
		return s.Key + " = [" + value + "]"
	}
	lines := s.Key + " = [\n"
	for _, value := range s.Values {
		lines += "  " + config.Quote(value) + ",\n"
	}
	return lines + "]"
}

// Add appends settings.
func (s *Section) Add(settings ...Setting) { s.Settings = append(s.Settings, settings...) }

// String returns the section as TOML, after an empty line.
func (s Section) String() string {
	var b strings.Builder
	b.WriteString("\n" + s.Header + "\n")
	for _, setting := range s.Settings {
		if setting.Key != "" && len(setting.Values) == 0 {
			continue
		}
		if setting.Comment != "" {
			b.WriteString("# " + text.Line(setting.Comment) + "\n")
		}
		if setting.Key != "" {
			b.WriteString(setting.String() + "\n")
		}
	}
	return b.String()
}

// Join returns sections as TOML.
func Join(sections []Section) string {
	var b strings.Builder
	for _, s := range sections {
		b.WriteString(s.String())
	}
	return b.String()
}
