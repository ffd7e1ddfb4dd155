package certbot

import (
	"cmp"
	"encoding/json"
	"net"
	"os"
	"path/filepath"

	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/internal/pki"
)

// carryInstaller reloads the server, which is all that certbot's nginx and apache plugins do after a renewal.
func (t *translation) carryInstaller() {
	reloads := map[string][]string{"nginx": t.nginxReload(), "apache": t.apacheReload()}
	if t.installer == "" || t.installer == "null" {
		return
	}
	if reloads[t.installer] == nil {
		t.options.takeAll(t.installer)
		t.leave("certbot's installer %q put each new certificate in place, and certloop has no equivalent: add outputs and a reload command, or a preset", t.installer)
		return
	}
	t.addTable("[[certificate.deploy]]",
		draft.List("reload", reloads[t.installer]...),
		draft.Text("verify", net.JoinHostPort("127.0.0.1", cmp.Or(t.options.take("https_port"), "443"))),
		draft.Text("first_verify", "warn"),
	)
	if t.installer == "apache" && t.folder.raisesHSTS() {
		t.leave("certbot was raising Apache's HSTS max-age step by step (--auto-hsts), and certloop does not: set the final value by hand")
	}
}

func (t *translation) nginxReload() []string {
	program, root := t.options.take("nginx_ctl"), t.options.take("nginx_server_root")
	if program+root == "" && t.folder.hasSystemd() {
		return []string{"systemctl", "try-reload-or-restart", "nginx"}
	}
	command := []string{cmp.Or(program, "nginx")}
	if root != "" {
		command = append(command, "-c", filepath.Join(root, "nginx.conf"))
	}
	return append(command, "-s", "reload")
}

func (t *translation) apacheReload() []string {
	program := t.options.take("apache_ctl")
	t.options.take("apache_server_root") // certbot does not pass it to that program either
	if program != "" || !t.folder.hasSystemd() {
		return []string{cmp.Or(program, "apachectl"), "graceful"}
	}
	unit := "apache2"
	if t.folder.hasSystemFile("etc/httpd") {
		unit = "httpd"
	}
	return []string{"systemctl", "try-reload-or-restart", unit}
}

func (f *Folder) hasSystemd() bool { return f.hasSystemFile("run/systemd/system") }

func (f *Folder) hasSystemFile(path string) bool {
	_, err := os.Stat(filepath.Join(cmp.Or(f.root, "/"), path))
	return err == nil
}

// raisesHSTS reports whether the apache plugin has virtual hosts whose HSTS is not at its final value yet.
func (f *Folder) raisesHSTS() bool {
	pending, _ := pki.Load(filepath.Join(f.Dir, ".pluginstorage.json"), func(data []byte) (bool, error) {
		var storage struct {
			Apache struct{ AutoHSTS map[string]json.RawMessage }
		}
		err := json.Unmarshal(data, &storage)
		return len(storage.Apache.AutoHSTS) > 0, err
	})
	return pending
}
