package compat

import (
	"encoding/json"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// move is a type that the release declared in an internal package, and let programs use through an alias,
// a field or a method. No program could write its package's path, so moving it breaks none. apidiff cannot know
// that: it reports each use of the type as changed, and does not look inside.
type move struct{ from, to string }

func moves() (all []move) {
	add := func(from, to string, names ...string) {
		for _, name := range names {
			all = append(all, move{from + "." + name, to + "." + name})
		}
	}
	add("internal/bundle", "staple/bundle", "Bundle", "Status", "Look")
	add("internal/command", "acme/hook", "Command")
	add("internal/deploy", "acme/deploy", "Target", "Output", "Content", "Access", "Material", "Work", "File")
	add("internal/feed", "state/model", "Record", "Position", "Change", "Lease")
	add("internal/revoked", "state/model", "Revocation", "Edition")
	add("internal/staplefiles", "staple/watch", "Sources", "File")
	return append(all,
		move{"internal/tlsprobe.Target", "acme/deploy.Endpoint"},
		move{"internal/tlsprobe.Presented", "acme/deploy.Presented"},
		move{"internal/durable.Owner", "acme/deploy.IDs"},
	)
}

func TestGoAPI(t *testing.T) {
	t.Parallel()
	releaseDir(t)
	for _, change := range incompatibleChanges(t, released.source(t), current.source(t), moves()) {
		t.Error(change)
	}
}

// incompatibleChanges returns what apidiff reports of two trees, without the moves and with the changes to moved types.
func incompatibleChanges(t *testing.T, before, after string, moves []move) (changes []string) {
	apidiff := h.Need(t, "apidiff")
	var from, to []string
	for _, m := range moves {
		from, to = append(from, m.from), append(to, m.to)
	}
	report, err := run("", nil, apidiff, "-m", "-incompatible", export(t, apidiff, before, from, from), export(t, apidiff, after, from, to))
	h.Check(t, err)
	for line := range strings.Lines(report) {
		// Nothing can import the commands.
		if line = strings.TrimSpace(line); !onlyMoved(line, moves) && !strings.Contains(line, "/cmd/") {
			changes = append(changes, line)
		}
	}
	return changes
}

// export writes the API of the module in dir to a file. It adds a package, moved, which embeds each of the types in
// a struct with one of the labels as its name, so that apidiff compares their fields and methods.
func export(t *testing.T, apidiff, dir string, labels, types []string) string {
	var imports, declarations strings.Builder
	for n, name := range types {
		pkg, name, _ := strings.Cut(name, ".")
		fmt.Fprintf(&imports, "import p%d %q\n", n, module+"/"+pkg)
		label := "Was_" + strings.ReplaceAll(path.Base(labels[n]), ".", "_")
		fmt.Fprintf(&declarations, "type t%d = p%[1]d.%s\ntype %s struct{ t%[1]d }\n", n, name, label)
	}
	scratch := t.TempDir()
	source := h.Write(t, filepath.Join(scratch, "moved.go"), "package moved\n"+imports.String()+declarations.String())
	overlay := testpki.Must(json.Marshal(map[string]map[string]string{"Replace": {filepath.Join(dir, "moved", "moved.go"): source}}))
	flags := os.Getenv("GOFLAGS") + " -buildvcs=false -overlay=" + h.Write(t, filepath.Join(scratch, "overlay.json"), overlay)
	file := filepath.Join(scratch, "api")
	_, err := run(dir, []string{"GOFLAGS=" + flags}, apidiff, "-m", "-w", file, module)
	h.Check(t, err)
	return file
}

// onlyMoved reports whether a line of apidiff's shows the same type on both sides, once the moves are made.
func onlyMoved(line string, moves []move) bool {
	_, change, _ := strings.Cut(line, ": changed from ")
	before, after, found := strings.Cut(change, " to ")
	for _, m := range moves {
		before = regexp.MustCompile(regexp.QuoteMeta(module+"/"+m.from)+`\b`).ReplaceAllString(before, module+"/"+m.to)
	}
	return found && before == after
}

func TestTheAPICheckSeesThroughAMove(t *testing.T) {
	t.Parallel()
	tree := func(pkg, declarations, public string) string {
		dir := t.TempDir()
		h.Write(t, filepath.Join(dir, "go.mod"), "module "+module+"\ngo 1.26\n")
		h.Write(t, filepath.Join(dir, pkg, "a.go"), "package a\n"+declarations)
		h.Write(t, filepath.Join(dir, "agent", "agent.go"), fmt.Sprintf("package agent\nimport a %q\ntype T = a.T\n%s", module+"/"+pkg, public))
		return dir
	}
	const declarations, public = "type T struct{ A int }\nfunc (*T) M() {}", "func F(T) {}"
	before := tree("internal/a", declarations, public)
	for want, after := range map[string]string{
		"":           tree("b", declarations, public),
		"A: removed": tree("b", strings.Replace(declarations, "A int", "B int", 1), public),
		"(*T).M, ":   tree("b", "type T struct{ A int }", public),
		"comparable": tree("b", strings.Replace(declarations, "A int", "A int; B []int", 1), public),
		"F: changed": tree("b", declarations, "func F(T, int) {}"),
	} {
		changes := strings.Join(incompatibleChanges(t, before, after, []move{{"internal/a.T", "b.T"}}), "\n")
		h.Contains(t, changes, want)
		h.Equal(t, "no changes in "+changes, changes == "", want == "")
	}
}
