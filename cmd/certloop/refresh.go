package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/internal/text"
)

func (a *app) refreshCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "refresh",
		Short: "Fetch every CRL and OCSP response now, and update the CRL bundles",
		Long: "Fetch every CRL and OCSP response now, and update the CRL bundles, as after revoking a client.\n" +
			"It works beside the daemon. It exits 0 only if every server has answered and every bundle is in place.",
		Args: cobra.NoArgs,
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, _ []string) error {
			if err := a.checkBusy(c); err != nil {
				return err
			}
			if _, err := control.Do(cmd.Context(), c, control.Command{Action: control.Refresh}); err != nil {
				return err
			}
			status, err := control.Status(cmd.Context(), c)
			if err != nil {
				return err
			}
			for _, b := range status.Bundles {
				if !b.OK {
					// The daemon has found its own bundles in order, so this one is likely not among them.
					why := cmp.Or(b.Error, "it has not been written")
					err = errors.Join(err, fmt.Errorf("CRL bundle %s: %s\n  if the configuration has changed, reload certloop first", b.Path, why))
					continue
				}
				fmt.Fprintf(cmd.OutOrStdout(), "%s: up to date, and valid until %s\n", b.Path, text.Time(b.Expires))
			}
			if err == nil && len(status.Bundles) == 0 {
				fmt.Fprintln(cmd.OutOrStdout(), "every CRL and OCSP response is up to date")
			}
			return err
		}),
	}
}
