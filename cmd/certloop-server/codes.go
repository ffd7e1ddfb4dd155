package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/model"
)

// codeFlags are those of every command that makes a code.
type codeFlags struct {
	expires string
	life    time.Duration
	asJSON  bool
}

func (f *codeFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.expires, "expires", "7d", "how long it can be used, as a `DURATION`")
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "print JSON")
}

func (f *codeFlags) parse() (err error) {
	f.life, err = config.ParseDuration(f.expires)
	if err != nil {
		return fmt.Errorf("--expires: %w", err)
	}
	f.life = max(f.life, time.Nanosecond) // 0 would mean the default
	return nil
}

func (f *codeFlags) print(s session, code model.EnrolmentCode) error {
	if f.asJSON {
		return cli.PrintJSON(s.OutOrStdout(), code)
	}
	_, err := fmt.Fprintln(s.OutOrStdout(), code.Code)
	return err
}

func (a *app) enrollCodeCommand() *cobra.Command {
	var flags codeFlags
	var request model.CodeRequest
	var labels []string
	var sheet string
	cmd := &cobra.Command{
		Use:   "enroll-code",
		Short: "Print a new enrolment code",
		Long:  "Print a new enrolment code. Only its hash is stored, so it cannot be shown again.",
		Args:  cobra.NoArgs,
		PreRunE: func(cmd *cobra.Command, _ []string) (err error) {
			switch {
			case request.Uses < 1:
				return errors.New("--uses: expected 1 or more")
			case cmd.Flags().Changed("name") && request.Name == "":
				return errors.New("--name: expected a name")
			case cmd.Flags().Changed("csv") && sheet == "":
				return errors.New("--csv: expected a file")
			}
			request.Labels, err = fleet.ParseLabels(labels)
			return errors.Join(err, flags.parse())
		},
		RunE: a.withStore(func(s session) error {
			request.Life = flags.life
			if sheet != "" {
				return codesFromSheet(s, sheet, request, flags.asJSON)
			}
			code, err := s.fleet().NewCode(s.Context(), actor(), request)
			if err != nil {
				return err
			}
			return flags.print(s, code)
		}),
	}
	flags.add(cmd)
	cmd.Flags().Int64Var(&request.Uses, "uses", 1, "how many installations can enrol with it")
	cmd.Flags().StringVar(&request.Name, "name", "", "the installation's `NAME` in the zone, in the place of a random one")
	cmd.Flags().StringArrayVar(&labels, "label", nil, "give each installation this label, as `KEY=VALUE`; repeatable")
	cmd.Flags().StringVar(&sheet, "csv", "", "print a CSV of codes for the names and labels in this `FILE`, or - for standard input")
	cmd.Flags().BoolVar(&request.Reuse, "reuse", false, "allow the name of a deleted installation, to which CNAMEs may still lead")
	cmd.MarkFlagsMutuallyExclusive("name", "csv")
	return cmd
}

func codesFromSheet(s session, path string, each model.CodeRequest, asJSON bool) (err error) {
	var data []byte
	if path == "-" {
		data, err = bounded.ReadAll(s.InOrStdin(), fleet.MaxCSV)
	} else {
		data, err = bounded.ReadFile(path, fleet.MaxCSV)
	}
	if err != nil {
		return fmt.Errorf("--csv: %w", err)
	}
	installations := s.fleet()
	codes, err := installations.CodesFromCSV(s.Context(), actor(), data, each)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if asJSON {
		err = cli.PrintJSON(s.OutOrStdout(), model.CodePage{Codes: codes})
	} else {
		err = installations.WriteCSV(s.OutOrStdout(), codes)
	}
	if err == nil {
		return nil
	}
	// Codes that nobody has would keep their names from the next try.
	for _, code := range codes {
		if failed := installations.CancelCode(s.Context(), actor(), code.ID); failed != nil {
			return fmt.Errorf("print the codes: %w; cancel them: %w", err, failed)
		}
	}
	return fmt.Errorf("print the codes: %w; they have been cancelled", err)
}

func (a *app) codesCommand() *cobra.Command {
	cancel := &cobra.Command{
		Use:   "cancel ID",
		Short: "End a code, given by its id or as itself",
		Args:  cobra.ExactArgs(1),
		RunE:  a.withStore(func(s session) error { return s.fleet().CancelCode(s.Context(), actor(), s.args[0]) }),
	}
	columns := []string{"id", "used", "uses", "expires", "state", "name", "labels"}
	cmd := &cobra.Command{Use: "codes", Short: "List and cancel enrolment codes"}
	cmd.AddCommand(cancel, a.listCommand("List the enrolment codes", columns, func(s session, row func(...string)) error {
		page, err := s.store.Fleet().Codes(s.Context(), "", math.MaxInt32-1)
		for _, c := range slices.Backward(page.Codes) {
			row(c.ID, fmt.Sprint(c.Used), fmt.Sprint(c.Uses), text.Time(c.Expires), c.State, c.Name, formatLabels(c.Labels))
		}
		return err
	}))
	return cmd
}
