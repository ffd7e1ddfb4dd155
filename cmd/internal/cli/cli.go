// Package cli is what certloop's binaries share: signals, logging, error messages and exit statuses.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/version"
)

// The exit statuses.
const (
	exitFailed = 1
	exitUsage  = 2
)

// Exit ends a command with a status, after it has printed all that there is to say.
type Exit int

func (e Exit) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// Failed is the Exit of a command that has reported its own failure.
const Failed Exit = exitFailed

// BadUsage is the same for a bad command line or configuration.
const BadUsage Exit = exitUsage

// Main runs a command line and returns its exit status. SIGINT and SIGTERM end the command's context.
func Main(root *cobra.Command) int {
	if os.Getpid() == 1 {
		status, err := runAsInit()
		if err != nil {
			fmt.Fprintf(root.ErrOrStderr(), "%s: %s\n", root.Name(), err)
			return exitFailed
		}
		return status
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)

	root.Version, root.SilenceErrors, root.SilenceUsage = version.String(), true, true
	started := false
	markStart(root, &started)
	addManFlag(root)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if exit, ok := errors.AsType[Exit](err); ok {
		return int(exit)
	}
	fmt.Fprintf(root.ErrOrStderr(), "%s: %s\n", root.Name(), err)
	if !started {
		fmt.Fprintf(root.ErrOrStderr(), "  see: %s --help\n", cmd.CommandPath())
		return exitUsage
	}
	if _, ok := errors.AsType[*config.Error](err); ok {
		return exitUsage
	}
	return exitFailed
}

// markStart tells errors of a command's work from those of its command line.
// A command that only groups others needs one of them.
func markStart(cmd *cobra.Command, started *bool) {
	work := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if work != nil {
			*started = true
			return work(cmd, args)
		}
		if len(args) > 0 {
			return fmt.Errorf("unknown command %q", args[0])
		}
		cmd.SetOut(cmd.ErrOrStderr())
		return errors.Join(cmd.Help(), Exit(exitUsage))
	}
	for _, sub := range cmd.Commands() {
		markStart(sub, started)
	}
}

// Logger writes to w as configured. Both formats quote outside text.
func Logger(w io.Writer, l config.Log) *slog.Logger {
	opts := &slog.HandlerOptions{Level: l.Level}
	if l.JSON {
		return slog.New(slog.NewJSONHandler(w, opts))
	}
	return slog.New(slog.NewTextHandler(w, opts))
}

// Report prints a doctor's report, and fails if it found a problem.
func Report(w io.Writer, r *checkup.Report, asJSON bool) (err error) {
	if asJSON {
		err = PrintJSON(w, r)
	} else {
		r.Print(w)
	}
	if err == nil && !r.OK {
		return Failed
	}
	return err
}

// PrintJSON writes v, indented.
func PrintJSON[T any](w io.Writer, v T) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	enc.SetEscapeHTML(false)
	return enc.Encode(v)
}
