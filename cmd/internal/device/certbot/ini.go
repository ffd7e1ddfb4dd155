package certbot

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/certloop/certloop/internal/text"
)

// parseINI reads the format of Python's ConfigObj, which renewal files and credentials have.
// Keys before any section are under "". The items of a list are joined by commas.
func parseINI(data []byte) (map[string]map[string]string, error) {
	sections, current := map[string]map[string]string{"": {}}, ""
	lines := strings.Split(string(text.Decode(data)), "\n")
	for n := 0; n < len(lines); n++ {
		line := strings.TrimSpace(lines[n])
		key, value, isPair := strings.Cut(line, "=")
		switch {
		case line == "" || line[0] == '#':
		case line[0] == '[':
			name, _, _ := strings.Cut(line, "]")
			current = strings.Trim(name, "[ ")
			sections[current] = map[string]string{}
		case isPair:
			value, more, err := parseValue(strings.TrimSpace(value), lines[n+1:])
			if err != nil {
				return nil, fmt.Errorf("line %d: %w", n+1, err)
			}
			sections[current][strings.Trim(strings.TrimSpace(key), `"'`)] = value
			n += more
		default:
			return nil, fmt.Errorf("line %d: expected key = value", n+1)
		}
	}
	return sections, nil
}

// iniItem matches one item of a value, quoted or not, and the comma or comment after it.
var iniItem = regexp.MustCompile(`^\s*(?:"(.*?)"|'(.*?)'|([^'",#][^,#]*?)?)\s*(?:,|#.*$|$)`)

// parseValue also returns how many of the following lines belong to the value.
func parseValue(raw string, following []string) (value string, lines int, err error) {
	for _, quote := range []string{`"""`, "'''"} {
		if start, ok := strings.CutPrefix(raw, quote); ok {
			return parseLongValue(quote, start, following)
		}
	}
	var items []string
	for raw != "" {
		match := iniItem.FindStringSubmatch(raw)
		if match == nil {
			return "", 0, errors.New("a quote is not closed")
		}
		if item := match[1] + match[2] + match[3]; item != "" && item != "None" {
			items = append(items, item)
		}
		raw = raw[len(match[0]):]
	}
	return strings.Join(items, ","), 0, nil
}

func parseLongValue(quote, start string, following []string) (value string, lines int, err error) {
	value = start
	for !strings.Contains(value, quote) {
		if lines == len(following) {
			return "", 0, errors.New("a quote is not closed")
		}
		value += "\n" + strings.TrimSuffix(following[lines], "\r")
		lines++
	}
	return value[:strings.LastIndex(value, quote)], lines, nil
}

var (
	cliLine    = regexp.MustCompile(`^([^:=;#\s]+)\s*([:=]?)\s*(.*)$`)
	cliQuoted  = regexp.MustCompile(`^(?:"(.+?)"|'(.+?)')\s*(?:\s[;#].*)?$`)
	cliComment = regexp.MustCompile(`(?:^|\s)[;#].*$`)
)

// parseCLI reads cli.ini, which has another format: each line is a flag of the command line, with or without a value.
func parseCLI(data []byte) (map[string]string, error) {
	flags := map[string]string{}
	for n, line := range strings.Split(string(text.Decode(data)), "\n") {
		line = strings.TrimSpace(line)
		if line == "" || strings.ContainsAny(line[:1], "#;[") || strings.HasPrefix(line, "---") {
			continue
		}
		match := cliLine.FindStringSubmatch(line)
		if match == nil {
			return nil, fmt.Errorf("line %d: expected flag = value", n+1)
		}
		flag, separator := strings.TrimLeft(match[1], "-"), match[2]
		value := strings.TrimSpace(cliComment.ReplaceAllString(match[3], ""))
		if quoted := cliQuoted.FindStringSubmatch(match[3]); quoted != nil {
			value = quoted[1] + quoted[2]
		}
		if value == "" && separator == "" {
			value = "true"
		}
		flags[flag] = value
	}
	return flags, nil
}
