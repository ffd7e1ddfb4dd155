// Package harness starts real programs for tests and benchmarks, on loopback, and stops them again.
package harness

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// Patience is how long a test waits for something that should happen at once. It bounds hangs; it measures nothing.
const Patience = 90 * time.Second

// Need returns the path of a system program. Without it the test is skipped,
// or fails if CERTLOOP_REQUIRE_PROGRAMS is set.
func Need(tb testing.TB, program string) string {
	tb.Helper()
	postgres, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + program)
	for _, candidate := range append(postgres, program, "/usr/sbin/"+program, "/usr/local/sbin/"+program) {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(tb, program+" is not installed")
	return ""
}

// NeedRoot is Need for a test whose servers run only as root.
func NeedRoot(tb testing.TB) {
	tb.Helper()
	if os.Geteuid() != 0 {
		Missing(tb, "this test needs root")
	}
}

// Missing skips a test that this machine cannot run, or fails it if CERTLOOP_REQUIRE_PROGRAMS is set.
func Missing(tb testing.TB, why string) {
	tb.Helper()
	if os.Getenv("CERTLOOP_REQUIRE_PROGRAMS") != "" {
		tb.Fatal(why)
	}
	tb.Skip(why)
}

// Check ends the test if there is an error.
func Check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Eventually waits until check returns nil.
func Eventually(tb testing.TB, what string, check func() error) {
	tb.Helper()
	for start, pause := time.Now(), 2*time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Since(start) > Patience {
			tb.Fatalf("gave up waiting for %s: %v", what, err)
		}
		time.Sleep(pause)
	}
}

// Until is Eventually for a plain condition.
func Until(tb testing.TB, what string, condition func() bool) {
	tb.Helper()
	Eventually(tb, what, func() error {
		if !condition() {
			return errors.New("not so yet")
		}
		return nil
	})
}

// Background runs task until the test ends, and returns a function that stops it sooner.
func Background(tb testing.TB, task func(context.Context)) (stop func()) {
	stop = wait.Spawn(task)
	tb.Cleanup(stop)
	return stop
}

// Write creates a file and its folders, and returns its path.
func Write[T string | []byte](tb testing.TB, path string, content T) string {
	tb.Helper()
	Check(tb, os.MkdirAll(filepath.Dir(path), 0o755))
	Check(tb, os.WriteFile(path, []byte(content), 0o644))
	return path
}

// Read returns a file's content.
func Read(tb testing.TB, path string) []byte {
	tb.Helper()
	data, err := os.ReadFile(path)
	Check(tb, err)
	return data
}

// Contains fails the test unless text holds every one of the parts.
func Contains(tb testing.TB, text string, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			tb.Fatalf("expected %q in:\n%s", part, text)
		}
	}
}

// Fails fails the test unless err is an error whose text holds every one of the parts.
func Fails(tb testing.TB, err error, parts ...string) {
	tb.Helper()
	if err == nil {
		tb.Fatalf("expected an error with %q", parts)
	}
	Contains(tb, err.Error(), parts...)
}

// Equal fails the test unless got is want.
func Equal[T comparable](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if got != want {
		tb.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// PublicDir is a short-named temporary folder that servers which give up root can still reach.
func PublicDir(tb testing.TB) string {
	tb.Helper()
	dir, err := os.MkdirTemp("", "certloop-test-")
	Check(tb, err)
	tb.Cleanup(func() { _ = os.RemoveAll(dir) })
	Check(tb, os.Chmod(dir, 0o755))
	return dir
}

var lastPort atomic.Uint32

// Address returns a loopback address whose port is free on TCP and UDP. Ports come from below the ephemeral range,
// and each only once, so one stays free while its server is restarted.
func Address(tb testing.TB) string {
	tb.Helper()
	const first, count = 10000, 22000
	lastPort.CompareAndSwap(0, 1+rand.Uint32N(count))
	for range count {
		address := fmt.Sprintf("127.0.0.1:%d", first+lastPort.Add(1)%count)
		tcp, err := net.Listen("tcp", address)
		if err != nil {
			continue
		}
		udp, err := net.ListenPacket("udp", address)
		if _ = tcp.Close(); err == nil {
			_ = udp.Close()
			return address
		}
	}
	tb.Fatal("no free port")
	return ""
}

// Port returns the port of an address.
func Port(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}
