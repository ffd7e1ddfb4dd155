// Package deploy gets certificates to the servers that present them.
package deploy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"syscall"
	"time"

	"github.com/certloop/certloop/internal/text"
)

// DefaultTimeout is how long a command may run.
const DefaultTimeout = time.Minute

// Command is a program and its arguments. It runs without a shell.
type Command struct {
	Args    []string
	Dir     string
	Timeout time.Duration // 0 means DefaultTimeout
}

// Run runs the command with env added to the environment. At the time limit, it and its children are killed.
func (c Command) Run(ctx context.Context, env ...string) error {
	timeout := cmp.Or(c.Timeout, DefaultTimeout)
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("killed after %s", timeout))
	defer cancel()
	cmd := exec.CommandContext(ctx, c.Args[0], c.Args[1:]...)
	var output tail
	cmd.Dir, cmd.Stdout, cmd.Stderr = c.Dir, &output, &output
	cmd.Env = append(cmd.Environ(), env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	// A server that the command has started may keep the output open for good.
	cmd.WaitDelay = time.Second
	err := cmd.Run()
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if said := text.Line(string(output)); said != "" {
		return fmt.Errorf("%s: %w: %s", c.Args[0], err, said)
	}
	return fmt.Errorf("%s: %w", c.Args[0], err)
}

// tail keeps the end of what is written to it, where the reason for a failure usually is.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-500):]
	return len(p), nil
}
