package cli

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// runAsInit is all that the program does as PID 1 of a container: it runs itself again as a child, passes
// signals on, and collects every process that ends. It returns the child's exit status.
//
// PID 1 inherits all orphans, and they stay as zombies until it waits for them. A process that also ran
// commands could not do that, because waiting for any child would take their exit statuses away.
func runAsInit() (int, error) {
	signals := make(chan os.Signal, 16)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGQUIT)
	child, err := startSelf()
	if err != nil {
		return 0, fmt.Errorf("start itself below PID 1: %w", err)
	}
	// This ends with the process.
	go func() {
		for s := range signals {
			_ = child.Signal(s) // it has ended
		}
	}()
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, 0, nil)
		switch {
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return 0, fmt.Errorf("wait as PID 1: %w", err)
		case pid == child.Pid && status.Signaled():
			return 128 + int(status.Signal()), nil // as shells and container engines report it
		case pid == child.Pid:
			return status.ExitStatus(), nil
		}
	}
}

func startSelf() (*os.Process, error) {
	// The name that it was started by works without /proc.
	path, err := os.Executable()
	if _, missing := os.Stat(path); err != nil || missing != nil {
		path, err = exec.LookPath(os.Args[0])
	}
	if err != nil {
		return nil, err
	}
	// In a process group of its own, with the terminal if there is one, the child gets Ctrl-C once and not twice.
	_, noTerminal := unix.IoctlGetInt(syscall.Stdin, unix.TIOCGPGRP)
	return os.StartProcess(path, os.Args, &os.ProcAttr{
		Files: []*os.File{os.Stdin, os.Stdout, os.Stderr},
		Sys:   &syscall.SysProcAttr{Setpgid: true, Foreground: noTerminal == nil},
	})
}
