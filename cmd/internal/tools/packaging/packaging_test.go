package main

import (
	"io"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/server/service"
	h "github.com/certloop/certloop/internal/harness"
)

func TestSamplesLoadAndNameNoRealHost(t *testing.T) {
	for _, p := range programs() {
		for _, sample := range p.samples {
			path, unit := filepath.Join("files", sample), string(h.Read(t, filepath.Join("files", p.name+".service")))
			var stateDir string
			if p.name == "certloop" {
				c, err := device.Load(path)
				h.Check(t, err)
				h.Equal(t, sample+" is idle", c.Idle(), false)
				stateDir = c.Agent.StateDir
			} else {
				c, err := service.Load(path)
				h.Check(t, err)
				stateDir = filepath.Dir(c.Server.Database)
			}
			h.Contains(t, unit, "\nStateDirectory="+strings.TrimPrefix(stateDir, "/var/lib/")+"\n")
			for _, found := range regexp.MustCompile(`://[^/"]+|\d+(\.\d+){3}`).FindAllString(string(h.Read(t, path)), -1) {
				h.Equal(t, found+" is a placeholder", strings.HasSuffix(found, ".example.net") || found == "127.0.0.1", true)
			}
		}
	}
}

func TestEveryCommandIsPackaged(t *testing.T) {
	commands, err := filepath.Glob("../../../../cmd/certloop*")
	h.Check(t, err)
	h.Equal(t, "packages", len(new(build).programs()), len(commands))
	for _, p := range programs() {
		h.Contains(t, string(h.Read(t, filepath.Join("../../../../cmd", p.name, "main.go"))), "package main")
	}
}

func TestDebianVersionsKeepTheirOrder(t *testing.T) {
	h.Equal(t, "a pre-release", debianVersion("v1.2.3-rc-1"), "1.2.3~rc.1")
	dpkg := h.Need(t, "dpkg")
	ascending := []string{
		"v0.0.0-20260101000000-ffffffffffff", "v0.0.0-20260102000000-000000000000", "v0.0.0-20260102000000-000000000000+dirty",
		"devel", "v0.1.0-rc.1", "v0.1.0", "v0.1.1-0.20260103000000-aaaaaaaaaaaa", "v0.1.1", "v0.10.0",
	}
	for n, later := range ascending[1:] {
		h.Start(t, dpkg, "--compare-versions", debianVersion(ascending[n]), "lt", debianVersion(later)).Expect(0)
	}
}

func TestBadFlagsBuildNothing(t *testing.T) {
	for flag, want := range map[string]string{"--target=linux-mips": "linux-armv7", "--release=1.0 -X other": "v1.2.3"} {
		var said strings.Builder
		root, out := newRoot(), t.TempDir()
		root.SetErr(&said)
		root.SetArgs([]string{flag, out})
		h.Equal(t, "exit status", cli.Main(root), 2)
		h.Contains(t, said.String(), want)
		made, _ := filepath.Glob(filepath.Join(out, "*"))
		h.Equal(t, "files", len(made), 0)
	}
}

func TestTypeCheckKnowsEachTarget(t *testing.T) {
	b := &build{source: t.TempDir(), log: io.Discard}
	h.Write(t, filepath.Join(b.source, "go.mod"), "module "+module+"\n")
	h.Write(t, filepath.Join(b.source, "a.go"), "package a\nfunc F() int { return onLinux << 40 }\n")
	h.Write(t, filepath.Join(b.source, "a_linux.go"), "package a\nconst onLinux = 1\n")
	check := func(name string) error {
		chosen, err := chooseTargets([]string{name})
		h.Check(t, err)
		return b.typeCheck(t.Context(), chosen)
	}
	h.Check(t, check("linux-arm64"))
	h.Fails(t, check("linux-armv7"), "linux-armv7", "overflows")
	h.Fails(t, check("macos-arm64"), "undefined: onLinux")
}
