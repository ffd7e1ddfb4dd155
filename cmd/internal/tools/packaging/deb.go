package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const (
	nfpm       = "github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0"
	maintainer = "certloop maintainers <maintainers@certloop.invalid>"
)

// program is a command, and the Debian package of the same name.
type program struct {
	name, summary string
	samples       []string // in files/; a program that has them is a service
	depends       []string
}

func programs() []program {
	return []program{
		{"certloop", "keeps TLS certificates issued, installed, stapled and unrevoked", []string{"certloop.toml", "stapling.toml"}, []string{"ca-certificates", "init-system-helpers"}},
		{"certloop-server", "DNS-01 token service, and OCSP and CRLs for a private CA", []string{"server.toml"}, []string{"ca-certificates", "init-system-helpers", "passwd"}},
		{"certloop-demo", "all of certloop on loopback, with a test CA", nil, nil},
	}
}

// manifest is nfpm's configuration. It reads JSON as YAML.
type manifest struct {
	Name          string            `json:"name"`
	Arch          string            `json:"arch"`
	Version       string            `json:"version"`
	VersionSchema string            `json:"version_schema"`
	Section       string            `json:"section"`
	Maintainer    string            `json:"maintainer"`
	Description   string            `json:"description"`
	Depends       []string          `json:"depends,omitempty"`
	Contents      []content         `json:"contents"`
	Scripts       map[string]string `json:"scripts,omitempty"`
}

type content struct {
	Source string `json:"src"`
	Path   string `json:"dst"`
	Info   struct {
		Mode fs.FileMode `json:"mode"`
	} `json:"file_info"`
}

func (m *manifest) add(source, path string, mode fs.FileMode) {
	c := content{Source: source, Path: path}
	c.Info.Mode = mode
	m.Contents = append(m.Contents, c)
}

// packager makes Debian packages. Its scratch folder holds nfpm, and the commands as this machine runs them.
type packager struct {
	*build
	version string // in Debian's form
}

func (b *build) newPackager(ctx context.Context) (*packager, error) {
	if err := b.compile(ctx, hostTarget(), b.scratch); err != nil {
		return nil, err
	}
	if _, err := output(ctx, b.scratch, append(hostTarget().env(), "GOBIN="+b.scratch), "go", "install", "-trimpath", nfpm); err != nil {
		return nil, err
	}
	line, err := output(ctx, "", nil, filepath.Join(b.scratch, "certloop"), "--version")
	return &packager{b, debianVersion(strings.TrimSpace(strings.TrimPrefix(line, "certloop version ")))}, err
}

// debianVersion keeps Go's order: a tilde sorts a pre-release before its release.
func debianVersion(version string) string {
	if !strings.HasPrefix(version, "v") {
		return "0.0.0~" + version
	}
	return strings.ReplaceAll(strings.Replace(version[1:], "-", "~", 1), "-", ".")
}

func (k *packager) pack(ctx context.Context, p program, t target) error {
	m := &manifest{
		Name: p.name, Arch: t.debian, Version: k.version, VersionSchema: "none",
		Section: "net", Maintainer: maintainer, Description: p.summary, Depends: p.depends,
	}
	m.add(filepath.Join(k.out, t.name, p.name), "/usr/bin/"+p.name, 0o755)
	if p.samples != nil {
		k.addService(m, p.samples)
	}
	if err := k.addManuals(ctx, m); err != nil {
		return err
	}
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(k.scratch, "nfpm.yaml"), data, 0o644); err != nil {
		return err
	}
	name := fmt.Sprintf("%s_%s_%s.deb", p.name, k.version, t.debian)
	if _, err := output(ctx, k.scratch, nil, filepath.Join(k.scratch, "nfpm"), "package", "--packager", "deb", "--target", filepath.Join(k.out, name)); err != nil {
		return err
	}
	return k.record(name)
}

// addManuals adds the docs, and the manual page and completions that the program prints.
func (k *packager) addManuals(ctx context.Context, m *manifest) error {
	doc := "/usr/share/doc/" + m.Name + "/"
	m.add(filepath.Join(k.source, "LICENSE"), doc+"copyright", 0o644)
	pages, err := os.ReadDir(filepath.Join(k.source, "docs"))
	if err != nil {
		return err
	}
	for _, page := range pages {
		if page.Type().IsRegular() {
			m.add(filepath.Join(k.source, "docs", page.Name()), doc+page.Name(), 0o644)
		}
	}
	if m.Name == dnsHelper.name {
		return nil
	}
	for path, args := range map[string][]string{
		"/usr/share/man/man1/" + m.Name + ".1.gz":                  {"--man"},
		"/usr/share/bash-completion/completions/" + m.Name:         {"completion", "bash"},
		"/usr/share/zsh/vendor-completions/_" + m.Name:             {"completion", "zsh"},
		"/usr/share/fish/vendor_completions.d/" + m.Name + ".fish": {"completion", "fish"},
	} {
		text, err := output(ctx, "", nil, filepath.Join(k.scratch, m.Name), args...)
		if err != nil {
			return err
		}
		data, file := []byte(text), filepath.Join(k.scratch, "printed-"+filepath.Base(path))
		if strings.HasSuffix(path, ".gz") {
			data, err = gzipOf(data)
		}
		if err := errors.Join(err, os.WriteFile(file, data, 0o644)); err != nil {
			return err
		}
		m.add(file, path, 0o644)
	}
	return nil
}

// addService adds the unit, the samples and the maintainer scripts. Nothing under /etc or /var belongs to a package,
// so dpkg never replaces or removes a configuration, a key or any state.
func (k *packager) addService(m *manifest, samples []string) {
	file := func(name string) string { return filepath.Join(k.source, "cmd/internal/tools/packaging/files", name) }
	m.add(file(m.Name+".service"), "/lib/systemd/system/"+m.Name+".service", 0o644)
	for _, sample := range samples {
		m.add(file(sample), "/usr/share/doc/"+m.Name+"/examples/"+sample, 0o644)
	}
	m.Scripts = map[string]string{"postinstall": file("postinst"), "preremove": file("prerm"), "postremove": file("postrm")}
}
