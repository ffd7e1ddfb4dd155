package main

import (
	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/device/doctor"
)

func (a *app) doctorCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the configuration, permissions, clock, CA, token service, CNAMEs and CAA",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			report := doctor.Examine(cmd.Context(), a.configPath)
			err := cli.Report(cmd.OutOrStdout(), report, asJSON)
			if !report.Findings[0].OK {
				return cli.BadUsage
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
