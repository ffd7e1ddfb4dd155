// Package sandbox tells from certloop's systemd unit which folders the service will not be able to write.
// A command in a shell has no such limits, and would otherwise pass what the service then fails at.
package sandbox

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/dnschallenge/publish"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/state"
)

// Sandbox is the file system settings of a unit.
type Sandbox struct {
	readOnly, writable, hidden []string // folders
}

// Load returns the sandbox of the installed service, or nil if there is none that reads this configuration file.
// root is "/" but in tests.
func Load(root, configPath string) *Sandbox {
	options := readUnit(root)
	path, err := filepath.Abs(configPath)
	if err != nil || configOf(options) != path {
		return nil
	}
	s := new(Sandbox)
	switch last(options, "ProtectSystem") {
	case "yes", "true", "on", "1":
		s.readOnly = []string{"/usr", "/boot", "/efi"}
	case "full":
		s.readOnly = []string{"/usr", "/boot", "/efi", "/etc"}
	case "strict":
		s.readOnly = []string{"/"}
	}
	homes := []string{"/home", "/root", "/run/user"}
	switch last(options, "ProtectHome") {
	case "read-only":
		s.readOnly = append(s.readOnly, homes...)
	case "yes", "true", "on", "1", "tmpfs":
		s.hidden = homes
	}
	if slices.Contains([]string{"yes", "true", "on", "1"}, last(options, "PrivateTmp")) {
		s.hidden = append(s.hidden, "/tmp", "/var/tmp")
	}
	s.readOnly = append(s.readOnly, paths(options, "ReadOnlyPaths")...)
	s.hidden = append(s.hidden, paths(options, "InaccessiblePaths")...)
	s.writable = slices.Concat(paths(options, "ReadWritePaths"), paths(options, "BindPaths"))
	for _, name := range paths(options, "StateDirectory") {
		s.writable = append(s.writable, filepath.Join("/var/lib", name))
	}
	return s
}

// Check fails if the service could not write into folder.
func (s *Sandbox) Check(folder string) error {
	if resolved, err := durable.Resolve(folder); err == nil {
		folder = resolved
	}
	// As in systemd, the setting for the longest path decides.
	writable := longestParent(s.writable, folder)
	switch {
	case longestParent(s.hidden, folder) > writable:
		return fmt.Errorf("the service certloop has a private copy of %s, or cannot see it\n  choose another folder, or run systemctl edit certloop and put this under [Service]:\n  BindPaths=%[1]s", folder)
	case longestParent(s.readOnly, folder) > writable:
		return fmt.Errorf("%s is read-only for the service certloop\n  %s", folder, durable.ReadOnlyAdvice(folder))
	}
	return nil
}

// longestParent is the length of the longest of the parents that holds folder, or 0.
func longestParent(parents []string, folder string) (length int) {
	for _, parent := range parents {
		if rel, err := filepath.Rel(parent, folder); err == nil && filepath.IsLocal(rel) {
			length = max(length, len(filepath.Clean(parent)))
		}
	}
	return length
}

// Checks returns a check for a certificate if the service could not write one of its folders.
func (s *Sandbox) Checks(stateDir string, c agent.Certificate) []state.Check {
	folders := []string{stateDir}
	for _, m := range c.AllMethods() {
		if roots, ok := m.Publisher.(publish.Webroot); ok {
			folders = append(folders, roots...)
		}
	}
	for _, t := range c.Deploy {
		for _, path := range t.Paths() {
			if resolved, err := durable.Resolve(path); err == nil {
				path = resolved
			}
			folders = append(folders, filepath.Dir(path))
		}
	}
	var errs []error
	for _, folder := range slices.Compact(slices.Sorted(slices.Values(folders))) {
		errs = append(errs, s.Check(folder))
	}
	return []state.Check{state.Judge("the service's sandbox", "certloop.service may write the state, the webroots and the outputs", "certloop.service may write all that this needs", "", errors.Join(errs...))}
}
