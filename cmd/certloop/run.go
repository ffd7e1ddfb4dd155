package main

import (
	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/internal/config/device"
	"github.com/certloop/certloop/internal/control"
)

func (a *app) runCommand() *cobra.Command {
	var once bool
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Keep the certificates until stopped",
		Args:  cobra.NoArgs,
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, _ []string) error {
			if !once {
				return control.Daemon(cmd.Context(), c.Agent)
			}
			ag, err := agent.New(c.Agent)
			if err != nil {
				return err
			}
			defer ag.Close()
			return ag.RunOnce(cmd.Context())
		}),
	}
	cmd.Flags().BoolVar(&once, "once", false, "do what is due and exit: 0 only if every certificate is valid and deployed")
	return cmd
}
