package sandbox

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"

	"github.com/certloop/certloop/internal/bounded"
)

const (
	unitName      = "certloop.service"
	defaultConfig = "/etc/certloop/certloop.toml"
	maxUnit       = 1 << 20
)

// readUnit returns the settings of the section [Service], with those of the drop-ins after them.
// A masked unit is a link to /dev/null, and so has none.
func readUnit(root string) (options []*unit.UnitOption) {
	var main string
	dropIns := map[string]string{} // by file name: one in an earlier folder hides the others
	for _, folder := range []string{"etc", "run", "usr/local/lib", "usr/lib", "lib"} {
		path := filepath.Join(root, folder, "systemd/system", unitName)
		if _, err := os.Lstat(path); err == nil && main == "" {
			main = path
		}
		entries, _ := os.ReadDir(path + ".d")
		for _, e := range entries {
			if strings.HasSuffix(e.Name(), ".conf") && dropIns[e.Name()] == "" {
				dropIns[e.Name()] = filepath.Join(path+".d", e.Name())
			}
		}
	}
	options = readOptions(main)
	for _, name := range slices.Sorted(maps.Keys(dropIns)) {
		if options != nil {
			options = append(options, readOptions(dropIns[name])...)
		}
	}
	return options
}

// readOptions passes over a file that cannot be read, as systemd does.
func readOptions(path string) []*unit.UnitOption {
	data, _ := bounded.ReadFile(path, maxUnit)
	options, _ := unit.DeserializeOptions(bytes.NewReader(data))
	return slices.DeleteFunc(options, func(o *unit.UnitOption) bool { return o.Section != "Service" })
}

func last(options []*unit.UnitOption, name string) (value string) {
	for _, o := range options {
		if o.Name == name {
			value = o.Value
		}
	}
	return value
}

// paths reads a setting that is a list. Its lines add up, and an empty one clears it.
func paths(options []*unit.UnitOption, name string) (list []string) {
	for _, o := range options {
		if o.Name != name {
			continue
		}
		if o.Value == "" {
			list = nil
		}
		for _, word := range words(o.Value) {
			path, _, _ := strings.Cut(strings.TrimLeft(word, "-+"), ":")
			list = append(list, path)
		}
	}
	return list
}

// words splits a value at spaces that are not in quotes.
func words(value string) (all []string) {
	for _, word := range regexp.MustCompile(`(?:"[^"]*"|'[^']*'|[^\s"'\\])+`).FindAllString(value, -1) {
		all = append(all, strings.NewReplacer(`"`, "", "'", "").Replace(word))
	}
	return all
}

// configOf is the configuration file that the unit's command reads. It is empty without a command.
func configOf(options []*unit.UnitOption) string {
	args := words(last(options, "ExecStart"))
	for n, arg := range args {
		if path, ok := strings.CutPrefix(arg, "--config="); ok {
			return path
		}
		if (arg == "--config" || arg == "-c") && n+1 < len(args) {
			return args[n+1]
		}
	}
	if len(args) == 0 {
		return ""
	}
	return defaultConfig
}
