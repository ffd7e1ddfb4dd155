package state

import (
	"context"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func open(tb testing.TB, path string) (*Dir, *Certificate) {
	tb.Helper()
	d, err := Open(path)
	h.Check(tb, err)
	tb.Cleanup(func() { _ = d.Close() })
	return d, testpki.Must(d.Certificate("web"))
}

func install(tb testing.TB, c *Certificate) *Generation {
	tb.Helper()
	ca := testpki.NewRoot("ca")
	leaf := ca.Issue("leaf")
	g, err := c.Stage(leaf.Key, []*x509.Certificate{leaf.Cert, ca.Cert}, Origin{Directory: "d", Order: "o"})
	h.Check(tb, err)
	h.Check(tb, c.Switch(g))
	return g
}

func TestLock(t *testing.T) {
	path := t.TempDir()
	d, _ := open(t, path)
	_, err := Open(path)
	h.Equal(t, "locked", errors.Is(err, ErrLocked), true)
	h.Fails(t, testpki.Must(Inspect(path)).SaveInstallation(Installation{Secret: "s"}), "reading only")
	h.Check(t, d.Close())
	leftover := h.Write(t, filepath.Join(path, "certificates", "web", ".certloop-tmp-x", "privkey.pem"), "key")
	open(t, path)
	_, err = os.Stat(leftover)
	h.Equal(t, "a leftover is gone", errors.Is(err, os.ErrNotExist), true)
}

func TestModesUnderAStrictUmask(t *testing.T) {
	path := t.TempDir()
	defer syscall.Umask(syscall.Umask(0o277))
	_, c := open(t, filepath.Join(path, "state"))
	g := install(t, c)
	for name, want := range map[string]os.FileMode{"privkey.pem": 0o600, "cert.pem": 0o644, ".": 0o755} {
		h.Equal(t, name, testpki.Must(os.Stat(filepath.Join(g.Dir, name))).Mode().Perm(), want)
	}
}

func TestNamesStayInside(t *testing.T) {
	d, _ := open(t, t.TempDir())
	for _, name := range []string{"", ".", "..", "../x", "a/b", "/etc", `a\b`, "-rf", ".hidden", "a\x00", "a b", "ü"} {
		_, err := d.Certificate(name)
		h.Fails(t, err, "certificate name")
	}
	h.Equal(t, "an account's folder", filepath.Dir(d.Account("https://../../x").root), d.path("accounts"))
}

func TestAnotherProgramsFolderIsLeftAlone(t *testing.T) {
	path := t.TempDir()
	h.Write(t, filepath.Join(path, "live", "README"), "certbot")
	_, err := Open(path)
	h.Fails(t, err, "another program's folder")
	h.Equal(t, "entries", len(testpki.Must(os.ReadDir(path))), 1)
}

func TestMovedDirectoryStillOpens(t *testing.T) {
	before, after := filepath.Join(t.TempDir(), "a"), filepath.Join(t.TempDir(), "b")
	d, c := open(t, before)
	g := install(t, c)
	h.Check(t, c.Discard(g))
	h.Check(t, errors.Join(d.Close(), os.Rename(before, after)))
	_, c = open(t, after)
	h.Equal(t, "the live certificate", testpki.Must(c.Live()).Leaf().Equal(g.Leaf()), true)
}

func TestReadersNeverSeeAMix(t *testing.T) {
	_, c := open(t, t.TempDir())
	install(t, c)
	stop := h.Background(t, func(ctx context.Context) {
		for ctx.Err() == nil {
			if g, err := c.Live(); err != nil || g == nil {
				t.Errorf("got %v, %v", g, err)
				return
			}
		}
	})
	for range 40 {
		install(t, c)
	}
	stop()
}

func FuzzStateFiles(f *testing.F) {
	f.Add([]byte(`{"cas":{"d":{"order":{"url":"u"},"failure":{"error":"e"}}},"tokens":[{"domain":"a","value":"b"}]}`))
	f.Add([]byte(`{"cas":{"d":null},"secret":"s","offset_seconds":5}`))
	d, c := open(f, f.TempDir())
	account := d.Account("https://ca.test")
	f.Fuzz(func(t *testing.T, data []byte) {
		for path, load := range map[string]func() error{
			c.path("progress.json"):    func() error { _, err := c.Progress(); return err },
			c.path("deployment.json"):  func() error { _, err := c.Deployment(); return err },
			c.path("next-key.pem"):     func() error { _, err := c.NextKey(); return err },
			d.InstallationFile():       func() error { _, err := d.Installation(); return err },
			d.path("clock.json"):       func() error { _, err := d.ClockOffset(); return err },
			d.path("format"):           func() error { _, err := d.checkFormat(); return err },
			account.registrationFile(): func() error { _, _, err := account.Load(); return err },
		} {
			h.Write(t, path, data)
			if err := load(); err != nil {
				h.Contains(t, err.Error(), d.root)
			}
		}
	})
}
