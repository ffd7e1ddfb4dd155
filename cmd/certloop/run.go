package main

import (
	"cmp"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/cmd/internal/device/daemon"
	"github.com/certloop/certloop/cmd/internal/device/screen"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple"
)

func (a *app) runCommand() *cobra.Command {
	var once, dryRun bool
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Keep the certificates until stopped",
		Long: "Keep the certificates until stopped. At certloop reload or SIGHUP it rereads the configuration,\n" +
			"and keeps the old one if the new is bad. Beside a running daemon, --once has that do the work.",
		Args: cobra.NoArgs,
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, _ []string) error {
			switch err := a.checkBusy(c); {
			case err != nil:
				return err
			case dryRun:
				s, err := agent.Inspect(cmd.Context(), c.Agent)
				printPlan(cmd.OutOrStdout(), s)
				return err
			case once:
				_, err := control.Do(cmd.Context(), c, control.Command{Action: control.RunOnce})
				return err
			}
			return daemon.Run(cmd.Context(), c, func() (*device.Config, error) {
				c, err := a.load(cmd)
				return c, cmp.Or(err, a.checkBusy(c))
			})
		}),
	}
	cmd.Flags().BoolVar(&once, "once", false, "do what is due and exit: 0 only if every certificate is valid and deployed")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "say what would be done and why, with no request and no change")
	return cmd
}

func (a *app) reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Have the daemon reread its configuration; fail if it keeps the old one",
		Args:  cobra.NoArgs,
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, _ []string) error {
			if err := a.checkBusy(c); err != nil {
				return err
			}
			return control.ReloadDaemon(cmd.Context(), c)
		}),
	}
}

func (a *app) checkBusy(c *device.Config) error {
	if c.Idle() {
		return config.Errorf("%s:1: there is nothing to do: expected a [[certificate]], a [staple] with listen or watch, or a [[crl.bundle]]", a.configPath)
	}
	return nil
}

func printPlan(w io.Writer, s agent.Status) {
	for _, c := range s.Certificates {
		// The status has the live certificate's names, which need not be those that are configured now.
		ordered := "a certificate"
		if c.Serial == "" {
			ordered += " for " + screen.SomeDomains(c.Domains)
		}
		switch {
		case c.State == agent.Damaged:
			fmt.Fprintf(w, "%s: would fail: %s\n", c.Name, c.Error)
		case c.RenewAt.After(s.Time):
			fmt.Fprintf(w, "%s: would keep serial %s until %s (%s)\n", c.Name, c.Serial, text.Time(c.RenewAt), c.RenewReason)
		case !c.RetryAt.IsZero():
			fmt.Fprintf(w, "%s: is due (%s), but would back off until %s, after: %s\n", c.Name, c.RenewReason, text.Time(c.RetryAt), c.Error)
		default:
			fmt.Fprintf(w, "%s: would order %s, and deploy it (%s)\n", c.Name, ordered, c.RenewReason)
			continue
		}
		for _, step := range c.Pending {
			fmt.Fprintf(w, "%s: would %s\n", c.Name, step)
		}
	}
	for _, e := range s.Staples {
		if !e.NextRefresh.IsZero() && !e.NextRefresh.After(s.Time) || e.State == staple.Waiting {
			fmt.Fprintf(w, "%s: would fetch an OCSP response (it is %s)\n", text.Line(e.Name), e.State)
		}
	}
	for _, b := range s.Bundles {
		if b.Pending {
			fmt.Fprintf(w, "%s: would fetch its CRLs and write it\n", b.Path)
		}
	}
}
