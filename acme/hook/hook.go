// Package hook runs the programs that a configuration names.
package hook

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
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
func (c Command) Run(ctx context.Context, env ...string) error { return c.run(ctx, nil, nil, env) }

// Pipe is Run for a command that reads input and writes a result of up to 64 KiB.
func (c Command) Pipe(ctx context.Context, input []byte, env ...string) ([]byte, error) {
	result := tail{limit: 64 << 10}
	err := c.run(ctx, bytes.NewReader(input), &result, env)
	return result.data, err
}

func (c Command) run(ctx context.Context, stdin io.Reader, stdout *tail, env []string) error {
	timeout := cmp.Or(c.Timeout, DefaultTimeout)
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("killed after %s", timeout))
	defer cancel()
	cmd := exec.CommandContext(ctx, c.Args[0], c.Args[1:]...)
	output := tail{limit: 500}
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = c.Dir, stdin, cmp.Or(stdout, &output), &output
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
	if said := text.Line(string(output.data)); said != "" {
		return fmt.Errorf("%s: %w: %s", c.Args[0], err, said)
	}
	return fmt.Errorf("%s: %w", c.Args[0], err)
}

// tail keeps the end of what is written to it, where the reason for a failure usually is.
type tail struct {
	data  []byte
	limit int
}

func (t *tail) Write(p []byte) (int, error) {
	t.data = append(t.data, p...)
	t.data = t.data[max(0, len(t.data)-t.limit):]
	return len(p), nil
}
