// Packaging builds certloop's static binaries, Debian packages and container images. docs/install.md describes what it makes.
//
//	go run ./cmd/internal/tools/packaging [--target OS-ARCH]... [--release VERSION] [--roots FILE] [DIR]
package main

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/config"
)

func main() { os.Exit(cli.Main(newRoot())) }

func newRoot() *cobra.Command {
	var names []string
	var release, roots string
	var checkOnly, withoutDNS bool
	root := &cobra.Command{
		Use:   "packaging [DIR]",
		Short: "Build static binaries, Debian packages and container images into DIR (default: dist)",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			chosen, err := chooseTargets(names)
			if err != nil {
				return err
			}
			if release != "" && !regexp.MustCompile(`^v\d+\.\d+\.\d+(-[0-9A-Za-z.-]+)?$`).MatchString(release) {
				return config.Errorf("--release %q: expected a version such as v1.2.3 or v1.2.3-rc.1", release)
			}
			source, err := output(cmd.Context(), "", nil, "go", "list", "-m", "-f", "{{.Dir}}", module)
			if err != nil {
				return fmt.Errorf("run this inside certloop's source tree: %w", err)
			}
			b := &build{source: strings.TrimSpace(source), release: release, rootsFile: roots, log: cmd.OutOrStdout()}
			if checkOnly {
				return b.typeCheck(cmd.Context(), chosen)
			}
			if b.out, err = filepath.Abs(cmp.Or(append(args, filepath.Join(b.source, "dist"))...)); err != nil {
				return err
			}
			b.withoutDNS = withoutDNS
			return b.run(cmd.Context(), chosen)
		},
	}
	root.Flags().StringSliceVar(&names, "target", nil, "host, or one of "+targetNames()+" (default: all)")
	root.Flags().StringVar(&release, "release", "", "the `VERSION` to build in (default: what Go derives from the repository)")
	root.Flags().StringVar(&roots, "roots", "", "a PEM `FILE` of the root certificates that the images trust (default: Mozilla's)")
	root.Flags().BoolVar(&checkOnly, "check", false, "only type-check the commands for each target")
	root.Flags().BoolVar(&withoutDNS, "without-dns", false, "leave out certloop-dns, which takes minutes for each target")
	return root
}

// build is one run of the command.
type build struct {
	source, out, scratch string // folders
	release, rootsFile   string
	log                  io.Writer
	sums                 strings.Builder
	withoutDNS           bool
}

func (b *build) run(ctx context.Context, chosen []target) (err error) {
	if b.scratch, err = os.MkdirTemp("", "certloop-packaging-"); err != nil {
		return err
	}
	defer os.RemoveAll(b.scratch)
	var debs *packager
	var roots []byte
	for _, t := range chosen {
		dir := filepath.Join(b.out, t.name)
		if err := b.compile(ctx, t, dir); err != nil {
			return err
		}
		if err := b.compileDNSHelper(ctx, t, dir); err != nil {
			return err
		}
		for _, p := range b.programs() {
			if err := b.record(filepath.Join(t.name, p.name)); err != nil {
				return err
			}
		}
		if t.debian == "" {
			continue
		}
		if debs == nil {
			if roots, err = b.roots(ctx); err != nil {
				return err
			}
			if debs, err = b.newPackager(ctx); err != nil {
				return err
			}
		}
		for _, p := range b.programs() {
			if err := debs.pack(ctx, p, t); err != nil {
				return err
			}
		}
		for _, i := range images() {
			if err := b.packImage(i, t, debs.version, roots); err != nil {
				return err
			}
		}
	}
	return os.WriteFile(filepath.Join(b.out, "SHA256SUMS"), []byte(b.sums.String()), 0o644)
}

// record reports a finished file, given by its path inside the output folder, and notes its checksum.
func (b *build) record(name string) error {
	data, err := os.ReadFile(filepath.Join(b.out, name))
	if err != nil {
		return err
	}
	fmt.Fprintf(&b.sums, "%x  %s\n", sha256.Sum256(data), name)
	fmt.Fprintf(b.log, "%5.1f MB  %s\n", float64(len(data))/1e6, filepath.Join(b.out, name))
	return nil
}
