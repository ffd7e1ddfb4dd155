package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/dnsname"
)

// chosen returns the named certificates, or all of them.
func chosen(c *device.Config, names []string) (certificates []agent.Certificate, err error) {
	for _, name := range names {
		if err := checkConfigured(c, name); err != nil {
			return nil, err
		}
	}
	return slices.DeleteFunc(slices.Clone(c.Agent.Certificates), func(c agent.Certificate) bool { return len(names) > 0 && !slices.Contains(names, c.Name) }), nil
}

func (a *app) serverConfigCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "server-config [NAME]...",
		Short: "Print the lines for the configuration of each server that has a preset",
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, names []string) error {
			certificates, err := chosen(c, names)
			if err == nil && !printServerConfig(cmd.OutOrStdout(), certificates) {
				return errors.New(`no certificate has a preset: add one, as in deploy = [{ preset = "nginx" }]`)
			}
			return err
		}),
	}
}

func printServerConfig(w io.Writer, certificates []agent.Certificate) (printed bool) {
	for _, c := range certificates {
		for _, t := range c.Deploy {
			if t.Lines != "" {
				printed = true
				fmt.Fprintf(w, "\n# %s, for the certificate %s\n%s", t.Name, c.Name, t.Lines)
			}
		}
	}
	return printed
}

func (a *app) tlsaCommand() *cobra.Command {
	var port uint16
	cmd := &cobra.Command{
		Use:   "tlsa [NAME]...",
		Short: "Print the DANE records, 3 1 1, of the current and the next key",
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, names []string) error {
			certificates, err := chosen(c, names)
			for _, cert := range certificates {
				s, failed := inspectOne(cmd.Context(), c, cert.Name)
				if failed == nil && s.KeyDigest == "" {
					failed = fmt.Errorf("certificate %q: %s", cert.Name, cmp.Or(s.Error, "it has not been issued yet"))
				}
				if err = errors.Join(err, failed); failed == nil {
					ports := []uint16{port}
					if cert.DANE != nil && len(cert.DANE.Ports) > 0 && !cmd.Flags().Changed("port") {
						ports = cert.DANE.Ports
					}
					if cert.DANE != nil && len(cert.DANE.Hosts) > 0 {
						s.Domains = cert.DANE.Hosts
					}
					for _, port := range ports {
						printTLSA(cmd.OutOrStdout(), s, cert.KeyPolicy, port)
					}
				}
			}
			return err
		}),
	}
	cmd.Flags().Uint16Var(&port, "port", 25, "the TCP port that the records are for, in place of those of [certificate.dane]")
	return cmd
}

func printTLSA(w io.Writer, s agent.CertificateStatus, policy acme.KeyPolicy, port uint16) {
	if policy == acme.NewKey {
		fmt.Fprintf(w, "; %s gets a key that nobody can know ahead at each renewal: set key_policy before you publish these\n", s.Name)
	}
	for _, domain := range s.Domains {
		if dnsname.IsAddress(domain) {
			fmt.Fprintf(w, "; %s is an address, and only names have TLSA records\n", domain)
			continue
		}
		// A wildcard cannot stand in the middle of a name, so each host under one needs its own.
		if strings.HasPrefix(domain, "*") {
			fmt.Fprintf(w, "; for each HOST under %s:\n", domain)
			domain = "HOST" + domain[1:]
		}
		fmt.Fprintf(w, "_%d._tcp.%s. IN TLSA 3 1 1 %s ; %s, current\n", port, domain, s.KeyDigest, s.Name)
		if s.NextKeyDigest != "" && s.NextKeyDigest != s.KeyDigest {
			fmt.Fprintf(w, "_%d._tcp.%s. IN TLSA 3 1 1 %s ; %s, next\n", port, domain, s.NextKeyDigest, s.Name)
		}
	}
}
