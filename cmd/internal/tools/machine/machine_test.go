package machine

import (
	"os"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

func TestMachineKeepsToItself(t *testing.T) {
	if err := Available(t.Context()); err != nil {
		h.Missing(t, err.Error())
	}
	m, err := Boot(t.Context())
	h.Check(t, err)
	t.Cleanup(func() { _ = m.Close() })
	run := func(script string) string {
		t.Helper()
		said, err := m.Run(t.Context(), script)
		h.Check(t, err)
		return strings.TrimSpace(said)
	}

	h.Equal(t, "the first process", run("cat /proc/1/comm"), "systemd")
	h.Equal(t, "failed units", run("systemctl --failed --no-legend"), "")
	h.Equal(t, "interfaces that are up", run("ip -brief link show up | cut -d' ' -f1"), "lo")
	h.Equal(t, "block devices", run("find /dev -type b"), "")
	h.Contains(t, run("findmnt -no OPTIONS -T /proc/sys/kernel; findmnt -no OPTIONS /sys"), "ro,", "\nro,")

	const written = "/etc/written-in-a-machine"
	run("systemd-run --wait --property PrivateDevices=yes touch " + written + "; test -e " + written)
	h.Check(t, m.Close())
	// A control group can be removed only once its last process has ended.
	for _, path := range []string{written, m.cgroup} {
		_, err := os.Stat(path)
		h.Fails(t, err, "no such file")
	}
}
