package compat

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

// flag is what a script relies on, as --help shows it.
type flag struct {
	short, byDefault string
	takesValue       bool
}

// help is a command's --help.
type help struct {
	text     string
	commands []string
	flags    map[string]flag
}

func readHelp(t *testing.T, program string, command []string) help {
	text := h.Start(t, program, append(slices.Clone(command), "--help")...).Expect(0).Stdout.String()
	found := help{text: text, flags: map[string]flag{}}
	_, list, _ := strings.Cut(text, "Available Commands:\n")
	list, _, _ = strings.Cut(list, "\n\n")
	for line := range strings.Lines(list) {
		found.commands = append(found.commands, strings.Fields(line)[0])
	}
	for _, m := range regexp.MustCompile(`(?m)^ +(?:-(\w), )?--([\w-]+)( \S+)?  .*?(?:\(default:? "?([^ ")]+)"?\))?$`).FindAllStringSubmatch(text, -1) {
		found.flags[m[2]] = flag{short: m[1], takesValue: m[3] != "", byDefault: m[4]}
	}
	return found
}

func TestCommandsAndFlags(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"certloop", "certloop-server", "certloop-demo"} {
		compareHelp(t, name, nil)
	}
}

// compareHelp checks a command of the release, and all below it.
func compareHelp(t *testing.T, name string, command []string) {
	was, is := readHelp(t, released.program(t, name), command), readHelp(t, current.program(t, name), command)
	line := strings.Join(append([]string{name}, command...), " ")
	// For a command that does not exist, the help is that of the one above.
	if !regexp.MustCompile(`(?m)^  ` + line + `( |$)`).MatchString(is.text) {
		t.Errorf("%s is gone", line)
		return
	}
	h.Equal(t, line+": flags that were understood", len(was.flags), len(regexp.MustCompile(`(?m)^  (-\w, |    )--`).FindAllString(was.text, -1)))
	for name, before := range was.flags {
		after, exists := is.flags[name]
		if before.short == "" {
			after.short = ""
		}
		if !exists {
			t.Errorf("%s --%s is gone", line, name)
		} else if after != before {
			t.Errorf("%s --%s was %+v, and is %+v", line, name, before, after)
		}
	}
	for _, sub := range was.commands {
		compareHelp(t, name, append(slices.Clone(command), sub))
	}
}
