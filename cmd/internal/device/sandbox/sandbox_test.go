package sandbox

import (
	"path/filepath"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

func TestWhatThePackagedUnitCanWrite(t *testing.T) {
	packaged := h.Read(t, "../../tools/packaging/files/certloop.service")
	for name, test := range map[string]struct{ dropIn, folder, advice string }{
		"under /var":               {"", "/var/www/site", ""},
		"under /home":              {"", "/home/site/www", "ReadWritePaths=/home/site/www"},
		"beside /home":             {"", "/homework", ""},
		"under /usr":               {"", "/usr/share/site", "ReadWritePaths=/usr/share/site"},
		"under /tmp":               {"", "/tmp/site", "BindPaths=/tmp/site"},
		"with the advised line":    {`ReadWritePaths=/srv "-/home/a site"`, "/home/a site/www", ""},
		"with that line cleared":   {"ReadWritePaths=/home/site\nReadWritePaths=", "/home/site", "ReadWritePaths="},
		"without the protection":   {"ProtectHome=no", "/home/site", ""},
		"strict":                   {"ProtectSystem=strict", "/var/www/site", "ReadWritePaths="},
		"strict, the state folder": {"ProtectSystem=strict", "/var/lib/certloop", ""},
		"the longest path decides": {"ReadWritePaths=/srv\nReadOnlyPaths=/srv/site", "/srv/site/www", "read-only"},
	} {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			h.Write(t, filepath.Join(root, "lib/systemd/system", unitName), packaged)
			h.Write(t, filepath.Join(root, "etc/systemd/system", unitName+".d/override.conf"), "[Service]\n"+test.dropIn+"\n")
			if err := Load(root, defaultConfig).Check(test.folder); test.advice == "" {
				h.Check(t, err)
			} else {
				h.Fails(t, err, test.advice)
			}
			h.Equal(t, "for a file that the unit does not read", Load(root, "/etc/other.toml"), nil)
		})
	}
	h.Equal(t, "without a unit", Load(t.TempDir(), defaultConfig), nil)
}

func TestTheServiceKnowsItsPrivateFolders(t *testing.T) {
	const shared = "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n21 20 0:30 / /tmp rw - tmpfs tmpfs rw\n"
	h.Equal(t, "outside the service", fromMounts(shared) == nil, true)
	own := fromMounts(shared + "22 21 0:30 /systemd-private-1f-certloop.service-Ab/tmp /tmp rw - tmpfs tmpfs rw\n" +
		"23 22 0:30 /bound /tmp/bound rw - tmpfs tmpfs rw\n")
	h.Fails(t, own.Check("/tmp/site"), "BindPaths=/tmp/site")
	h.Check(t, own.Check("/tmp/bound/site"))
	h.Check(t, own.Check("/var/www"))
}
