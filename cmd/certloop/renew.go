package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

func (a *app) renewCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "renew NAME",
		Short: "Replace a certificate now",
		Long:  "Replace a certificate now. This overrides certloop's own back-off, but not a wait that the CA asked for.",
		Args:  cobra.ExactArgs(1),
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, args []string) error {
			if err := checkConfigured(c, args[0]); err != nil {
				return err
			}
			if _, err := control.Do(cmd.Context(), c, control.Command{Action: control.Renew, Certificate: args[0]}); err != nil {
				return err
			}
			return printNew(cmd, c, args[0], "renewed")
		}),
	}
}

func (a *app) revokeCommand() *cobra.Command {
	revoke := control.Command{Action: control.Revoke}
	cmd := &cobra.Command{
		Use:   "revoke NAME",
		Short: "Revoke a certificate and replace it under a new key",
		Long: "Revoke a certificate and replace it under a new key.\n" +
			"To retire one for good, take it out of the configuration first: then it is only revoked.",
		Args: cobra.ExactArgs(1),
		PreRunE: func(*cobra.Command, []string) error {
			if revoke.Serial != "" {
				serial, err := pki.ParseSerial(revoke.Serial)
				if err != nil {
					return err
				}
				revoke.Serial = pki.Hex(serial)
			}
			_, err := pki.HolderReason(revoke.Reason)
			return err
		},
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, args []string) error {
			// The serial is read before any wait: a renewal meanwhile must not change which certificate is meant.
			name, unknown := args[0], checkConfigured(c, args[0])
			live, err := liveSerial(c, name)
			if unknown != nil && live == "" {
				return unknown
			}
			if revoke.Certificate, revoke.Serial = name, cmp.Or(revoke.Serial, live); revoke.Serial == "" {
				return cmp.Or(err, fmt.Errorf("certificate %q: there is none to revoke yet", name))
			}
			if _, err := control.Do(cmd.Context(), c, revoke); err != nil {
				return err
			}
			if unknown != nil {
				fmt.Fprintf(cmd.OutOrStdout(), "%s: revoked\n", name)
				return nil
			}
			return printNew(cmd, c, name, "revoked and replaced serial "+revoke.Serial)
		}),
	}
	cmd.Flags().StringVar(&revoke.Reason, "reason", "unspecified", "keyCompromise, affiliationChanged, superseded or cessationOfOperation")
	cmd.Flags().StringVar(&revoke.Serial, "serial", "", "an earlier generation's serial, in `HEX` (default: the live one's)")
	return cmd
}

func liveSerial(c *device.Config, name string) (string, error) {
	dir, err := state.Inspect(c.Agent.StateDir)
	if err != nil {
		return "", err
	}
	files, err := dir.Certificate(name)
	if err != nil {
		return "", err
	}
	live, err := files.Live()
	if live == nil {
		return "", err
	}
	return pki.Serial(live.Leaf()), nil
}

func (a *app) rotateCommands() (commands []*cobra.Command) {
	for action, short := range map[string]string{
		control.RotateSecret:     "Replace this device's secret at the token service",
		control.RotateAccountKey: "Give each ACME account a new key",
	} {
		commands = append(commands, &cobra.Command{
			Use: action, Short: short, Args: cobra.NoArgs,
			RunE: a.configured(func(cmd *cobra.Command, c *device.Config, _ []string) error {
				_, err := control.Do(cmd.Context(), c, control.Command{Action: action})
				return err
			}),
		})
	}
	return commands
}

func checkConfigured(c *device.Config, name string) error {
	var names []string
	for _, cert := range c.Agent.Certificates {
		names = append(names, cert.Name)
	}
	if !slices.Contains(names, name) {
		return config.Errorf("no certificate is named %q; the configuration has: %s", name, text.Line(strings.Join(names, ", ")))
	}
	return nil
}

func printNew(cmd *cobra.Command, c *device.Config, name, did string) error {
	s, err := inspectOne(cmd.Context(), c, name)
	if err == nil {
		fmt.Fprintf(cmd.OutOrStdout(), "%s: %s; now serial %s, valid until %s\n", name, did, s.Serial, text.Time(s.NotAfter))
	}
	return err
}

// inspectOne reads the status of a configured certificate, and of nothing else.
func inspectOne(ctx context.Context, c *device.Config, name string) (agent.CertificateStatus, error) {
	o := c.Agent
	o.Certificates = slices.DeleteFunc(slices.Clone(o.Certificates), func(c agent.Certificate) bool { return c.Name != name })
	o.StapleSources, o.Bundles = agent.StapleSources{}, nil
	s, err := agent.Inspect(ctx, o)
	if err != nil {
		return agent.CertificateStatus{}, err
	}
	return s.Certificates[0], nil
}
