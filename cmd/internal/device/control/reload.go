package control

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/wait"
)

const restartPatience = time.Minute

// ReloadDaemon has the daemon read its configuration again, and fails unless it then runs with c.
func ReloadDaemon(ctx context.Context, c *device.Config) error {
	r, err := askDaemon(ctx, c, Command{Action: Reload})
	// The daemon is at another socket if state_dir has changed, and one of an earlier release knows only the signal.
	// systemd says which process it is.
	pid, notSet := strconv.Atoi(os.Getenv("MAINPID"))
	unreachable := errors.Is(err, errNoDaemon) || err != nil && strings.Contains(err.Error(), "does not know the command")
	if unreachable && notSet == nil && pid > 0 {
		r, err = hangUp(ctx, c, pid)
	}
	if err == nil && r.Digest != "" && r.Digest != c.Digest {
		return fmt.Errorf("the daemon has reloaded, but its configuration is not %s as that is now", c.Path)
	}
	return err
}

// hangUp sends SIGHUP, and waits for a daemon to answer in c's state directory.
func hangUp(ctx context.Context, c *device.Config, pid int) (Result, error) {
	if err := syscall.Kill(pid, syscall.SIGHUP); err != nil {
		return Result{}, fmt.Errorf("signal the daemon: %w", err)
	}
	ctx, cancel := wait.Within(ctx, restartPatience)
	defer cancel()
	for {
		r, err := askDaemon(ctx, c, Command{Action: status})
		if !errors.Is(err, errNoDaemon) {
			return r, err
		}
		if wait.For(ctx, lockPoll) != nil {
			return r, fmt.Errorf("the daemon has not taken up %s\n  its log says why", c.Agent.StateDir)
		}
	}
}
