package main

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show every certificate; exit 1 if somebody must act",
		Args:  cobra.NoArgs,
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, _ []string) error {
			status, err := control.Status(cmd.Context(), c.Agent)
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

func printStatus(out io.Writer, s agent.Status) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	var blocks, notes []string
	table := func(header string, rows []string) {
		if len(rows) > 0 {
			blocks = append(blocks, header+"\n"+strings.Join(rows, "\n"))
		}
	}
	note := func(name, problem string) {
		if problem != "" {
			notes = append(notes, name+": "+problem)
		}
	}
	if s.Installation != "" {
		blocks = append(blocks, "installation "+s.Installation)
	}
	note("warning", s.Clock)
	var certificates, staples, bundles []string
	for _, c := range s.Certificates {
		certificates = append(certificates, row(c.Name, string(c.State), lifeLeft(c, s.Time), renewal(c, s.Time),
			lasting(c.Staple, c.StapleExpires, s.Time), lasting(c.CRL, c.CRLExpires, s.Time), c.Deploy, someDomains(c.Domains)))
		problem := c.Error
		if !c.OK && problem == "" {
			problem = "waiting for certloop run"
		}
		if !c.RetryAt.IsZero() {
			problem += "\n  next try at " + text.Time(c.RetryAt)
		}
		note(c.Name, problem)
	}
	for _, e := range s.Staples {
		staples = append(staples, row(e.Name, string(e.State), e.Source, fromNow(e.Expires, s.Time), fromNow(e.NextRefresh, s.Time), lasting(e.CRL, e.CRLExpires, s.Time)))
		if e.Source != staple.SourceUpstream {
			note(text.Line(e.Name), text.Line(e.Error))
			note(text.Line(e.Name), text.Line(e.CRLError))
		}
	}
	for _, b := range s.Bundles {
		bundles = append(bundles, row(b.Path, map[bool]string{true: "ok", false: "attention"}[b.OK], strconv.Itoa(b.Lists), fromNow(b.Expires, s.Time)))
		note(b.Path, cmp.Or(b.Error, b.Warning))
	}
	table("NAME\tSTATE\tLIFE LEFT\tRENEWAL\tSTAPLE\tCRL\tDEPLOY\tDOMAINS", certificates)
	table("STAPLE\tSTATE\tSOURCE\tEXPIRES\tNEXT REFRESH\tCRL", staples)
	table("CRL BUNDLE\tSTATE\tLISTS\tEXPIRES", bundles)
	fmt.Fprintln(w, cmp.Or(strings.Join(append(blocks, notes...), "\n\n"), "there is no certificate, staple or bundle"))
	return w.Flush()
}

func row(cells ...string) string {
	for n, cell := range cells {
		cells[n] = cmp.Or(text.Line(cell), "-")
	}
	return strings.Join(cells, "\t")
}

func fromNow(t, now time.Time) string {
	switch {
	case t.IsZero():
		return ""
	case t.After(now):
		return "in " + roughly(t.Sub(now))
	}
	return "now"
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
	if c.RenewReason == "" {
		return ""
	}
	return fmt.Sprintf("%s (%s)", cmp.Or(fromNow(c.RenewAt, now), "now"), c.RenewReason)
}

func lasting(word string, until, now time.Time) string {
	if until.IsZero() {
		return word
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
