package config

import (
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"slices"
)

// Digest changes when the value of one of these keys does, or the content of a file that has been read for one.
// Without keys, it is about the whole table. Comments, spacing and the order of keys make no difference.
func (t *Table) Digest(keys ...string) string {
	sum := sha256.New()
	if keys == nil {
		t.node.writeTo(sum, true)
	}
	for _, key := range keys {
		fmt.Fprintf(sum, "%q=", key)
		t.node.fields[key].writeTo(sum, true)
	}
	return fmt.Sprintf("%.12x", sum.Sum(nil))
}

// TextDigest is Digest for the whole table, without the files that it names.
func (t *Table) TextDigest() string {
	sum := sha256.New()
	t.node.writeTo(sum, false)
	return fmt.Sprintf("%.12x", sum.Sum(nil))
}

func (n *node) writeTo(w io.Writer, withFiles bool) {
	if n == nil {
		return
	}
	fmt.Fprintf(w, "(%d %q", n.kind, n.data)
	if withFiles {
		fmt.Fprintf(w, " %x", n.fileDigest)
	}
	for _, item := range n.items {
		item.writeTo(w, withFiles)
	}
	for _, key := range slices.Sorted(maps.Keys(n.fields)) {
		fmt.Fprintf(w, "%q=", key)
		n.fields[key].writeTo(w, withFiles)
	}
	fmt.Fprint(w, ")")
}
