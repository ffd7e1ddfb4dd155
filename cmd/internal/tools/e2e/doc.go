// Package e2e tests the built binaries as their users run them, against Pebble and other real programs.
package e2e
