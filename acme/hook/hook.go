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
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/text"
)

// DefaultTimeout is how long a command may run.
const DefaultTimeout = time.Minute

const (
	maxMessage = 500
	maxResult  = 64 << 10

	// After a command has ended, its children get this long to finish its output.
	lingerTime = time.Second
)

// Command is a program and its arguments. It runs without a shell.
type Command struct {
	Args    []string
	Dir     string
	Timeout time.Duration // 0 means DefaultTimeout
}

// Run runs the command with env added to the environment. At the time limit, it and its children are killed.
// A server that it has started in the background, and left running, lives on. That server's output is discarded.
func (c Command) Run(ctx context.Context, env ...string) error { return c.run(ctx, nil, nil, env) }

// Pipe is Run for a command that reads input and writes a result of up to 64 KiB.
func (c Command) Pipe(ctx context.Context, input []byte, env ...string) ([]byte, error) {
	result, err := collect(maxResult)
	if err != nil {
		return nil, err
	}
	err = c.run(ctx, bytes.NewReader(input), result, env)
	return result.finish(), err
}

// run sends standard output to result or, if that is nil, with standard error into the text of a failure.
func (c Command) run(ctx context.Context, stdin io.Reader, result *output, env []string) error {
	if len(c.Args) == 0 {
		return errors.New("the command is empty")
	}
	messages, err := collect(maxMessage)
	if err != nil {
		return fmt.Errorf("%s: %w", c.Args[0], err)
	}
	timeout := cmp.Or(c.Timeout, DefaultTimeout)
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("killed after %s", timeout))
	defer cancel()

	cmd := exec.CommandContext(ctx, c.Args[0], c.Args[1:]...)
	cmd.Dir = c.Dir
	cmd.Env = append(slices.DeleteFunc(cmd.Environ(), isForTheServiceItself), env...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, cmp.Or(result, messages).writeEnd, messages.writeEnd
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = lingerTime
	err = cmd.Run()
	interrupted := context.Cause(ctx)
	said := text.Line(string(messages.finish()))
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	err = cmp.Or(interrupted, err)
	if strings.Contains(said, "Read-only file system") {
		said += "\n  " + durable.ReadOnlyAdvice("/the/folder/that/it/writes")
	}
	if said != "" {
		return fmt.Errorf("%s: %w: %s", c.Args[0], err, said)
	}
	return fmt.Errorf("%s: %w", c.Args[0], err)
}

// isForTheServiceItself reports whether an entry of the environment is how systemd talks to this process.
// A server that inherited it would send its own state to systemd in this service's name.
func isForTheServiceItself(entry string) bool {
	name, _, _ := strings.Cut(entry, "=")
	return name == "NOTIFY_SOCKET" || name == "WATCHDOG_PID" || name == "WATCHDOG_USEC"
}
