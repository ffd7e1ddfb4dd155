package main

import (
	"archive/tar"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// image is a container image of one program. It has no shell and no libraries.
type image struct {
	program  string
	user     int // also its group
	stateDir string
}

func images() []image {
	return []image{
		{program: "certloop", user: 0, stateDir: "var/lib/certloop"}, // root, to give outputs their owners
		{program: "certloop-server", user: 65532, stateDir: "var/lib/certloop-server"},
	}
}

const (
	imageUsers = `root:x:0:0:root:/:/sbin/nologin
nonroot:x:65532:65532:nonroot:/:/sbin/nologin
nobody:x:65534:65534:nobody:/:/sbin/nologin
`
	imageGroups = `root:x:0:
nonroot:x:65532:
nogroup:x:65534:
`
)

// packImage writes an image of a program that has been compiled for t.
func (b *build) packImage(i image, t target, version string, roots []byte) error {
	binary, err := os.ReadFile(filepath.Join(b.out, t.name, i.program))
	if err != nil {
		return err
	}
	license, err := os.ReadFile(filepath.Join(b.source, "LICENSE"))
	if err != nil {
		return err
	}
	// A tag has no room for the ~ and + of a Debian version.
	tag := strings.NewReplacer("~", "-", "+", "-").Replace(version)
	archive, err := ociArchive(i.program, tag, i.config(t, tag), i.files(binary, roots, license))
	if err != nil {
		return err
	}
	name := fmt.Sprintf("%s_%s_%s.oci.tar", i.program, tag, t.debian)
	if err := os.WriteFile(filepath.Join(b.out, name), archive, 0o644); err != nil {
		return err
	}
	return b.record(name)
}

func (i image) config(t target, version string) imageConfig {
	c := imageConfig{platform: platform{OS: t.os, Architecture: t.arch}}
	if t.arch == "arm" {
		c.Variant = "v7"
	}
	c.Config = runConfig{
		User:       fmt.Sprintf("%d:%[1]d", i.user),
		Env:        []string{"PATH=/usr/local/bin:/usr/bin"},
		Entrypoint: []string{"/usr/bin/" + i.program},
		Cmd:        []string{"run"},
		WorkingDir: "/",
		Volumes:    map[string]struct{}{"/" + i.stateDir: {}},
		Labels: map[string]string{
			"org.opencontainers.image.title":    i.program,
			"org.opencontainers.image.version":  version,
			"org.opencontainers.image.licenses": "Apache-2.0",
		},
	}
	return c
}

func (i image) files(binary, roots, license []byte) []entry {
	owned := func(e entry) entry {
		e.header.Uid, e.header.Gid = i.user, i.user
		return e
	}
	return []entry{
		folder("etc", 0o755),
		owned(folder("etc/certloop", 0o755)),
		file("etc/group", 0o644, []byte(imageGroups)),
		file("etc/passwd", 0o644, []byte(imageUsers)),
		folder("etc/ssl", 0o755),
		folder("etc/ssl/certs", 0o755),
		file("etc/ssl/certs/ca-certificates.crt", 0o644, roots),
		folder("tmp", 0o1777),
		folder("usr", 0o755),
		folder("usr/bin", 0o755),
		file("usr/bin/"+i.program, 0o755, binary),
		folder("usr/share", 0o755),
		file("usr/share/LICENSE", 0o644, license),
		folder("var", 0o755),
		folder("var/lib", 0o755),
		owned(folder(i.stateDir, 0o755)),
	}
}

// entry is a member of a tar archive.
type entry struct {
	header tar.Header
	data   []byte
}

func folder(name string, mode int64) entry {
	return entry{header: tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: mode}}
}

func file(name string, mode int64, data []byte) entry {
	return entry{tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: mode, Size: int64(len(data))}, data}
}
