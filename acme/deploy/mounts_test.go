package deploy

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestAMountedFileIsWrittenInPlace(t *testing.T) {
	if !h.OwnMounts(t) {
		return
	}
	for _, folder := range []string{"rw", "ro"} {
		s := newSite(t, ":")
		key := h.Write(t, s.path("host/key"), make([]byte, 5000))
		staple := h.Write(t, s.path("host/staple"), "old")
		s.Outputs = []Output{
			{Content: Key, Path: h.Write(t, s.path("in side/key"), "")},
			{Content: Staple, Path: h.Write(t, s.path("in side/staple"), "")},
		}
		h.Mount(t, "--bind", "-o", folder, s.path("in side"), s.path("in side"))
		h.Mount(t, "--bind", key, s.Outputs[0].Path)
		h.Mount(t, "--bind", staple, s.Outputs[1].Path)
		s.material.Staple = []byte("staple")
		for n := range 2 {
			s.expectCheckPasses()
			s.settle(n+1, 0)
			h.Equal(t, "the host's key", string(h.Read(t, key)), s.key())
			h.Equal(t, "the host's staple", string(h.Read(t, staple)), string(s.material.Staple))
			h.Equal(t, "the mode", s.mode(), 0o600)
			s.renew()
		}
		h.Mount(t, "--bind", "-o", "ro", key, s.Outputs[0].Path)
		s.expectRefusal(syscall.EROFS, "mount its folder")
	}
}

func TestPlacesThatCannotBeWritten(t *testing.T) {
	if !h.OwnMounts(t) {
		return
	}
	s := newSite(t, ":")
	h.Mount(t, "-t", "tmpfs", "-o", "ro", "tmpfs", s.dir)
	s.expectRefusal(syscall.EROFS)

	s = newSite(t, ":")
	h.Mount(t, "-t", "tmpfs", "-o", "size=4k", "tmpfs", s.dir)
	h.Write(t, s.path("key.pem"), "takes the only page")
	s.expectRefusal(syscall.ENOSPC)
}

func TestAnImmutableOutput(t *testing.T) {
	h.NeedRoot(t)
	s, chattr := newSite(t, ":"), h.Need(t, "chattr")
	if h.Start(t, chattr, "+i", h.Write(t, s.path("key.pem"), "old")).Wait() != 0 {
		t.Skip("the file system of the temporary folder has no immutable files")
	}
	t.Cleanup(func() { h.Start(t, chattr, "-i", s.path("key.pem")).Expect(0) })
	s.expectRefusal(syscall.EPERM)
}

func TestFileSystemsWithoutModesOrOwners(t *testing.T) {
	share := func(options ...string) func(*testing.T, bool) string {
		return func(t *testing.T, private bool) string {
			perms := map[bool]string{true: "--perms=u+rwx:go-rwx", false: "--perms=a+rx"}[private]
			return h.MountShare(t, append(options, perms)...)
		}
	}
	for name, mount := range map[string]func(t *testing.T, private bool) string{
		"a share that refuses":  share("--chmod-deny", "--chown-deny", "--chgrp-deny"),
		"a share that pretends": share("--chmod-ignore", "--chown-ignore", "--chgrp-ignore"),
		"FAT": func(t *testing.T, private bool) string {
			return h.MountFAT(t, map[bool]string{true: "077", false: "022"}[private])
		},
	} {
		t.Run(name, func(t *testing.T) {
			if !h.OwnMounts(t) {
				return
			}
			s := newSite(t, ":")
			dir := mount(t, true)
			s.Outputs = []Output{{Content: Key, Path: filepath.Join(dir, "new/key.pem")}, {Content: Leaf, Path: filepath.Join(dir, "leaf.pem")}}
			for n := range 2 {
				h.Check(t, s.Check())
				s.settle(n+1, 1)
				h.Equal(t, "the key", string(h.Read(t, s.Outputs[0].Path)), s.key())
				s.renew()
			}
			h.Contains(t, s.last.Warning, "leaf.pem has mode 0700, not 0644")
			s.Outputs[0].Owner = "65534"
			s.expectRefusal(nil, "set its owner", "uid=")

			dir = mount(t, false)
			s.Outputs = []Output{{Content: Key, Path: filepath.Join(dir, "key.pem")}}
			s.expectRefusal(fs.ErrPermission, "others could read it", "fmask=0077")
			h.Equal(t, "files", len(testpki.Must(os.ReadDir(dir))), 0)
			s.Outputs[0].Mode = 0o755
			s.settle(3, 1)
		})
	}
}

func TestOutputsThatDifferOnlyInCase(t *testing.T) {
	if !h.OwnMounts(t) {
		return
	}
	s := newSite(t, ":")
	outputsIn := func(dir string) []Output {
		return []Output{{Content: Key, Path: filepath.Join(dir, "web.pem")}, {Content: Leaf, Path: filepath.Join(dir, "WEB.pem")}}
	}
	s.Outputs = outputsIn(s.dir)
	s.settle(1, 0)
	s.Outputs = outputsIn(h.MountFAT(t, "077"))
	h.Fails(t, s.deliver(), "the same file")
	h.Fails(t, s.Check(), "the same file")
}
