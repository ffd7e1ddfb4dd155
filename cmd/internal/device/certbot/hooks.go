package certbot

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/cmd/internal/device/mentions"
)

// certbot sets no time limit on a hook, so each gets the longest that there is.
const hookTimeout = "1h"

// hookSettings names a shell command and its time limit. An empty command has no settings.
func hookSettings(key, script string) []draft.Setting {
	if script == "" {
		return nil
	}
	return []draft.Setting{draft.List(key, "sh", "-c", script), draft.Text(key+"_timeout", hookTimeout)}
}

// carryHooks keeps certbot's order: pre hooks, the renewal, deploy hooks, post hooks.
func (t *translation) carryHooks() {
	useFolders := t.options.takeBool("directory_hooks", true)
	pre := t.findHooks("pre", "pre_hook", useFolders)
	deploy := t.findHooks("deploy", "renew_hook", useFolders)
	post := t.findHooks("post", "post_hook", useFolders)

	t.certificate.Add(hookSettings("before_validation", ignoringFailures(pre))...)
	t.certificate.Add(hookSettings("after_validation", despiteFailures(post))...)
	for _, script := range deploy {
		settings := hookSettings("reload", script)
		if t.to.livePaths == KeepLivePaths {
			// Hooks often tell certificates apart by comparing this with a path.
			lineage := "RENEWED_LINEAGE=" + filepath.Dir(t.lineage.files[leafFile])
			settings[0].Values = slices.Insert(settings[0].Values, 0, "env", lineage)
		}
		if len(post) > 0 {
			settings = append(settings, draft.Bool("reload_first", true))
		}
		t.addTable("[[certificate.deploy]]", settings...)
	}
}

// findHooks returns the programs in one of the folders under renewal-hooks, and then the lineage's own hook.
func (t *translation) findHooks(kind, key string, useFolder bool) (scripts []string) {
	var paths []string
	if useFolder {
		var err error
		if paths, err = t.folder.hookPrograms(kind); err != nil {
			t.leave("certbot's %s hooks were not carried over: %s", kind, err)
		}
	}
	for _, path := range paths {
		scripts = append(scripts, shellQuote(path))
	}
	if own := t.options.take(key); own != "" && !slices.Contains(paths, own) {
		scripts = append(scripts, own)
	}
	// A rehearsal looks only for the first program of a script.
	dir := t.to.configDir
	if _, err := os.Stat(dir); err != nil {
		dir = "/" // the import has yet to make that folder
	}
	for _, script := range scripts {
		if err := (hook.Command{Args: []string{"sh", "-c", script}, Dir: dir}).Check(); err != nil && len(scripts) > 1 {
			t.leave("one of its %s hooks cannot be run: %s", kind, err)
		}
	}
	return scripts
}

// hookPrograms lists what certbot would run, in its order.
func (f *Folder) hookPrograms(kind string) (paths []string, err error) {
	dir := filepath.Join(f.Dir, "renewal-hooks", kind)
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		info, err := os.Stat(path)
		if err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0 && !strings.HasSuffix(path, "~") {
			paths = append(paths, path)
		}
	}
	return paths, err
}

// ignoringFailures joins pre hooks. certbot renews even if one fails, as when it stops a server that is not running.
func ignoringFailures(scripts []string) string {
	if len(scripts) == 0 {
		return ""
	}
	var joined string
	for _, script := range scripts {
		joined += isolate(script) + "; "
	}
	return joined + "true"
}

// despiteFailures joins post hooks, so that all of them run, and the whole fails if one does.
func despiteFailures(scripts []string) string {
	if len(scripts) < 2 {
		return strings.Join(scripts, "")
	}
	joined := "failed=0; "
	for _, script := range scripts {
		joined += isolate(script) + " || failed=1; "
	}
	return joined + "exit $failed"
}

var plainWords = regexp.MustCompile(`^[\w@%+:,./ -]+$`)

// isolate gives a script a shell of its own, unless it is a plain command that cannot affect the next one.
func isolate(script string) string {
	if plainWords.MatchString(script) && !strings.HasPrefix(script, "exec ") && !strings.HasPrefix(script, "exit") {
		return script
	}
	return "sh -c " + shellQuote(script)
}

func shellQuote(word string) string {
	if plainWords.MatchString(word) && !strings.Contains(word, " ") {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// hookText is a hook's command, followed by the text of each script that it names by its path.
func hookText(script string) string {
	all := script
	for _, word := range strings.Fields(script) {
		if path := strings.Trim(word, `"';&`); filepath.IsAbs(path) {
			all += "\n" + mentions.Text(path)
		}
	}
	return all
}
