package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/cmd/internal/device/mentions"
	"github.com/certloop/certloop/state"
)

func (a *app) deleteCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "delete NAME",
		Short: "Remove the keys and outputs of a certificate that is no longer configured",
		Long: "Remove the keys and outputs of a certificate that is no longer configured.\n" +
			"It refuses while a file under /etc names one of them, since that server would no longer start.\n" +
			"It revokes nothing: for that, run certloop revoke before.",
		Args: cobra.ExactArgs(1),
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, args []string) error {
			name := args[0]
			if err := state.CheckName(name); err != nil {
				return config.Errorf("%q: %s", name, err)
			}
			if checkConfigured(c, name) == nil {
				return fmt.Errorf("certificate %q is still configured, and would be issued again\n  take it out of %s first", name, c.Path)
			}
			if readers := readersOf(c, name); len(readers) > 0 && !force {
				return fmt.Errorf("the files of %q are still named in %s\n  take them out there first, or a server may no longer start; --force deletes them all the same",
					name, strings.Join(readers, ", "))
			}
			r, err := control.Do(cmd.Context(), c, control.Command{Action: control.Delete, Certificate: name})
			for _, path := range r.Deleted.Removed {
				fmt.Fprintln(cmd.OutOrStdout(), "removed", path)
			}
			for _, note := range r.Deleted.Notes {
				fmt.Fprintln(cmd.OutOrStdout(), "note:", note)
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&force, "force", false, "delete even what a file under /etc still names")
	return cmd
}

// readersOf lists the places under /etc that name a file which would be deleted. The deletion reports damaged state.
func readersOf(c *device.Config, name string) []string {
	dir, err := state.Inspect(c.Agent.StateDir)
	if err != nil {
		return nil
	}
	files, err := dir.Certificate(name)
	if err != nil || !files.Exists() {
		return nil
	}
	stored, _ := files.Deployment()
	for _, other := range c.Agent.Certificates {
		for _, t := range other.Deploy {
			for _, path := range t.Paths() {
				delete(stored.Outputs, path) // it stays
			}
		}
	}
	return mentions.Of("/etc", append(slices.Collect(maps.Keys(stored.Outputs)), files.LivePath()), c.Path, c.Agent.StateDir)
}
