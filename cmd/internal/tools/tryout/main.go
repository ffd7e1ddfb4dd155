// Tryout boots a throw-away machine with certloop installed and a test CA running, and opens a shell in it.
// docs/development.md describes the machine.
//
//	go run ./cmd/internal/tools/tryout [--enter FILE] [--packages DIR] [-- COMMAND...]
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/tools/machine"
)

const module = "github.com/certloop/certloop"

type options struct {
	enterScript, packages string
	serveLab              bool
}

func main() {
	var o options
	root := &cobra.Command{
		Use:   "tryout [-- COMMAND...]",
		Short: "Boot a throw-away machine with certloop and a test CA, and run a shell or a command in it",
		Args:  cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if o.serveLab {
				return serveLab(cmd.Context())
			}
			return o.run(cmd.Context(), args)
		},
	}
	root.Flags().StringVar(&o.enterScript, "enter", "", "write a script to `FILE` that runs commands in the machine, and wait until interrupted")
	root.Flags().StringVar(&o.packages, "packages", "", "install the Debian packages in `DIR` (default: build the working tree)")
	root.Flags().BoolVar(&o.serveLab, "serve-lab", false, "")
	root.Flags().Lookup("serve-lab").Hidden = true
	os.Exit(cli.Main(root))
}

func (o options) run(ctx context.Context, command []string) (err error) {
	if o.enterScript != "" && len(command) > 0 {
		return errors.New("give --enter or a command, not both")
	}
	m, err := machine.Boot(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	if err := o.install(ctx, m); err != nil {
		return err
	}
	if err := startLab(ctx, m); err != nil {
		return err
	}

	withLab := `set -a; . ` + labVariables + `; [ $# -gt 0 ] || set bash; exec "$@"`
	enter := append(m.Enter(), "TERM="+os.Getenv("TERM"), "sh", "-c", withLab, "sh")
	if o.enterScript != "" {
		return offerScript(ctx, o.enterScript, enter)
	}
	return runAttached(ctx, append(enter, command...))
}

func (o options) install(ctx context.Context, m *machine.Machine) error {
	if o.packages != "" {
		return m.InstallPackages(ctx, o.packages)
	}
	source, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	if err != nil {
		return fmt.Errorf("run this inside certloop's source tree, or give --packages: %w", err)
	}
	dir, err := os.MkdirTemp("", "certloop-tryout-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	said, err := exec.CommandContext(ctx, "go", "build", "-o", dir, module+"/cmd/certloop", module+"/cmd/certloop-server").CombinedOutput()
	if err != nil {
		return fmt.Errorf("go build: %w\n%s", err, said)
	}
	return m.InstallPrograms(ctx, dir, strings.TrimSpace(string(source)))
}

// offerScript keeps a script at path, which runs its arguments after the words in enter, until ctx ends.
func offerScript(ctx context.Context, path string, enter []string) error {
	script := "#!/bin/sh\nexec"
	for _, word := range enter {
		script += " '" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o700)
	if err != nil {
		return err
	}
	defer os.Remove(path)
	_, err = fmt.Fprintln(file, script, `"$@"`)
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	fmt.Printf("The machine is up. Run commands in it with: %s COMMAND\nEnd it with Ctrl-C, or: kill %d\n", path, os.Getpid())
	<-ctx.Done()
	return nil
}

// runAttached runs a command on this program's terminal, and passes its exit status on.
func runAttached(ctx context.Context, words []string) error {
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	err := cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return cli.Exit(max(exit.ExitCode(), 1))
	}
	return err
}
