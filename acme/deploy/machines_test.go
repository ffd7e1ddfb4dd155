package deploy

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/certloop/certloop/acme/hook"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

// site delivers to one target as the agent does, and keeps what the agent would store and log.
type site struct {
	Target
	t        *testing.T
	dir      string
	material Material
	last     state.Delivery
	warnings []string
}

// newSite has one output, key.pem, and a reload command that runs script.
func newSite(t *testing.T, script string) *site {
	s := &site{t: t, dir: h.PublicDir(t)}
	s.Outputs = []Output{{Content: Key, Path: s.path("key.pem")}}
	s.Reload = hook.Command{Args: []string{"sh", "-c", "echo >> reloads; " + script}, Dir: s.dir}
	s.renew()
	return s
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) renew() {
	root := testpki.NewRoot("root")
	leaf := root.Issue("a.test")
	s.material = Material{Key: leaf.Key, Chain: []*x509.Certificate{leaf.Cert, root.Cert}}
}

func (s *site) key() string { return string(testpki.Must(pki.EncodeKey(s.material.Key))) }

func (s *site) deliver() error {
	work := testpki.Must(s.Plan(s.material, s.last))
	if !work.Pending() {
		s.last = work.Done
		return nil
	}
	s.last = work.Unfinished()
	if err := work.Do(s.t.Context(), nil); err != nil {
		return err
	}
	var warning string
	if s.last, warning = work.Finished(); warning != "" {
		s.warnings = append(s.warnings, warning)
	}
	return nil
}

// settle delivers several times, and then expects nothing pending and these totals.
func (s *site) settle(reloads, warnings int) {
	s.t.Helper()
	for range 3 {
		h.Check(s.t, s.deliver())
	}
	h.Equal(s.t, "pending", testpki.Must(s.Plan(s.material, s.last)).Pending(), false)
	h.Equal(s.t, "reloads", len(h.Read(s.t, s.path("reloads"))), reloads)
	h.Equal(s.t, fmt.Sprint("warnings ", s.warnings), len(s.warnings), warnings)
}

func (s *site) mode() fs.FileMode { return testpki.Must(os.Stat(s.Outputs[0].Path)).Mode() }

// listing describes everything in the site's folder.
func (s *site) listing() (text string) {
	h.Check(s.t, filepath.Walk(s.dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			text += fmt.Sprintln(path, info.Mode(), string(readRegular(path, 1<<20)))
		}
		return err
	}))
	return text
}

// expectRefusal expects Check and a delivery to fail alike, and Check to change nothing.
func (s *site) expectRefusal(cause error, parts ...string) {
	s.t.Helper()
	before := s.listing()
	checked := s.Check()
	h.Equal(s.t, "the files after a check", s.listing(), before)
	for _, err := range []error{checked, s.deliver()} {
		h.Fails(s.t, err, append(parts, s.Outputs[0].Path)...)
		h.Equal(s.t, "a temporary name in "+err.Error(), strings.Contains(err.Error(), "certloop-tmp"), false)
		h.Equal(s.t, fmt.Sprintf("%v in %v", cause, err), cause == nil || errors.Is(err, cause), true)
	}
}

func (s *site) expectCheckPasses() {
	s.t.Helper()
	before := s.listing()
	h.Check(s.t, s.Check())
	h.Equal(s.t, "the files after a check", s.listing(), before)
}

func TestAReloadThatChangesAnOutputRunsOnce(t *testing.T) {
	for script, warning := range map[string]string{
		"chmod 640 key.pem":                             "key.pem has mode 0640, not 0600",
		"echo dhparam >> key.pem":                       "key.pem has another content",
		"mv key.pem elsewhere.pem":                      "key.pem is gone",
		"cp key.pem x; mv x key.pem; chmod 400 key.pem": "has mode 0400",
	} {
		t.Run(script, func(t *testing.T) {
			s := newSite(t, script)
			s.settle(1, 1)
			h.Contains(t, s.last.Warning, warning)
			s.renew()
			s.settle(2, 1)

			// A change by anyone else is still undone.
			h.Check(t, os.RemoveAll(s.path("key.pem")))
			h.Write(t, s.path("key.pem"), "damaged")
			s.settle(3, 1)
		})
	}
}

func TestTheWarningGoesWhenTheConfigurationAgrees(t *testing.T) {
	s := newSite(t, "chmod 640 key.pem")
	s.settle(1, 1)
	s.Outputs[0].Mode = 0o640
	s.settle(1, 1)
	h.Equal(t, "the stored warning", s.last.Warning+s.last.Altered, "")
}

func TestAReloadForAStapleStartsFromFreshFiles(t *testing.T) {
	s := newSite(t, "echo dhparam >> key.pem")
	s.Outputs, s.ReloadOnStaple = append(s.Outputs, Output{Content: Staple, Path: s.path("staple")}), true
	s.settle(1, 1)
	s.material.Staple = []byte("staple")
	s.settle(2, 1)
	h.Equal(t, "the key", string(h.Read(t, s.path("key.pem"))), s.key()+"dhparam\n")

	s.ReloadOnStaple = false
	s.settle(3, 1)
	s.material.Staple = []byte("another")
	s.settle(3, 1)
}

func TestChangesAfterTheReloadDoNotReloadForEver(t *testing.T) {
	s := newSite(t, ":")
	s.settle(1, 0)
	h.Check(t, os.Chmod(s.path("key.pem"), 0o644))
	s.settle(1, 1)
	h.Equal(t, "the mode", s.mode(), 0o600)

	for n := range 6 {
		h.Write(t, s.path("key.pem"), "damaged")
		s.settle(1+min(n+1, maxRepairs), 1+n/maxRepairs)
		h.Equal(t, "the key", string(h.Read(t, s.path("key.pem"))), s.key())
	}
	h.Contains(t, s.last.Warning, "keeps changing")

	s.last.Process = "an earlier container"
	h.Check(t, os.Remove(s.path("key.pem")))
	s.settle(2+maxRepairs, 2)
	h.Equal(t, "the stored warning", s.last.Warning, "")
}

func TestANewModeIsStillReloaded(t *testing.T) {
	s := newSite(t, ":")
	s.settle(1, 0)
	s.Outputs[0].Mode = 0o640
	s.settle(2, 0)
}

func TestALinkStaysAndItsTargetIsWritten(t *testing.T) {
	s := newSite(t, ":")
	h.Check(t, errors.Join(
		os.MkdirAll(s.path("deep/real"), 0o755), os.Symlink("deep/real", s.path("folder")),
		os.Symlink("folder/../real/second", s.path("key.pem")), os.Symlink("target", s.path("deep/real/second")),
		os.Symlink(s.path("deep/staple"), s.path("staple")),
	))
	s.Outputs, s.material.Staple = append(s.Outputs, Output{Content: Staple, Path: s.path("staple")}), []byte("staple")
	for n := range 2 {
		s.expectCheckPasses()
		s.settle(n+1, 0)
		h.Equal(t, "the target", string(h.Read(t, s.path("deep/real/target"))), s.key())
		h.Equal(t, "the staple's target", string(readRegular(s.path("deep/staple"), 100)), string(s.material.Staple))
		h.Equal(t, "the link", testpki.Must(os.Readlink(s.path("staple"))), s.path("deep/staple"))
		before := s.Fingerprint()
		h.Write(t, s.path("deep/real/target"), "changed")
		h.Equal(t, "the same fingerprint", s.Fingerprint() == before, false)
		s.renew()
	}
}

func TestPlantedLinks(t *testing.T) {
	const nobody, other = 65534, 4242
	type folder struct {
		uid, gid int
		mode     fs.FileMode
	}
	private, open, sticky := folder{0, 0, 0o755}, folder{0, 0, 0o777}, folder{0, 0, 0o777 | fs.ModeSticky}
	for name, test := range map[string]struct {
		linkOwner int
		from, to  folder
		refused   string
	}{
		"root's own":                    {0, private, private, ""},
		"root's own in /tmp":            {0, sticky, private, ""},
		"in a folder of root's group":   {0, folder{0, 0, 0o775}, private, ""},
		"a user's, to their folder":     {nobody, folder{nobody, 0, 0o755}, folder{nobody, 0, 0o700}, ""},
		"between open folders":          {nobody, open, open, ""},
		"between a group's folders":     {0, folder{0, other, 0o775}, folder{0, other, 0o770}, ""},
		"a user's, in /tmp":             {nobody, sticky, private, "user 65534"},
		"a user's, to root's in /tmp":   {nobody, sticky, sticky, "user 65534"},
		"a user's, to another's folder": {nobody, sticky, folder{other, 0, 0o755}, "user 65534"},
		"in a user's folder":            {0, folder{nobody, 0, 0o755}, private, "user 65534"},
		"in a group's folder":           {0, folder{0, other, 0o775}, private, "group 4242"},
		"in an open folder":             {0, open, private, "any user"},
	} {
		t.Run(name, func(t *testing.T) {
			h.NeedRoot(t)
			s := newSite(t, ":")
			target, link := h.Write(t, s.path("to/file"), "precious"), s.path("from/link")
			h.Check(t, errors.Join(os.Mkdir(s.path("from"), 0o755), os.Symlink(target, link), os.Lchown(link, test.linkOwner, 0)))
			for dir, f := range map[string]folder{"from": test.from, "to": test.to} {
				h.Check(t, errors.Join(os.Chown(s.path(dir), f.uid, f.gid), os.Chmod(s.path(dir), f.mode)))
			}
			s.Outputs[0].Path = link
			want := "precious"
			if test.refused == "" {
				s.expectCheckPasses()
				s.settle(1, 0)
				want = s.key()
			} else {
				s.expectRefusal(fs.ErrPermission, test.refused, "could have planted")
				h.Fails(t, File{Path: link}.Write(), "could have planted")
			}
			h.Equal(t, "the target", string(h.Read(t, target)), want)
		})
	}
}

func TestAPlantedLinkToAFolder(t *testing.T) {
	h.NeedRoot(t)
	s := newSite(t, ":")
	h.Check(t, errors.Join(os.Mkdir(s.path("etc"), 0o755), os.Symlink("etc", s.path("tls")), os.Lchown(s.path("tls"), 65534, 0)))
	s.Outputs[0].Path = s.path("tls/key.pem")
	s.expectRefusal(fs.ErrPermission, "user 65534")
	h.Check(t, os.Chown(s.path("etc"), 65534, 0))
	s.settle(1, 0)
}

func TestCheckFailsAsAWriteDoes(t *testing.T) {
	for name, test := range map[string]struct {
		spoil func(s *site, path string) error
		cause error
		text  string
	}{
		"a folder":            {func(_ *site, path string) error { return os.Mkdir(path, 0o755) }, syscall.EISDIR, "remove it"},
		"a pipe":              {func(_ *site, path string) error { return syscall.Mkfifo(path, 0o600) }, syscall.EINVAL, "not a file"},
		"a loop":              {func(_ *site, path string) error { return os.Symlink(path, path) }, syscall.ELOOP, ""},
		"a link into nothing": {func(s *site, path string) error { return os.Symlink(s.path("no/key"), path) }, syscall.ENOENT, "link into"},
		"a file for a folder": {func(s *site, path string) error {
			s.Outputs[0].Path = path + "/key"
			return os.WriteFile(path, nil, 0o600)
		}, syscall.ENOTDIR, ""},
		"a long name": {func(s *site, _ string) error {
			s.Outputs[0].Path = s.path(strings.Repeat("n", 300))
			return nil
		}, syscall.ENAMETOOLONG, ""},
		"an unknown group": {func(s *site, _ string) error {
			s.Outputs[0].Group = "no-such-group"
			return nil
		}, nil, "no-such-group"},
		"two outputs in one file": {func(s *site, path string) error {
			s.Outputs = append(s.Outputs, Output{Content: Leaf, Path: s.path("leaf.pem")})
			return os.Symlink(path, s.path("leaf.pem"))
		}, nil, "the same file"},
		"a link into the state": {func(s *site, path string) error {
			h.Write(s.t, s.path("state/format"), "certloop state 1\n")
			return os.Symlink(h.Write(s.t, s.path("state/certificates/web/generations/000001/privkey.pem"), "key"), path)
		}, nil, "certloop's own files"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, ":")
			h.Check(t, test.spoil(s, s.path("key.pem")))
			s.expectRefusal(test.cause, test.text)
		})
	}
}

func TestCheckMakesNoFolders(t *testing.T) {
	s := newSite(t, ":")
	s.Outputs = []Output{{Content: ChainMembers, Path: s.path("new/deep/ca-{n}.pem")}}
	s.expectCheckPasses()
	s.settle(1, 0)
}

func TestAFileOfTheSameSizeGetsAnotherTime(t *testing.T) {
	path := filepath.Join(t.TempDir(), "crl.pem")
	var last int64
	for _, content := range []string{"one", "two", "six"} {
		h.Check(t, File{Path: path, Data: []byte(content)}.Write())
		seconds := testpki.Must(os.Stat(path)).ModTime().Unix()
		h.Equal(t, "the same second", seconds == last, false)
		last = seconds
	}
}
