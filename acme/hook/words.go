package hook

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// plainScript is one command in which a shell would expand nothing.
var plainScript = regexp.MustCompile(`^[\w@%+:,./ -]+$`)

// Words returns the program that does the command's work, and its arguments. It sees through env,
// and through sh -c with one plain command.
func (c Command) Words() []string {
	words := c.Args
	if len(words) > 0 && filepath.Base(words[0]) == "env" {
		if at := slices.IndexFunc(words[1:], func(word string) bool { return !strings.Contains(word, "=") }); at >= 0 && isPlainWord(words[1+at]) {
			words = words[1+at:]
		}
	}
	if len(words) == 3 && isShell(words[0]) && words[1] == "-c" && plainScript.MatchString(words[2]) && strings.TrimSpace(words[2]) != "" {
		return strings.Fields(words[2])
	}
	return words
}

func isShell(program string) bool {
	return slices.Contains([]string{"sh", "bash", "dash", "ash"}, filepath.Base(program))
}
