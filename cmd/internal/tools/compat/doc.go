// Package compat holds the tests that keep this tree compatible with the last release: its Go API, commands,
// flags, configuration keys and stored state, and its programs running beside the new ones.
//
// The tests build the release from the git history, and skip without that.
package compat
