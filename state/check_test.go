package state

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/certloop/certloop/internal/durable"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// checkSwitch checks the state directory at path as a reader, and expects everything in around to stay as it is.
func checkSwitch(t *testing.T, around, path string) error {
	t.Helper()
	names := func() (list string) {
		h.Check(t, filepath.WalkDir(around, func(path string, _ fs.DirEntry, err error) error {
			list += path + "\n"
			return err
		}))
		return list
	}
	before := names()
	err := testpki.Must(testpki.Must(Inspect(path)).Certificate("web")).CheckSwitch()
	h.Equal(t, "the files after a check", names(), before)
	return err
}

func TestCheckSwitchLeavesNothing(t *testing.T) {
	around := t.TempDir()
	path := filepath.Join(around, "not", "yet")
	h.Check(t, checkSwitch(t, around, path))
	d := testpki.Must(Open(path))
	defer d.Close()
	h.Check(t, checkSwitch(t, around, path))
	h.Check(t, os.Mkdir(filepath.Join(path, "live", "web"), 0o755))
	h.Fails(t, checkSwitch(t, around, path), "not a symbolic link")
}

func TestCheckSwitchFindsEachFolderThatIsReadOnly(t *testing.T) {
	if !h.OwnMounts(t) {
		return
	}
	for _, folder := range []string{".", "live", "certificates/web", "certificates/web/generations"} {
		path := t.TempDir()
		h.Check(t, testpki.Must(Open(path)).Close())
		h.Check(t, os.MkdirAll(filepath.Join(path, "certificates/web/generations"), 0o755))
		folder = filepath.Join(path, folder)
		h.Mount(t, "--bind", "-o", "ro", folder, folder)
		err := checkSwitch(t, path, path)
		h.Fails(t, err, folder)
		h.Equal(t, "the cause of "+err.Error(), errors.Is(err, syscall.EROFS), true)
	}
}

func TestStateOnFAT(t *testing.T) {
	if !h.OwnMounts(t) {
		return
	}
	path := h.MountFAT(t, "077")
	d := testpki.Must(Open(path))
	defer d.Close()
	h.Fails(t, checkSwitch(t, path, path), filepath.Join(path, "live", "web"), "no symbolic links", "state_dir")

	testpki.Must(d.Certificate("web"))
	_, err := d.Certificate("Web")
	h.Fails(t, err, "ignores case", `"web"`)

	// FAT has no hard links, with which a new file is made elsewhere.
	file := filepath.Join(path, "certloop.toml")
	h.Check(t, durable.Create(file, []byte("first"), 0o644))
	h.Equal(t, "a second file of that name", errors.Is(durable.Create(file, []byte("second"), 0o644), fs.ErrExist), true)
	h.Equal(t, "the content", string(h.Read(t, file)), "first")
}

func TestStateOnAShare(t *testing.T) {
	if !h.OwnMounts(t) {
		return
	}
	private := h.MountShare(t, "--chmod-deny", "--perms=go-rwx")
	h.Check(t, checkSwitch(t, private, private))
	public := h.MountShare(t, "--chmod-ignore", "--perms=a+r")
	h.Fails(t, checkSwitch(t, public, public), "others could read it", "file_mode=0600")
}
