package main

import (
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/machine"
	h "github.com/certloop/certloop/internal/harness"
)

func TestMachineGetsACertificateFromItsLab(t *testing.T) {
	h.Need(t, "unbound")
	if err := machine.Available(t.Context()); err != nil {
		h.Missing(t, err.Error())
	}
	dir := t.TempDir()
	program, enter := filepath.Join(dir, "tryout"), filepath.Join(dir, "enter")
	// The other programs are built only to fill Go's cache, so that the wait below is not for the compiler.
	h.Check(t, exec.CommandContext(t.Context(), "go", "build", "-o", dir, ".", module+"/cmd/certloop", module+"/cmd/certloop-server").Run())
	tryout := h.Start(t, program, "--enter", enter).AwaitOutput("The machine is up")

	h.Start(t, enter, "getent", "hosts", "www.example.test").Expect(0, "127.0.0.1")
	h.Start(t, enter, "sh", "-ec", `
		certloop init --ca $CA --accept-terms --token-service $TOKENS --enroll-code $CODE
		certloop run --once
		openssl verify -CAfile /etc/ssl/certs/ca-certificates.crt -untrusted /var/lib/certloop/live/*/chain.pem /var/lib/certloop/live/*/cert.pem
	`).Expect(0, "cert.pem: OK")
	h.Start(t, enter, "sh", "-c", "exit 3").Expect(3)

	tryout.Signal(syscall.SIGINT)
	tryout.Expect(0)
}
