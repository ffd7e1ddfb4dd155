package main

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/internal/cli"
	"github.com/certloop/certloop/internal/config/device"
	"github.com/certloop/certloop/internal/text"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show every certificate; exit 1 if somebody must act",
		Args:  cobra.NoArgs,
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, _ []string) error {
			status, err := agent.Inspect(c.Agent)
			if err != nil {
				return err
			}
			if asJSON {
				err = cli.PrintJSON(cmd.OutOrStdout(), status)
			} else {
				err = printStatus(cmd.OutOrStdout(), status)
			}
			if err == nil && !status.OK {
				return cli.Failed
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printStatus(w io.Writer, s agent.Status) error {
	if s.Installation != "" {
		fmt.Fprintf(w, "installation %s\n\n", s.Installation)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tSTATE\tLIFE LEFT\tRENEWAL\tSTAPLE\tDEPLOY\tDOMAINS")
	for _, c := range s.Certificates {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", c.Name, c.State, lifeLeft(c, s.Time), renewal(c, s.Time),
			lasting(c.Staple, c.StapleExpires, s.Time), cmp.Or(c.Deploy, "-"), someDomains(c.Domains))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	if s.Clock != "" {
		fmt.Fprintf(w, "\nwarning: %s\n", s.Clock)
	}
	for _, c := range s.Certificates {
		switch {
		case c.Error != "":
			fmt.Fprintf(w, "\n%s: %s\n", c.Name, c.Error)
		case !c.OK:
			fmt.Fprintf(w, "\n%s: waiting for certloop run\n", c.Name)
		}
		if !c.RetryAt.IsZero() {
			fmt.Fprintf(w, "  next try at %s\n", text.Time(c.RetryAt))
		}
	}
	return nil
}

func lifeLeft(c agent.CertificateStatus, now time.Time) string {
	const width = 10
	if c.Serial == "" {
		return "-"
	}
	left := max(c.NotAfter.Sub(now), 0)
	filled := min(int(math.Ceil(width*left.Seconds()/max(c.NotAfter.Sub(c.NotBefore).Seconds(), 1))), width)
	return fmt.Sprintf("[%s%s] %s", strings.Repeat("#", filled), strings.Repeat(".", width-filled), roughly(left))
}

func renewal(c agent.CertificateStatus, now time.Time) string {
	switch {
	case c.RenewReason == "":
		return "-"
	case c.RenewAt.After(now):
		return fmt.Sprintf("in %s (%s)", roughly(c.RenewAt.Sub(now)), c.RenewReason)
	}
	return fmt.Sprintf("now (%s)", c.RenewReason)
}

func lasting(word string, until, now time.Time) string {
	if until.IsZero() {
		return cmp.Or(word, "-")
	}
	return word + " " + roughly(until.Sub(now))
}

func someDomains(domains []string) string {
	const shown = 2
	if len(domains) > shown+1 {
		return fmt.Sprintf("%s and %d more", strings.Join(domains[:shown], " "), len(domains)-shown)
	}
	return strings.Join(domains, " ")
}

// roughly rounds down to the largest unit of which there are at least two.
func roughly(d time.Duration) string {
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprintf("%dd", d/(24*time.Hour))
	case d >= 2*time.Hour:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d >= 2*time.Minute:
		return fmt.Sprintf("%dm", d/time.Minute)
	}
	return fmt.Sprintf("%ds", d/time.Second)
}
