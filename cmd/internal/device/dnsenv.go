package device

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/dnschallenge/publish"
	"github.com/certloop/certloop/internal/text"
)

// readLegoProvider reads the keys of a provider that is in certloop-dns.
func readLegoProvider(t *config.Table, name string) *publish.Lego {
	env := map[string]string{}
	maps.Copy(env, config.SecretFile(t, "env_file", ParseEnvFile))
	if table := t.Table("env"); table != nil {
		for _, key := range table.Keys() {
			if _, twice := env[key]; twice {
				table.Fail(key, "it is set in env_file too")
			}
			if err := CheckVariable(key); err != nil {
				table.Fail(key, "%s", err)
			}
			env[key] = config.Value(table, key, variableValue)
		}
	}
	return &publish.Lego{Name: name, Env: env, Dir: t.Dir(), Program: t.Path("helper")}
}

var variableName = regexp.MustCompile(`^([A-Z][A-Z0-9_]*|(https?|no)_proxy)$`)

// CheckVariable accepts the name of a variable for lego. It does not quote the name: on a garbled line, it may be a secret.
func CheckVariable(name string) error {
	switch {
	case !variableName.MatchString(name):
		return errors.New("expected the name of one of lego's variables, in capitals, such as AWS_REGION")
	case name == "LEGO_DISABLE_CNAME_SUPPORT":
		return errors.New(name + " has no effect: certloop writes the token where the CA will look for it")
	}
	return nil
}

func variableValue(s string) (string, error) {
	if strings.ContainsRune(s, 0) {
		return "", errors.New("expected a value without a NUL character")
	}
	return s, nil
}

// ParseEnvFile reads lines of NAME=value, as a shell script or systemd's EnvironmentFile has them.
// Nothing in a value is expanded, and no error quotes one.
func ParseEnvFile(data []byte) (map[string]string, error) {
	env := map[string]string{}
	for n, line := range strings.Split(string(text.Decode(data)), "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		name, value, err := parseEnvLine(line)
		if _, twice := env[name]; twice && err == nil {
			err = errors.New(name + " is set twice")
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", n+1, err)
		}
		env[name] = value
	}
	if len(env) == 0 {
		return nil, errors.New("expected lines of NAME=value, but it has none")
	}
	return env, nil
}

// quotedValue is a value in single or double quotes, and perhaps a comment.
var quotedValue = regexp.MustCompile(`^(?:'([^']*)'|"((?:[^"\\]|\\.)*)")\s*(?:#.*)?$`)

var (
	shellEscape     = regexp.MustCompile("\\\\([\"\\\\$`])")
	trailingComment = regexp.MustCompile(`\s+#.*$`)
)

func parseEnvLine(line string) (name, value string, err error) {
	name, value, found := strings.Cut(strings.TrimPrefix(line, "export "), "=")
	if !found {
		return "", "", errors.New("expected NAME=value")
	}
	name = strings.TrimSpace(name)
	if err := CheckVariable(name); err != nil {
		return "", "", err
	}
	trimmed := strings.TrimSpace(value)
	switch quoted := quotedValue.FindStringSubmatch(trimmed); {
	case quoted != nil:
		value = quoted[1] + shellEscape.ReplaceAllString(quoted[2], "$1")
	case strings.IndexAny(trimmed, `"'“”‘’`) == 0:
		return "", "", errors.New("expected a value between two straight quotes, on one line")
	default:
		value = strings.TrimSpace(trailingComment.ReplaceAllString(value, ""))
	}
	value, err = variableValue(value)
	return name, value, err
}
