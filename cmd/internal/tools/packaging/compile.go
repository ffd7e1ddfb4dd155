package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
)

const module = "github.com/certloop/certloop"

// target is a system to build for.
type target struct {
	name, os, arch string
	debian         string // the packages' architecture; empty if it gets none
}

func targets() []target {
	return []target{
		{"linux-amd64", "linux", "amd64", "amd64"},
		{"linux-arm64", "linux", "arm64", "arm64"},
		{"linux-armv7", "linux", "arm", "armhf"},
		{"macos-amd64", "darwin", "amd64", ""},
		{"macos-arm64", "darwin", "arm64", ""},
	}
}

func targetNames() string {
	var names []string
	for _, t := range targets() {
		names = append(names, t.name)
	}
	return strings.Join(names, ", ")
}

func (t target) isHost() bool { return t.os == runtime.GOOS && t.arch == runtime.GOARCH }

// env pins the oldest processors, whatever the builder's own settings are.
func (t target) env() []string {
	return []string{"CGO_ENABLED=0", "GOOS=" + t.os, "GOARCH=" + t.arch, "GOAMD64=v1", "GOARM64=v8.0", "GOARM=7"}
}

func hostTarget() target { return target{name: "host", os: runtime.GOOS, arch: runtime.GOARCH} }

// chooseTargets returns the named targets, or all.
func chooseTargets(names []string) ([]target, error) {
	answersTo := func(t target, name string) bool { return name == t.name || name == "host" && t.isHost() }
	for _, name := range names {
		if !slices.ContainsFunc(targets(), func(t target) bool { return answersTo(t, name) }) {
			return nil, config.Errorf("--target %q: expected one of %s", name, targetNames())
		}
	}
	return slices.DeleteFunc(targets(), func(t target) bool {
		return len(names) > 0 && !slices.ContainsFunc(names, func(name string) bool { return answersTo(t, name) })
	}), nil
}

// compile builds every command into dir.
func (b *build) compile(ctx context.Context, t target, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	link := "-s -w"
	if b.release != "" {
		link += " -X " + module + "/internal/version.release=" + b.release
	}
	_, err := output(ctx, b.source, t.env(), "go", "build", "-trimpath", "-buildvcs=auto", "-ldflags", link, "-o", dir, "./cmd/certloop...")
	return err
}

// output runs a program in dir, with env added to the environment, and returns its standard output.
func output(ctx context.Context, dir string, env []string, program string, args ...string) (string, error) {
	var said strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stderr = dir, &said
	cmd.Env = append(cmd.Environ(), env...)
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(slices.Concat(env, cmd.Args), " "), err, strings.TrimSpace(said.String()))
	}
	return string(out), nil
}
