package machine

import (
	"context"
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
)

// InstallPackages installs certloop and certloop-server from a folder that the packaging command has filled.
func (m *Machine) InstallPackages(ctx context.Context, dir string) error {
	architecture := strings.Replace(runtime.GOARCH+".deb", "arm.deb", "armhf.deb", 1)
	for _, name := range []string{"certloop", "certloop-server"} {
		found, err := filepath.Glob(filepath.Join(dir, name+"_*_"+architecture))
		if err != nil || len(found) != 1 {
			return fmt.Errorf("expected one package %s_*_%s in %s, found %d", name, architecture, dir, len(found))
		}
		if err := m.Copy(ctx, found[0], "/root/packages/"+name+".deb"); err != nil {
			return err
		}
	}
	return m.installCopied(ctx)
}

// InstallPrograms is InstallPackages for programs that go build has put into a folder, and needs no packager.
// It packs each with the unit and the maintainer scripts of the source tree, but without the manuals.
func (m *Machine) InstallPrograms(ctx context.Context, dir, sourceTree string) error {
	files := filepath.Join(sourceTree, "cmd/internal/tools/packaging/files")
	for _, name := range []string{"certloop", "certloop-server"} {
		for from, to := range map[string]string{
			filepath.Join(dir, name):              "usr/bin/" + name,
			filepath.Join(files, name+".service"): "lib/systemd/system/" + name + ".service",
			filepath.Join(files, "postinst"):      "DEBIAN/postinst",
			filepath.Join(files, "prerm"):         "DEBIAN/prerm",
			filepath.Join(files, "postrm"):        "DEBIAN/postrm",
		} {
			if err := m.Copy(ctx, from, filepath.Join("/root/packages", name, to)); err != nil {
				return err
			}
		}
		const pack = `
			cd /root/packages
			chmod 755 $1/DEBIAN/*
			printf 'Package: %s\nVersion: 0\nArchitecture: all\nMaintainer: none\nDescription: a test build\n' $1 >$1/DEBIAN/control
			dpkg-deb -Znone --build $1
			rm -r $1`
		if _, err := m.Run(ctx, pack, name); err != nil {
			return err
		}
	}
	return m.installCopied(ctx)
}

func (m *Machine) installCopied(ctx context.Context) error {
	// The only trigger is the index of manual pages, which is slow.
	_, err := m.Run(ctx, "dpkg --no-triggers --install /root/packages/*.deb")
	return err
}
