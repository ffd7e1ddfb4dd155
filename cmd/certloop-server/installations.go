package main

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
)

func (a *app) installationsCommand() *cobra.Command {
	change := func(verb, short string, do func(s session, id string) error) *cobra.Command {
		return &cobra.Command{Use: verb + " ID", Short: short, Args: cobra.ExactArgs(1), RunE: a.withStore(func(s session) error {
			id := strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(s.args[0]), "."), "."+s.config.Server.Zone)
			err := do(s, id)
			if errors.Is(err, db.ErrNotFound) {
				return fmt.Errorf("there is no installation %q", id)
			}
			if err == nil {
				s.audit(verb+"d an installation", slog.String("installation", id))
			}
			return err
		})}
	}
	cmd := &cobra.Command{Use: "installations", Short: "List, disable and delete installations"}
	cmd.AddCommand(
		a.listCommand("List the installations", []string{"id", "state", "created", "code", "allow_from"}, listInstallations),
		change("disable", "Lock an installation out, and delete its tokens and addresses",
			func(s session, id string) error { return s.store.SetDisabled(s.Context(), id, true) }),
		change("enable", "Let a disabled installation back in",
			func(s session, id string) error { return s.store.SetDisabled(s.Context(), id, false) }),
		change("delete", "Delete an installation for good",
			func(s session, id string) error { return s.store.DeleteInstallation(s.Context(), id) }),
	)
	return cmd
}

func listInstallations(s session, row func(...string)) error {
	for after := ""; ; {
		page, err := s.store.Installations(s.Context(), after, rowsAtATime)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, i := range page {
			state := "enabled"
			if after = i.ID; i.Disabled {
				state = "disabled"
			}
			row(i.ID, state, text.Time(i.Created), i.Code, i.AllowFrom)
		}
	}
}
