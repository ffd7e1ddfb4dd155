package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/cmd/internal/server/service"
)

func (a *app) doctorCommand() *cobra.Command {
	var d server.Doctor
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the delegation, every name server, a probe token's whole path, and the authority's answers",
		Args:  cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) (err error) {
			if d.Resolver.Address != "" {
				if d.Resolver.Address, err = config.DNSServer(d.Resolver.Address); err != nil {
					return fmt.Errorf("--resolver: %w", err)
				}
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := service.Load(a.configPath)
			if err != nil {
				return err
			}
			return cli.Report(cmd.OutOrStdout(), d.Examine(cmd.Context(), c.Server), asJSON)
		},
	}
	cmd.Flags().StringVar(&d.Resolver.Address, "resolver", "", "the recursive DNS server to ask, as `ADDRESS[:PORT]` (default: the system's)")
	cmd.Flags().StringVar(&d.Resolver.Port, "dns-port", "53", "the `PORT` of authoritative name servers")
	cmd.Flags().StringVar(&d.URL, "api", "", "the API's `URL` as devices reach it (default: its listen address)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
