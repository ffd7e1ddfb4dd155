package compat

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
)

const (
	releasedCommit = "8dcfef8d92d01bb0da6d1618c697e0b1e0f7c466"
	module         = "github.com/certloop/certloop"
	repository     = "../../../.."
)

var (
	binaries     h.Binaries
	buildRelease = sync.OnceValues(buildReleaseOnce)
)

func TestMain(m *testing.M) {
	if h.Race() {
		binaries.Flags = []string{"-race"}
	}
	defer binaries.Remove()
	m.Run()
}

// version is the release or this tree.
type version string

const (
	released version = "released"
	current  version = "current"
)

// program returns the path of one of the version's commands.
func (v version) program(t *testing.T, name string) string {
	t.Helper()
	dir := releaseDir(t) // first, so that a test without the history skips before it builds anything
	if v == released {
		return filepath.Join(dir, "bin", name)
	}
	return binaries.Path(t, name)
}

// source returns the root of the version's module.
func (v version) source(t *testing.T) string {
	t.Helper()
	if v == released {
		return filepath.Join(releaseDir(t), "source")
	}
	dir, err := filepath.Abs(repository)
	h.Check(t, err)
	return dir
}

// unavailableError says that this machine cannot have the release, and not that something is wrong with it.
type unavailableError struct{ error }

// releaseDir returns a folder with the release's source and bin.
func releaseDir(t *testing.T) string {
	t.Helper()
	dir, err := buildRelease()
	if _, ok := errors.AsType[unavailableError](err); ok {
		h.Missing(t, err.Error())
	}
	h.Check(t, err)
	return dir
}

// buildReleaseOnce keeps its result in the user's cache, for later runs.
func buildReleaseOnce() (string, error) {
	if _, err := run(repository, nil, "git", "cat-file", "-e", releasedCommit+"^{commit}"); err != nil {
		return "", unavailableError{fmt.Errorf("the git history lacks the released commit; in a shallow clone, run git fetch --unshallow: %w", err)}
	}
	cache, err := os.UserCacheDir()
	if err == nil {
		cache = filepath.Join(cache, "certloop")
		err = os.MkdirAll(cache, 0o755)
	}
	if err != nil {
		return "", unavailableError{err}
	}
	dir := filepath.Join(cache, fmt.Sprintf("release-%.12s-%s-%s-%s", releasedCommit, runtime.Version(), runtime.GOOS, runtime.GOARCH))
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	// It gets its name only when it is whole.
	temp, err := os.MkdirTemp(cache, "unfinished-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(temp)
	if err := buildReleaseIn(temp); err != nil {
		return "", err
	}
	if err := os.Rename(temp, dir); err != nil && !os.IsExist(err) {
		return "", err
	}
	return dir, nil
}

func buildReleaseIn(dir string) error {
	archive, source := filepath.Join(dir, "source.tar"), filepath.Join(dir, "source")
	defer os.Remove(archive)
	if _, err := run(repository, nil, "git", "archive", "--prefix=source/", "--output", archive, releasedCommit); err != nil {
		return err
	}
	if _, err := run(dir, nil, "tar", "-xf", archive); err != nil {
		return err
	}
	if _, err := run(source, nil, "go", "list", "-deps", "./..."); err != nil {
		return unavailableError{fmt.Errorf("the release's modules cannot be fetched: %w", err)}
	}
	_, err := run(source, nil, "go", "build", "-buildvcs=false", "-o", filepath.Join(dir, "bin")+"/", "./cmd/...")
	return err
}

// run runs a build tool in dir, with env added to the environment, and returns its standard output.
func run(dir string, env []string, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Minute)
	defer cancel()
	var said strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stderr = dir, &said
	cmd.Env = append(cmd.Environ(), env...)
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, said.String())
	}
	return string(out), nil
}
