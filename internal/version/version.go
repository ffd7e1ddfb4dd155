// Package version says which build of certloop this is.
package version

import (
	"cmp"
	"runtime/debug"
)

// release is set by the linker, in a build that cmd/internal/tools/packaging is given a version for.
var release string

// String is the release's version, else the one that the Go tool derived from the repository, else "devel".
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" && info.Main.Version != "(devel)" {
		return cmp.Or(info.Main.Version, "devel")
	}
	return cmp.Or(release, "devel")
}
