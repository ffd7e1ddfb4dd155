package device

import (
	"path/filepath"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/dnschallenge/publish"
)

// readManualHooks reads auth_hook and cleanup_hook from a table http or dns. It returns nil if the table has neither.
// others are the keys that they take the place of.
func (c *Config) readManualHooks(t *config.Table, others ...string) *publish.ManualHooks {
	if t == nil || !t.Has("auth_hook") && !t.Has("cleanup_hook") {
		return nil
	}
	hooks := &publish.ManualHooks{
		Auth:    t.Program("auth_hook"),
		Cleanup: t.Program("cleanup_hook"),
		Dir:     filepath.Join(c.Agent.StateDir, "hooks"),
	}
	if len(hooks.Auth.Args) == 0 && !t.Failed() {
		t.Fail("auth_hook", `expected a program, such as ["/usr/local/bin/publish-token"]`)
	}
	for _, key := range others {
		if t.Has(key) {
			t.Fail(key, "expected either %s or auth_hook, not both", key)
			t.IgnoreRest()
		}
	}
	return hooks
}
