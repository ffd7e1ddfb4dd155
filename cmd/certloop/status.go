package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/cmd/internal/device/screen"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status [NAME]...",
		Short: "Show every certificate, or some in detail; exit 1 if somebody must act",
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, names []string) error {
			certificates, err := chosen(c, names)
			if err != nil {
				return err
			}
			report, err := control.Status(cmd.Context(), c)
			if err != nil {
				return err
			}
			out := screen.For(cmd.OutOrStdout())
			if len(names) > 0 {
				report.Narrow(certificates)
				out.Details(report)
			} else {
				out.Overview(report)
			}
			if asJSON {
				err = cli.PrintJSON(cmd.OutOrStdout(), report)
			} else {
				_, err = fmt.Fprint(cmd.OutOrStdout(), out)
			}
			if err == nil && !report.OK {
				return cli.Failed
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
