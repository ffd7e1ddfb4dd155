package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// OwnMounts runs the calling test again in a process with mounts of its own, which end with it.
// It reports whether this is that process. If not, the test is over and must return.
func OwnMounts(t *testing.T) bool {
	t.Helper()
	const mark = "CERTLOOP_TEST_OWN_MOUNTS"
	if os.Getenv(mark) != "" {
		return true
	}
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd := Isolated(t, "", `exec "$@"`, os.Args[0], "-test.v", "-test.run", pattern)
	cmd.Env = append(cmd.Environ(), mark+"=1")
	output := StartCmd(t, cmd).Expect(0, "=== RUN   "+t.Name()).Output()
	if strings.Contains(output, "--- SKIP") {
		Missing(t, output)
	}
	return false
}

// Mount runs mount with these arguments, of which the last is the mount point. It is for use after OwnMounts.
func Mount(t *testing.T, args ...string) {
	t.Helper()
	Start(t, Need(t, "mount"), args...).Expect(0)
	t.Cleanup(func() { Start(t, Need(t, "umount"), "--lazy", args[len(args)-1]).Wait() })
}

// MountShare mounts a folder that acts as a share does with the given options of bindfs, such as --chmod-ignore.
// It is for use after OwnMounts.
func MountShare(t *testing.T, options ...string) (dir string) {
	t.Helper()
	return mountFUSE(t, "bindfs", append(options, "-f", PublicDir(t))...)
}

// MountFAT mounts a new exFAT file system, whose files all have the mode that umask leaves.
// It is for use after OwnMounts.
func MountFAT(t *testing.T, umask string) (dir string) {
	t.Helper()
	image := Write(t, filepath.Join(t.TempDir(), "image"), make([]byte, 4<<20))
	Start(t, Need(t, "mkfs.exfat"), image).Expect(0)
	attach := Start(t, Need(t, "losetup"), "--find", "--show", image)
	if attach.Wait() != 0 {
		Missing(t, "this machine has no loop devices")
	}
	device := strings.TrimSpace(attach.Stdout.String())
	t.Cleanup(func() { Start(t, Need(t, "losetup"), "--detach", device).Wait() })
	// -d keeps it in the foreground.
	return mountFUSE(t, "mount.exfat-fuse", "-d", "-o", "umask="+umask, device)
}

func mountFUSE(t *testing.T, program string, args ...string) (dir string) {
	t.Helper()
	if _, err := os.Stat("/dev/fuse"); err != nil {
		Missing(t, "this machine has no FUSE")
	}
	dir = PublicDir(t)
	server := Start(t, Need(t, program), append(args, dir)...)
	Until(t, "the mount", func() bool { return server.Exited() || strings.Contains(string(Read(t, "/proc/self/mountinfo")), dir) })
	Equal(t, program+" has ended: "+server.Output(), server.Exited(), false)
	t.Cleanup(func() { Start(t, Need(t, "umount"), dir).Wait() })
	return dir
}

// Children returns the ids of a process's children, zombies too.
func Children(t *testing.T, parent int) (children []int) {
	t.Helper()
	paths, err := filepath.Glob("/proc/[0-9]*/status")
	Check(t, err)
	for _, path := range paths {
		status, _ := os.ReadFile(path) // it may have ended
		if strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", parent)) {
			pid, err := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			Check(t, err)
			children = append(children, pid)
		}
	}
	return children
}
