package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/user"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/model"
)

const installationsAtATime = 1000

func (s session) fleet() *fleet.Fleet {
	return s.config.Server.Fleet(s.store, cli.Logger(s.ErrOrStderr(), s.config.Log))
}

// actor is who the history and the audit log say has made a change.
func actor() string {
	name := os.Getenv("SUDO_USER")
	if u, err := user.Current(); name == "" && err == nil {
		name = u.Username
	}
	if name == "" {
		return "command line"
	}
	return "command line (" + text.Line(name) + ")"
}

func (a *app) installationsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "installations", Short: "See and manage installations"}
	cmd.AddCommand(
		a.summaryCommand(), a.listInstallationsCommand(), a.showCommand(), a.editCommand(), a.reclaimCommand(),
		a.changeCommand("disable", "Lock an installation out, and delete its tokens and addresses", (*fleet.Fleet).Disable),
		a.changeCommand("enable", "Let a disabled installation back in", (*fleet.Fleet).Enable),
		a.changeCommand("delete", "Delete an installation for good", (*fleet.Fleet).Delete),
	)
	return cmd
}

func (a *app) changeCommand(verb, short string, change func(f *fleet.Fleet, ctx context.Context, actor, id string) error) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{Use: verb + " ID", Short: short, Args: cobra.ExactArgs(1), RunE: a.withStore(func(s session) error {
		if err := change(s.fleet(), s.Context(), actor(), s.args[0]); err != nil || !asJSON {
			return err
		}
		return show(s, true)
	})}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the installation afterwards, as JSON")
	return cmd
}

func (a *app) editCommand() *cobra.Command {
	var edit model.Edit
	var labels, networks []string
	var anywhere bool
	cmd := a.changeCommand("edit", "Change an installation's labels, or the networks that it may be used from",
		func(f *fleet.Fleet, ctx context.Context, actor, id string) error { return f.Edit(ctx, actor, id, edit) })
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		// An empty variable in a script must not lift the restriction.
		if cmd.Flags().Changed("allow-from") && len(networks) == 0 {
			return errors.New("--allow-from: expected a network; --allow-anywhere lifts the restriction")
		}
		if anywhere || len(networks) > 0 {
			edit.AllowFrom = &networks
		}
		edit.SetLabels, err = fleet.ParseLabels(labels)
		return err
	}
	cmd.Flags().StringArrayVar(&labels, "label", nil, "set a label, as `KEY=VALUE`; repeatable")
	cmd.Flags().StringArrayVar(&edit.RemoveLabels, "remove-label", nil, "remove the label with this `KEY`; repeatable")
	cmd.Flags().StringSliceVar(&networks, "allow-from", nil, "the `NETWORKS` that it may be used from, in the place of those it has")
	cmd.Flags().BoolVar(&anywhere, "allow-anywhere", false, "let it be used from any address")
	cmd.MarkFlagsOneRequired("label", "remove-label", "allow-from", "allow-anywhere")
	cmd.MarkFlagsMutuallyExclusive("allow-from", "allow-anywhere")
	return cmd
}

func (a *app) reclaimCommand() *cobra.Command {
	var flags codeFlags
	cmd := &cobra.Command{
		Use:   "reclaim ID",
		Short: "Print a code that gives an installation's name to a new secret",
		Long: "Print a code for one use, with which a device that has been reset or replaced enrols under this name.\n" +
			"The old secret works until then. If it may have been stolen, disable the installation first: the code enables it again.",
		Args:    cobra.ExactArgs(1),
		PreRunE: func(*cobra.Command, []string) error { return flags.parse() },
		RunE: a.withStore(func(s session) error {
			code, err := s.fleet().Reclaim(s.Context(), actor(), s.args[0], flags.life)
			if err != nil {
				return err
			}
			return flags.print(s, code)
		}),
	}
	flags.add(cmd)
	return cmd
}

func (a *app) listInstallationsCommand() *cobra.Command {
	var filter model.Filter
	var limit int
	columns := []string{"id", "state", "created", "code", "allow_from", "health", "expires", "seen", "version", "labels", "reason"}
	cmd := a.listCommand("List the installations", columns, func(s session, row func(...string)) error {
		return listInstallations(s, filter, limit, row)
	})
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if limit < 0 {
			return errors.New("--limit: expected 1 or more")
		}
		return nil
	}
	flags := cmd.Flags()
	flags.BoolVar(&filter.Expiring, "expiring", false, "only those with a certificate that has expired, or should have been renewed by now")
	flags.BoolVar(&filter.Failing, "failing", false, "only those that have reported a fault")
	flags.BoolVar(&filter.Silent, "silent", false, "only those that have stopped reporting or publishing")
	flags.StringVar((*string)(&filter.State), "health", "", "only those whose health is this `WORD`, such as ok or disabled")
	flags.StringArrayVar(&filter.Labels, "label", nil, "only those with this label, as `KEY=VALUE`; repeatable")
	flags.StringVar(&filter.Code, "code", "", "only those that enrolled with the code of this `ID`")
	flags.StringVar(&filter.Search, "search", "", "only those whose id starts with `TEXT`, or that have it as a domain or a label's value")
	flags.StringVar(&filter.After, "after", "", "start after this `ID`")
	flags.IntVar(&limit, "limit", 0, "print at most `N`; all by default")
	return cmd
}

func listInstallations(s session, filter model.Filter, limit int, row func(...string)) error {
	// The whole list needs no upkeep, and so no right to write.
	if !reflect.DeepEqual(filter, model.Filter{After: filter.After}) {
		if err := s.store.Fleet().CatchUp(s.Context()); err != nil {
			return err
		}
	}
	installations := s.fleet()
	filter.Limit = installationsAtATime
	for printed, last := 0, ""; ; {
		page, err := installations.List(s.Context(), filter)
		if err != nil {
			return err
		}
		for _, d := range page.Devices {
			if limit > 0 && printed == limit {
				fmt.Fprintf(s.ErrOrStderr(), "there are more: continue with --after %s\n", last)
				return nil
			}
			row(installationRow(d)...)
			last = d.ID
			printed++
		}
		if page.Next == "" {
			return nil
		}
		filter.After = page.Next
	}
}

func installationRow(d model.Device) []string {
	state := "enabled"
	if d.State == model.StateDisabled {
		state = "disabled"
	}
	return []string{
		d.ID, state, text.Time(d.Created), d.Code, strings.Join(d.AllowFrom, " "),
		string(d.State), timeIfKnown(d.Expires), timeIfKnown(wait.Later(d.Reported, d.Published)), d.Version, formatLabels(d.Labels), d.Reason,
	}
}

func timeIfKnown(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return text.Time(t)
}

func formatLabels(labels model.Labels) string {
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		pairs = append(pairs, key+"="+labels[key])
	}
	return strings.Join(pairs, ", ")
}
