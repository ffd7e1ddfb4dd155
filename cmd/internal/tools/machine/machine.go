// Package machine boots a throw-away Debian with a real systemd, to try certloop as its users run it.
//
// A machine has the programs that its host has installed. It has processes, mounts and a network of its own, with
// only a loopback interface, and its files are an overlay in memory. It needs Linux and root.
package machine

import (
	"bufio"
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

//go:embed boot.sh
var bootScript string

const (
	bootTimeout = 3 * time.Minute
	searchPath  = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

	// forbiddenCapabilities would let a process change the kernel, clock or devices that it shares with the host.
	forbiddenCapabilities = "-sys_module,-sys_time,-sys_rawio,-sys_boot,-mknod,-syslog,-wake_alarm,-mac_admin,-audit_control,-audit_read"
)

// Machine is a booted machine. It runs until Close, or until the process that booted it ends.
type Machine struct {
	pid        string // of its systemd, as the host sees it
	cgroup     string // its folder on the host
	supervisor *exec.Cmd
	lifeline   io.Closer // the supervisor ends the machine when this is closed
	complaints bytes.Buffer
}

// Available returns why this host cannot boot a machine, or nil.
func Available(ctx context.Context) error {
	if os.Geteuid() != 0 {
		return errors.New("booting a machine needs root")
	}
	const needs = `
		test -x /lib/systemd/systemd || { echo systemd is not installed; exit 1; }
		test -L /lib || { echo /lib is not a link into /usr; exit 1; }
		test -w "$(findmnt -n -f -t cgroup2 -o TARGET)" || { echo no cgroup2 file system is writable; exit 1; }
		for program in ip nsenter setpriv dbus-daemon; do
			command -v $program >/dev/null || { echo $program is not installed; exit 1; }
		done
		unshare --mount --pid --net --uts --ipc --cgroup --fork true`
	check := exec.CommandContext(ctx, "sh", "-c", needs)
	check.Env = []string{searchPath}
	said, err := check.CombinedOutput()
	if err != nil {
		return fmt.Errorf("this host cannot boot a machine: %s", bytes.TrimSpace(said))
	}
	return nil
}

// Boot starts a machine, and returns once its systemd has finished starting. No server is running yet.
func Boot(ctx context.Context) (*Machine, error) {
	if err := Available(ctx); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, bootTimeout)
	defer cancel()

	m := &Machine{supervisor: exec.Command("sh", "-c", bootScript, bootScript, "supervise")}
	m.supervisor.Env = []string{searchPath, "FORBIDDEN_CAPABILITIES=" + forbiddenCapabilities}
	m.supervisor.Stderr = &m.complaints
	stdout, err := m.supervisor.StdoutPipe()
	if err != nil {
		return nil, err
	}
	m.lifeline, err = m.supervisor.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := m.supervisor.Start(); err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = m.lifeline.Close() })()

	_, err = fmt.Fscanf(bufio.NewReader(stdout), "%s\n%s\n", &m.cgroup, &m.pid)
	if err == nil {
		err = m.awaitSystemd(ctx)
	}
	if err != nil {
		_ = m.Close() // what it complains of is in the error below
		return nil, fmt.Errorf("boot a machine: %w\n%s", err, &m.complaints)
	}
	return m, nil
}

func (m *Machine) awaitSystemd(ctx context.Context) error {
	for {
		_, err := m.Run(ctx, "systemctl is-active multi-user.target")
		if err == nil {
			return nil
		}
		if wait.For(ctx, 100*time.Millisecond) != nil {
			return fmt.Errorf("systemd did not start: %w", err)
		}
	}
}

// Close ends every process of the machine at once, and discards its files.
func (m *Machine) Close() error {
	_ = m.lifeline.Close()
	if err := m.supervisor.Wait(); err != nil {
		return fmt.Errorf("end the machine: %w\n%s", err, &m.complaints)
	}
	return nil
}

// Enter returns the words that, put before a command, run it in the machine as root, with a plain environment.
func (m *Machine) Enter() []string {
	// systemd can tell who is calling only if the caller is in one of the machine's control groups.
	const joinCgroup = `echo $$ >"$0/init.scope/cgroup.procs" && exec "$@"`
	return []string{
		"sh", "-c", joinCgroup, m.cgroup,
		"nsenter", "--target", m.pid, "--mount", "--pid", "--net", "--uts", "--ipc", "--cgroup",
		"setpriv", "--bounding-set", forbiddenCapabilities,
		"env", "-i", searchPath, "HOME=/root", "LANG=C.UTF-8",
	}
}

// Command prepares a program to run in the machine.
func (m *Machine) Command(ctx context.Context, args ...string) *exec.Cmd {
	words := append(m.Enter(), args...)
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.WaitDelay = time.Second
	return cmd
}

// Run runs a shell script in the machine up to its first failure, and returns its output. args become $1 and so on.
func (m *Machine) Run(ctx context.Context, script string, args ...string) (string, error) {
	said, err := m.Command(ctx, append([]string{"sh", "-ec", script, "sh"}, args...)...).CombinedOutput()
	if err != nil {
		return string(said), fmt.Errorf("%s: %w\n%s", strings.TrimSpace(script), err, said)
	}
	return string(said), nil
}

// Copy copies a file of the host into the machine, with its mode, and makes the folders that lead to it.
func (m *Machine) Copy(ctx context.Context, from, to string) error {
	file, err := os.Open(from)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	const save = `mkdir -p "$(dirname "$0")" && cat >"$0" && chmod "$1" "$0"`
	cmd := m.Command(ctx, "sh", "-c", save, to, fmt.Sprintf("%o", info.Mode().Perm()))
	cmd.Stdin = file
	said, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("copy %s into the machine: %w\n%s", from, err, said)
	}
	return nil
}
