package main

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/config"
)

func (a *app) enrollCodeCommand() *cobra.Command {
	var uses int64
	var expires string
	var life time.Duration
	cmd := &cobra.Command{
		Use:   "enroll-code",
		Short: "Print a new enrolment code",
		Long:  "Print a new enrolment code. Only its hash is stored, so it cannot be shown again.",
		Args:  cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) (err error) {
			if uses < 1 {
				return errors.New("--uses: expected 1 or more")
			}
			if life, err = config.ParseDuration(expires); err != nil {
				return fmt.Errorf("--expires: %w", err)
			}
			return nil
		},
		RunE: a.withStore(func(s session) error {
			until := time.Now().Add(life)
			code, id, err := s.store.NewCode(s.Context(), uses, until)
			if err != nil {
				return err
			}
			s.audit("made an enrolment code", slog.String("code", id), slog.Int64("uses", uses), slog.Time("expires", until))
			_, err = fmt.Fprintln(s.OutOrStdout(), code)
			return err
		}),
	}
	cmd.Flags().Int64Var(&uses, "uses", 1, "how many installations can enrol with it")
	cmd.Flags().StringVar(&expires, "expires", "7d", "how long it can be used, as a `DURATION`")
	return cmd
}
