package deploy

import (
	"crypto/sha256"
	"fmt"
)

const maxOutput = 4 << 20

// Written returns the SHA-256, by path, of the target's files that have their content on disk.
func (w Work) Written() map[string]string {
	digests := map[string]string{}
	for _, f := range w.all {
		if f.Data != nil && f.hasContent() {
			digests[f.Path] = fmt.Sprintf("%x", sha256.Sum256(f.Data))
		}
	}
	return digests
}

// DigestAt is the SHA-256 of the file at path, as Written gives it.
func DigestAt(path string) string {
	return fmt.Sprintf("%x", sha256.Sum256(readRegular(path, maxOutput)))
}

// Paths lists the files that the target writes. Of a chain's members, those are the first and all that exist.
func (t Target) Paths() (paths []string) {
	for _, f := range t.emptyFiles() {
		paths = append(paths, f.Path)
	}
	return paths
}
