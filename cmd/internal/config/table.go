package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// Table is a section of a configuration file. Its getters note mistakes and return zero values,
// so that one pass finds them all.
type Table struct {
	file  *file
	name  string
	node  *node
	known []string
}

func (f *file) table(name string, n *node) *Table {
	t := &Table{file: f, name: name, node: n}
	f.tables = append(f.tables, t)
	return t
}

// Fail notes a mistake at a key, or at the table's start if the key is absent or empty.
func (t *Table) Fail(key, format string, args ...any) {
	t.failAt(cmp.Or(t.node.fields[key], t.node), key, fmt.Sprintf(format, args...))
}

func (t *Table) failAt(n *node, key, message string) {
	if path := t.path(key); path != "" {
		message = path + ": " + message
	}
	t.file.fail(n.line, message)
}

func (t *Table) path(key string) string { return strings.Trim(t.name+"."+key, ".") }

// Failed reports whether the file has any mistake so far.
func (t *Table) Failed() bool { return len(t.file.mistakes) > 0 }

// Dir is the folder of the configuration file.
func (t *Table) Dir() string { return t.file.dir }

// Has reports whether a key is set.
func (t *Table) Has(key string) bool { return t.node.fields[key] != nil }

// Keys returns the keys that are set, sorted.
func (t *Table) Keys() []string { return slices.Sorted(maps.Keys(t.node.fields)) }

// Require notes a mistake if a key is not set. example shows what it should look like.
func (t *Table) Require(key, example string) {
	if !t.Has(key) {
		t.Fail(key, "missing; expected %s", example)
	}
}

func (t *Table) lookUp(key string) *node {
	if !slices.Contains(t.known, key) {
		t.known = append(t.known, key)
	}
	return t.node.fields[key]
}

func (t *Table) get(key string, kind unstable.Kind, expected string) *node {
	n := t.lookUp(key)
	if n != nil && n.kind != kind {
		t.failAt(n, key, "expected "+expected)
		return nil
	}
	return n
}

// Value reads a string through parse, whose error says what is expected. It is the zero value if the key is not set.
func Value[T any](t *Table, key string, parse func(string) (T, error)) (v T) {
	if n := t.lookUp(key); n != nil {
		v, _ = convert(t, key, n, parse)
	}
	return v
}

// List is Value for a list of strings. A single string is a list of one.
func List[T any](t *Table, key string, parse func(string) (T, error)) (values []T) {
	n := t.lookUp(key)
	if n == nil {
		return nil
	}
	items := n.items
	if n.kind != unstable.Array {
		items = []*node{n}
	}
	for _, item := range items {
		if v, ok := convert(t, key, item, parse); ok {
			values = append(values, v)
		}
	}
	return values
}

// NonEmptyList is List for a key that must be set, to at least one value.
func NonEmptyList[T any](t *Table, key, example string, parse func(string) (T, error)) []T {
	t.Require(key, example)
	if n := t.node.fields[key]; n != nil && n.kind == unstable.Array && len(n.items) == 0 {
		t.Fail(key, "empty; expected %s", example)
	}
	return List(t, key, parse)
}

func convert[T any](t *Table, key string, n *node, parse func(string) (T, error)) (v T, ok bool) {
	if n.kind != unstable.String {
		t.failAt(n, key, "expected text in quotes")
		return v, false
	}
	parsed, err := parse(n.data)
	if err != nil {
		t.failAt(n, key, err.Error())
		return v, false
	}
	return parsed, true
}

// Bool reads true or false.
func (t *Table) Bool(key string) bool {
	n := t.get(key, unstable.Bool, "true or false, without quotes")
	return n != nil && n.data == "true"
}

// Int reads a whole number from least to most, or returns fallback.
func (t *Table) Int(key string, fallback, least, most int) int {
	expected := fmt.Sprintf("a whole number from %d to %d", least, most)
	n := t.get(key, unstable.Integer, expected)
	if n == nil {
		return fallback
	}
	v, err := strconv.ParseInt(n.data, 0, 32)
	if err != nil || int(v) < least || int(v) > most {
		t.failAt(n, key, "expected "+expected)
		return fallback
	}
	return int(v)
}

// Ints is Int for a list that is not empty. A single number is a list of one.
func (t *Table) Ints(key string, least, most int) (values []int) {
	n := t.lookUp(key)
	if n == nil {
		return nil
	}
	items := n.items
	if len(items) == 0 {
		items = []*node{n}
	}
	for _, item := range items {
		v, err := strconv.ParseInt(item.data, 0, 32)
		if item.kind != unstable.Integer || err != nil || int(v) < least || int(v) > most {
			t.failAt(n, key, fmt.Sprintf("expected a list of whole numbers from %d to %d", least, most))
			return nil
		}
		values = append(values, int(v))
	}
	return values
}

// Table returns a section, or nil if there is none.
func (t *Table) Table(key string) *Table {
	if n := t.get(key, unstable.Table, fmt.Sprintf("one section [%s], in single brackets", t.path(key))); n != nil {
		return t.file.table(t.path(key), n)
	}
	return nil
}

// Tables returns the sections of a repeated kind.
func (t *Table) Tables(key string) (tables []*Table) {
	expected := fmt.Sprintf("sections [[%s]], in double brackets", t.path(key))
	if n := t.get(key, unstable.Array, expected); n != nil {
		for _, item := range n.items {
			if item.kind != unstable.Table {
				t.failAt(item, key, "expected "+expected)
				continue
			}
			tables = append(tables, t.file.table(t.path(key), item))
		}
	}
	return tables
}

func (t *Table) reportUnknown() {
	for _, key := range slices.Sorted(maps.Keys(t.node.fields)) {
		if !slices.Contains(t.known, key) {
			t.file.mistakes = append(t.file.mistakes, mistake{t.node.fields[key].line,
				fmt.Sprintf("unknown key %q; expected one of %s", t.path(key), strings.Join(t.known, ", ")), true})
		}
	}
}

// IgnoreRest spares the table's other keys, whose meaning depends on one that is wrong.
func (t *Table) IgnoreRest() { t.known = slices.AppendSeq(t.known, maps.Keys(t.node.fields)) }
