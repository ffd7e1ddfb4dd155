// Package version says which build of certloop this is.
package version

import "runtime/debug"

// String is the module version that the Go tool recorded, or "devel".
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
