package config

import (
	"crypto/sha256"
	"sort"

	"github.com/pelletier/go-toml/v2/unstable"
)

// node is a TOML value with its line, which decoding into a struct would lose.
type node struct {
	kind   unstable.Kind // tables of all three spellings are Table, and arrays of them Array
	line   int
	data   string
	items  []*node
	fields map[string]*node

	fileDigest [sha256.Size]byte // of the file that it names, once that has been read
}

func newTable(line int) *node {
	return &node{kind: unstable.Table, line: line, fields: map[string]*node{}}
}

type treeBuilder struct{ lineEnds []int }

// parse builds the tree of a document that is known to be valid TOML.
func parse(data []byte) *node {
	var b treeBuilder
	for i, c := range data {
		if c == '\n' {
			b.lineEnds = append(b.lineEnds, i)
		}
	}
	root := newTable(1)
	var p unstable.Parser
	p.Reset(data)
	for current := root; p.NextExpression(); {
		e := p.Expression()
		if e.Kind == unstable.KeyValue {
			b.assign(current, e)
			continue
		}
		parent, key, line := b.descend(root, e.Key())
		if e.Kind == unstable.Table {
			current = parent.child(key, line)
			continue
		}
		if parent.fields[key] == nil {
			parent.fields[key] = &node{kind: unstable.Array, line: line}
		}
		current = newTable(line)
		parent.fields[key].items = append(parent.fields[key].items, current)
	}
	return root
}

func (b *treeBuilder) line(n *unstable.Node) int {
	return 1 + sort.SearchInts(b.lineEnds, int(n.Raw.Offset))
}

// child returns the table that a key leads into, which in an array of tables is the last.
func (n *node) child(key string, line int) *node {
	if n.fields[key] == nil {
		n.fields[key] = newTable(line)
	}
	c := n.fields[key]
	if len(c.items) > 0 {
		c = c.items[len(c.items)-1]
	}
	if c.fields == nil {
		return newTable(line)
	}
	return c
}

// descend follows a dotted key up to its last part.
func (b *treeBuilder) descend(table *node, keys unstable.Iterator) (parent *node, key string, line int) {
	for keys.Next() {
		key, line = string(keys.Node().Data), b.line(keys.Node())
		if !keys.IsLast() {
			table = table.child(key, line)
		}
	}
	return table, key, line
}

func (b *treeBuilder) assign(table *node, pair *unstable.Node) {
	parent, key, line := b.descend(table, pair.Key())
	parent.fields[key] = b.value(pair.Value(), line)
}

func (b *treeBuilder) value(v *unstable.Node, line int) *node {
	if v.Raw.Length > 0 {
		line = b.line(v)
	}
	n := &node{kind: v.Kind, line: line, data: string(v.Data)}
	if v.Kind == unstable.InlineTable {
		n = newTable(line)
	}
	for children := v.Children(); children.Next(); {
		if v.Kind == unstable.InlineTable {
			b.assign(n, children.Node())
		} else {
			n.items = append(n.items, b.value(children.Node(), line))
		}
	}
	return n
}
