package harness

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Buffer collects output while others read it.
type Buffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

// Process is a program that a test has started.
type Process struct {
	Cmd            *exec.Cmd
	Stdout, Stderr Buffer

	tb   testing.TB
	done chan struct{}
}

// Start runs a program until it exits or the test ends.
func Start(tb testing.TB, program string, args ...string) *Process {
	tb.Helper()
	return StartCmd(tb, exec.Command(program, args...))
}

// StartIn is Start for a system program, in a folder.
func StartIn(tb testing.TB, dir, program string, args ...string) *Process {
	tb.Helper()
	cmd := exec.Command(Need(tb, program), args...)
	cmd.Dir = dir
	return StartCmd(tb, cmd)
}

// StartCmd is Start for a prepared command. Output that it sends nowhere is collected.
func StartCmd(tb testing.TB, cmd *exec.Cmd) *Process {
	tb.Helper()
	p := &Process{Cmd: cmd, tb: tb, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.Stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.Stderr
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid, cmd.WaitDelay = true, time.Second
	cmd.Env = append(cmd.Environ(), "GORACE=atexit_sleep_ms=0")
	Check(tb, cmd.Start())
	go func() {
		defer close(p.done)
		_ = cmd.Wait()
	}()
	tb.Cleanup(func() {
		running := !p.Exited()
		p.Stop()
		if strings.Contains(p.Output(), "WARNING: DATA RACE") {
			tb.Errorf("data race in %s", cmd.Path)
		} else if !running {
			return
		}
		if output := p.Output(); tb.Failed() {
			tb.Logf("%s said:\n%s", cmd, output[max(0, len(output)-8000):])
		}
	})
	return p
}

// Output is all that the program has written.
func (p *Process) Output() string { return p.Stdout.String() + p.Stderr.String() }

// Exited reports whether the program has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait returns the exit status, which is -1 after a signal.
func (p *Process) Wait() int {
	p.tb.Helper()
	select {
	case <-p.done:
	case <-time.After(4 * Patience):
		p.tb.Fatalf("%s does not end", p.Cmd)
	}
	return p.Cmd.ProcessState.ExitCode()
}

// Expect waits for the program, and fails the test unless it exits with status and has written every one of the parts.
func (p *Process) Expect(status int, parts ...string) *Process {
	p.tb.Helper()
	if got := p.Wait(); got != status {
		p.tb.Fatalf("%s: exit status %d, want %d:\n%s", p.Cmd, got, status, p.Output())
	}
	// A phrase counts too if it is wrapped onto an indented line.
	unwrapped := regexp.MustCompile(`\n +`).ReplaceAllString(p.Output(), " ")
	Contains(p.tb, p.Output(), slices.DeleteFunc(slices.Clone(parts), func(part string) bool { return strings.Contains(unwrapped, part) })...)
	return p
}

// Signal sends a signal to the program, if it still runs.
func (p *Process) Signal(s os.Signal) { _ = p.Cmd.Process.Signal(s) }

// Kill ends the program and its children at once.
func (p *Process) Kill() {
	if !p.Exited() {
		_ = syscall.Kill(-p.Cmd.Process.Pid, syscall.SIGKILL)
	}
	<-p.done
}

// Stop asks the program to end, and kills it if it does not.
func (p *Process) Stop() {
	p.Signal(syscall.SIGCONT)
	p.Signal(syscall.SIGTERM)
	select {
	case <-p.done:
	case <-time.After(15 * time.Second):
		p.Kill()
	}
}

// Await waits for a condition that the program should bring about.
func (p *Process) Await(what string, check func() error) *Process {
	p.tb.Helper()
	Eventually(p.tb, what, func() error {
		exited := p.Exited()
		err := check()
		if err != nil && exited {
			p.tb.Fatalf("%s ended before %s:\n%s", p.Cmd, what, p.Output())
		}
		return err
	})
	return p
}

// AwaitOutput waits until the program has written part.
func (p *Process) AwaitOutput(part string) *Process {
	p.tb.Helper()
	return p.Await(fmt.Sprintf("the output %q", part), func() error {
		if !strings.Contains(p.Output(), part) {
			return errors.New("not there yet")
		}
		return nil
	})
}

// AwaitPort waits until a TCP address accepts connections.
func (p *Process) AwaitPort(address string) *Process {
	p.tb.Helper()
	return p.Await("a listener at "+address, func() error {
		conn, err := net.DialTimeout("tcp", address, time.Second)
		if err == nil {
			_ = conn.Close()
		}
		return err
	})
}

// Binaries is a folder with certloop's commands, which are built when they are first needed.
type Binaries struct {
	Flags []string // for go build

	once sync.Once
	dir  string
	err  error
}

// Path returns the path of a command.
func (b *Binaries) Path(tb testing.TB, name string) string {
	tb.Helper()
	b.once.Do(func() {
		if b.dir, b.err = os.MkdirTemp("", "certloop-bin-"); b.err != nil {
			return
		}
		ctx, cancel := context.WithTimeout(context.Background(), 15*time.Minute)
		defer cancel()
		args := slices.Concat([]string{"build", "-o", b.dir}, b.Flags, []string{"github.com/certloop/certloop/cmd/certloop..."})
		if output, err := exec.CommandContext(ctx, "go", args...).CombinedOutput(); err != nil {
			b.err = fmt.Errorf("go build: %w\n%s", err, output)
		}
	})
	Check(tb, b.err)
	return filepath.Join(b.dir, name)
}

// Remove deletes the folder.
func (b *Binaries) Remove() {
	if b.dir != "" {
		_ = os.RemoveAll(b.dir)
	}
}

// Race reports whether this program was built with the race detector.
func Race() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
