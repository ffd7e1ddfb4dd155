package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/internal/config"
	"github.com/certloop/certloop/internal/config/device"
	"github.com/certloop/certloop/internal/control"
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
			if err := control.Do(cmd.Context(), c.Agent, control.Command{Action: control.Renew, Certificate: args[0]}); err != nil {
				return err
			}
			return printNew(cmd, c, args[0], "renewed")
		}),
	}
}

func (a *app) revokeCommand() *cobra.Command {
	var reason string
	cmd := &cobra.Command{
		Use:   "revoke NAME",
		Short: "Revoke a certificate and replace it under a new key",
		Long: "Revoke a certificate and replace it under a new key.\n" +
			"To retire one for good, take it out of the configuration first: then it is only revoked.",
		Args: cobra.ExactArgs(1),
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, args []string) error {
			name := args[0]
			if _, err := pki.ParseReason(reason); err != nil {
				return config.Errorf("--reason: %s", err)
			}
			unknown := checkConfigured(c, name)
			if _, err := os.Lstat(filepath.Join(c.Agent.StateDir, "live", name)); unknown != nil && (state.CheckName(name) != nil || err != nil) {
				return unknown
			}
			if err := control.Do(cmd.Context(), c.Agent, control.Command{Action: control.Revoke, Certificate: name, Reason: reason}); err != nil {
				return err
			}
			if unknown != nil {
				fmt.Fprintf(cmd.OutOrStdout(), "%s: revoked\n", name)
				return nil
			}
			return printNew(cmd, c, name, "revoked and replaced")
		}),
	}
	cmd.Flags().StringVar(&reason, "reason", "unspecified", "keyCompromise, affiliationChanged, superseded or cessationOfOperation")
	return cmd
}

func (a *app) rotateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rotate-secret",
		Short: "Replace this device's secret at the token service",
		Args:  cobra.NoArgs,
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, _ []string) error {
			return control.Do(cmd.Context(), c.Agent, control.Command{Action: control.RotateSecret})
		}),
	}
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
	status, err := agent.Inspect(c.Agent)
	for _, s := range status.Certificates {
		if s.Name == name {
			fmt.Fprintf(cmd.OutOrStdout(), "%s: %s; serial %s, valid until %s\n", name, did, s.Serial, text.Time(s.NotAfter))
		}
	}
	return err
}
