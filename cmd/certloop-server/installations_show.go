package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

func (a *app) showCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "show ID",
		Short: "Show an installation, its certificates and its history",
		Args:  cobra.ExactArgs(1),
		RunE:  a.withStore(func(s session) error { return show(s, asJSON) }),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func show(s session, asJSON bool) error {
	d, err := s.fleet().Show(s.Context(), s.args[0])
	if err != nil {
		return err
	}
	if asJSON {
		return cli.PrintJSON(s.OutOrStdout(), d)
	}
	w := tabwriter.NewWriter(s.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s: %s\n", d.Name, d.State)
	if d.State != model.StateDeleted {
		printDevice(w, d)
	}
	for _, c := range d.Certificates {
		fmt.Fprintf(w, "\ncertificate %s: %s\n", text.Line(c.Name), text.Line(c.State))
		printField(w, "domains", strings.Join(c.Domains, " "))
		printField(w, "expires", timeIfKnown(c.NotAfter))
		printField(w, "issuer", c.Issuer)
		printField(w, "served", c.Served)
		printField(w, "rehearsal", c.Rehearsal)
		printField(w, "error", c.Error)
	}
	if len(d.History) > 0 {
		fmt.Fprintln(w, "\nhistory")
	}
	for _, e := range d.History {
		fmt.Fprintf(w, "  %s\t%s\t%s\n", text.Time(e.At), text.Line(e.Actor), text.Line(e.Action+" "+e.Detail))
	}
	return w.Flush()
}

func printDevice(w io.Writer, d model.DeviceDetails) {
	printField(w, "because", d.Reason)
	printField(w, "labels", formatLabels(d.Labels))
	printField(w, "allowed from", cmp.Or(strings.Join(d.AllowFrom, " "), "anywhere"))
	printField(w, "created", text.Time(d.Created))
	printField(w, "code", d.Code)
	if d.AcmeDNS {
		printField(w, "client", "acme-dns")
	}
	printField(w, "version", d.Version)
	printField(w, "last report", cmp.Or(timeIfKnown(d.Reported), "none"))
	printField(w, "last publish", cmp.Or(timeIfKnown(d.Published), "none on record"))
	if d.Spent == (model.Spent{}) {
		return
	}
	spent := fmt.Sprintf("first issuances in a week: %d; renewals in a day: %d; probes in a day: %d", d.Spent.FirstIssuances, d.Spent.Renewals, d.Spent.Probes)
	if d.Spent.Waiting {
		spent += "; it has been told to wait"
	}
	printField(w, "budget", spent)
}

// printField leaves out a value that is empty.
func printField(w io.Writer, name, value string) {
	if value != "" {
		fmt.Fprintf(w, "  %s\t%s\n", name, text.Printable(value))
	}
}

func (a *app) summaryCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "summary",
		Short: "Count the installations by health, and show those that need attention first",
		Args:  cobra.NoArgs,
		RunE: a.withStore(func(s session) error {
			if err := s.store.Fleet().CatchUp(s.Context()); err != nil {
				return err
			}
			sum, err := s.fleet().Summary(s.Context())
			if err != nil {
				return err
			}
			if asJSON {
				return cli.PrintJSON(s.OutOrStdout(), sum)
			}
			return printSummary(s.OutOrStdout(), sum)
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printSummary(out io.Writer, sum model.Summary) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "installations: %d\n", sum.Total)
	for _, state := range model.States() {
		printField(w, string(state), fmt.Sprint(sum.States[state]))
	}
	if len(sum.Attention) > 0 {
		fmt.Fprintln(w, "\nmost urgent")
	}
	for _, d := range sum.Attention {
		fmt.Fprintf(w, "  %s\t%s\t%s\n", d.ID, d.State, text.Line(d.Reason))
	}
	fmt.Fprintln(w, "\nexpiries, in the week from")
	for _, week := range sum.Weeks {
		printField(w, week.Start.Format(time.DateOnly), fmt.Sprint(week.Expiries))
	}
	if b := sum.Budget; b != nil {
		used := fmt.Sprint(b.Used)
		if b.Zone > 0 {
			used += fmt.Sprintf(" of %d", b.Zone)
		}
		fmt.Fprintln(w, "\nbudget")
		printField(w, "first issuances in a week", used)
		printField(w, "waiting", fmt.Sprint(b.Waiting))
	}
	return w.Flush()
}
