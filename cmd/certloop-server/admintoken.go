package main

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
)

func (a *app) adminTokenCommand() *cobra.Command {
	var readOnly bool
	create := &cobra.Command{
		Use:   "create NAME",
		Short: "Print a new token for the admin API and page",
		Long:  "Print a new token for the admin API and page. Only its hash is stored, so it cannot be shown again.\nThe audit log has NAME beside each change that the token makes.",
		Args:  cobra.ExactArgs(1),
		RunE: a.withStore(func(s session) error {
			token, err := s.store.NewAdminToken(s.Context(), s.args[0], readOnly)
			if err != nil {
				return err
			}
			s.audit("made an admin token", slog.String("token", s.args[0]), slog.Bool("read_only", readOnly))
			_, err = fmt.Fprintln(s.OutOrStdout(), token)
			return err
		}),
	}
	create.Flags().BoolVar(&readOnly, "read-only", false, "the token can see everything, and change nothing")
	revoke := &cobra.Command{
		Use:   "revoke NAME",
		Short: "End a token and its logins, on every node",
		Args:  cobra.ExactArgs(1),
		RunE: a.withStore(func(s session) error {
			err := s.store.RevokeAdminToken(s.Context(), s.args[0])
			if errors.Is(err, db.ErrNotFound) {
				// The argument is not repeated, since it may be the token itself.
				return errors.New("no admin token has that name: see certloop-server admin-token list")
			}
			if err == nil {
				s.audit("revoked an admin token", slog.String("token", s.args[0]))
			}
			return err
		}),
	}
	list := a.listCommand("List the admin tokens", []string{"name", "access", "created", "last_used"}, listAdminTokens)
	cmd := &cobra.Command{Use: "admin-token", Short: "Create, list and revoke tokens for the admin API and page"}
	cmd.AddCommand(create, list, revoke)
	return cmd
}

func listAdminTokens(s session, row func(...string)) error {
	tokens, err := s.store.AdminTokens(s.Context())
	for _, t := range tokens {
		access, lastUsed := "full", ""
		if t.ReadOnly {
			access = "read-only"
		}
		if !t.LastUsed.IsZero() {
			lastUsed = text.Time(t.LastUsed)
		}
		row(t.Name, access, text.Time(t.Created), lastUsed)
	}
	return err
}
