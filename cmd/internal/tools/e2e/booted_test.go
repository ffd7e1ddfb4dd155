package e2e

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/cmd/internal/tools/machine"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

const (
	insideMachine = "CERTLOOP_TEST_MACHINE"

	// packagesFolder names a folder of Debian packages. Without it, machines get this test's own build of the programs.
	packagesFolder = "CERTLOOP_TEST_PACKAGES"

	sourceTree = "../../../.."
)

// inBootedMachine runs a test as root of a new machine that has a real systemd, and certloop's packages installed.
// The test binary is started again in that machine, so that the lab is on its loopback, and paths are its paths.
// The files, which are named from the root of the source tree, are in its working folder there.
func inBootedMachine(t *testing.T, programs, files []string, test func()) {
	t.Helper()
	if os.Getenv(insideMachine) != "" {
		t.Cleanup(func() { showJournalOnFailure(t) })
		test()
		return
	}
	for _, program := range append(programs, "unbound", "dpkg-deb") {
		h.Need(t, program)
	}
	if err := machine.Available(t.Context()); err != nil {
		h.Missing(t, err.Error())
	}
	m, err := machine.Boot(t.Context())
	h.Check(t, err)
	defer func() { h.Check(t, m.Close()) }()
	if dir := os.Getenv(packagesFolder); dir != "" {
		h.Check(t, m.InstallPackages(t.Context(), dir))
	} else {
		h.Check(t, m.InstallPrograms(t.Context(), filepath.Dir(binaries.Path(t, "certloop")), sourceTree))
	}
	h.Check(t, m.Copy(t.Context(), testpki.Must(os.Executable()), "/opt/test/run"))
	for _, file := range files {
		h.Check(t, m.Copy(t.Context(), filepath.Join(sourceTree, file), "/opt/test/"+file))
	}

	only := "^" + strings.ReplaceAll(t.Name(), "/", "$/^") + "$"
	said, err := m.Run(t.Context(), "cd /opt/test; "+insideMachine+`=1 ./run -test.v -test.timeout=10m -test.run="$1"`, only)
	if err != nil || !strings.Contains(said, "--- PASS: "+t.Name()) {
		t.Fatalf("in the machine:\n%s", said)
	}
}

func showJournalOnFailure(t *testing.T) {
	journal := h.Start(t, "journalctl", "--no-pager", "--no-hostname")
	journal.Wait()
	text := journal.Output()
	if t.Failed() || strings.Contains(text, "DATA RACE") {
		t.Errorf("the journal ends with:\n%s", text[max(0, len(text)-6000):])
	}
}

// trustLab adds the lab's CA to a booted machine's roots.
func trustLab(w *world) {
	const roots = "/etc/ssl/certs/ca-certificates.crt"
	for _, file := range []string{w.TrustFile, w.RootFile} {
		h.Write(w.t, roots, append(h.Read(w.t, roots), h.Read(w.t, file)...))
	}
}

// resolveToMachine gives a booted machine a resolver that has the records, and its loopback address for the
// guides' names.
func resolveToMachine(w *world, records ...string) (stop func()) {
	records = append(records, "@ A 127.0.0.1", "www A 127.0.0.1", "mail A 127.0.0.1", "vpn A 127.0.0.1")
	return h.Unbound(w.t, guideResolver, map[string][]string{lab.Zone: {w.DNSAddr}}, strings.Join(records, "\n")).Stop
}

// asRoot starts a shell script in a booted machine. The script ends at its first failure.
func asRoot(t *testing.T, script string) *h.Process {
	t.Helper()
	return h.StartIn(t, "/", "sh", "-ec", script)
}

// liveLeaf returns a booted machine's current certificate.
func liveLeaf(name string) *x509.Certificate {
	return testpki.Must(pki.Load("/var/lib/certloop/live/"+name+"/cert.pem", pki.ReadCertificates))[0]
}

// unitProperty returns what systemd knows of a unit, such as its MainPID.
func unitProperty(t *testing.T, unit, property string) string {
	t.Helper()
	return strings.TrimSpace(h.Start(t, "systemctl", "show", "--value", "--property", property, unit).Expect(0).Output())
}
