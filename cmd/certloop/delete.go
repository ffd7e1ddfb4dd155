package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/state"
)

func (a *app) deleteCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "delete NAME",
		Short: "Remove the keys and outputs of a certificate that is no longer configured",
		Long: "Remove the keys and outputs of a certificate that is no longer configured.\n" +
			"Take its files out of your servers' configuration first. It revokes nothing: for that, run certloop revoke before.",
		Args: cobra.ExactArgs(1),
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, args []string) error {
			name := args[0]
			if err := state.CheckName(name); err != nil {
				return config.Errorf("%q: %s", name, err)
			}
			if checkConfigured(c, name) == nil {
				return fmt.Errorf("certificate %q is still configured, and would be issued again\n  take it out of %s first", name, c.Path)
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
}
