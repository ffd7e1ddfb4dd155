package main

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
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
			now, err := s.store.Now(s.Context())
			if err != nil {
				return err
			}
			until := now.Add(life)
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

func (a *app) codesCommand() *cobra.Command {
	cancel := &cobra.Command{
		Use:   "cancel ID",
		Short: "End a code, given by its id or as itself",
		Args:  cobra.ExactArgs(1),
		RunE: a.withStore(func(s session) error {
			id, err := s.store.CancelCode(s.Context(), s.args[0])
			if errors.Is(err, db.ErrNotFound) {
				return errors.New("there is no such code")
			}
			if err == nil {
				s.audit("cancelled an enrolment code", slog.String("code", id))
			}
			return err
		}),
	}
	cmd := &cobra.Command{Use: "codes", Short: "List and cancel enrolment codes"}
	cmd.AddCommand(cancel, a.listCommand("List the enrolment codes", []string{"id", "used", "uses", "expires", "state"}, func(s session, row func(...string)) error {
		now, err := s.store.Now(s.Context())
		if err != nil {
			return err
		}
		codes, err := s.store.Codes(s.Context())
		for _, c := range codes {
			state := map[error]string{nil: "usable", db.ErrCodeCancelled: "cancelled", db.ErrCodeExpired: "expired", db.ErrCodeUsedUp: "used-up"}
			row(c.ID, fmt.Sprint(c.Used), fmt.Sprint(c.Uses), text.Time(c.Expires), state[c.Check(now)])
		}
		return err
	}))
	return cmd
}
