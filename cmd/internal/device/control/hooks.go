package control

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/bounded"
)

const maxAncestors = 64

// waitsForCaller reports whether the command would wait for the work on the certificate whose hook has sent it.
// That name is empty if it is not known.
func (cmd Command) waitsForCaller(hookOf string) bool {
	switch cmd.Action {
	case Renew, Revoke, Rehearse:
		return hookOf == "" || hookOf == cmd.Certificate
	case RunOnce, Refresh, RotateAccountKey, Reload:
		return true
	}
	return false
}

// calledByLockHolder reports whether this process descends from the one that has the state directory's lock.
// A hook's background job does not, once the hook has ended, and may wait like anybody else.
func calledByLockHolder(c *device.Config) bool {
	lock, err := os.Stat(filepath.Join(c.Agent.StateDir, "lock"))
	pid := os.Getppid()
	for n := 0; err == nil && pid > 0 && n < maxAncestors; n++ {
		if hasOpen(pid, lock) {
			return true
		}
		pid = parentOf(pid)
	}
	return false
}

// hasOpen reports whether a process has a file open. It is false where there is no /proc.
func hasOpen(pid int, file fs.FileInfo) bool {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	return slices.ContainsFunc(descriptors, func(path string) bool {
		info, err := os.Stat(path)
		return err == nil && os.SameFile(info, file)
	})
}

func parentOf(pid int) int {
	status, _ := bounded.ReadFile(fmt.Sprintf("/proc/%d/status", pid), 64<<10)
	for line := range strings.Lines(string(status)) {
		if value, ok := strings.CutPrefix(line, "PPid:"); ok {
			parent, _ := strconv.Atoi(strings.TrimSpace(value))
			return parent
		}
	}
	return 0
}
