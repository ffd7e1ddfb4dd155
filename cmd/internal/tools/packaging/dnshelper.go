package main

import (
	"cmp"
	"context"
	"debug/buildinfo"
	"path/filepath"
	"strings"
)

// dnsHelper is a module of its own, with neither a manual page nor completions. Each target takes minutes to build.
var dnsHelper = program{name: "certloop-dns", summary: "all of lego's DNS providers, for certloop", depends: []string{"ca-certificates"}}

// programs returns those that this run builds.
func (b *build) programs() []program {
	if b.withoutDNS {
		return programs()
	}
	return append(programs(), dnsHelper)
}

// compileDNSHelper builds certloop-dns into dir, with the version that certloop has.
func (b *build) compileDNSHelper(ctx context.Context, t target, dir string) error {
	if b.withoutDNS {
		return nil
	}
	info, err := buildinfo.ReadFile(filepath.Join(dir, "certloop"))
	if err != nil {
		return err
	}
	link := "-s -w -X main.release=" + cmp.Or(b.release, strings.Trim(info.Main.Version, "()"))
	_, err = output(ctx, filepath.Join(b.source, "cmd", dnsHelper.name), t.env(), "go", "build", "-trimpath", "-buildvcs=false", "-ldflags", link, "-o", dir, ".")
	return err
}
