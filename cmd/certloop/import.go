package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device/certbot"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/cmd/internal/prompt"
)

type importFlags struct {
	trust, stateDir          string
	keepLivePaths, stopTimer bool
}

func (a *app) importCommand() *cobra.Command {
	var f importFlags
	fromCertbot := &cobra.Command{
		Use:   "certbot DIR",
		Short: "Adopt certbot's accounts, certificates and hooks, without reissuing",
		Long: "Adopt certbot's accounts, certificates and hooks, without reissuing, and rehearse their renewal.\n" +
			"What cannot be carried over makes certloop status fail until you have decided.\n" +
			"It is safe to run again, and changes nothing in DIR.",
		Example: "  certloop import certbot /etc/letsencrypt --keep-live-paths",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return a.importCertbot(cmd, f, args[0]) },
	}
	flags := fromCertbot.Flags()
	flags.BoolVar(&f.keepLivePaths, "keep-live-paths", false, "write each renewal to DIR/live too; give =false if nothing will read from there")
	flags.BoolVar(&f.stopTimer, "stop-timer", false, "if all is well, start certloop's service and disable certbot's timer")
	flags.StringVar(&f.trust, "trust", "", "a `FILE` of roots for a private CA's HTTPS")
	flags.StringVar(&f.stateDir, "state-dir", "", "the state `FOLDER` of a new configuration")
	cmd := &cobra.Command{Use: "import", Short: "Take over from another ACME client"}
	cmd.AddCommand(fromCertbot)
	return cmd
}

func (a *app) importCertbot(cmd *cobra.Command, f importFlags, dir string) error {
	if f.stopTimer && !a.usesSystemConfig(cmd) {
		return config.Errorf("--stop-timer starts certloop's service, which does not read %s", a.configPath)
	}
	folder, err := certbot.Read(dir)
	if err != nil {
		return err
	}
	folder.FindReaders(a.configPath)
	file, err := draft.Open(a.configPath, f.stateDir)
	if err != nil {
		return err
	}
	choices, err := f.choices(cmd, folder, file)
	if err != nil {
		return err
	}
	result, err := folder.Import(file, choices)
	if err != nil {
		return err
	}
	w := cmd.OutOrStdout()
	printOutcomes(w, result.Outcomes)
	failure := errors.Join(result.Refused...)
	if len(result.Outcomes) == 0 {
		return failure
	}

	rehearsal := a.rehearseImported(cmd, result)
	isReady := failure == nil && rehearsal == nil && !result.NeedsDecisions
	if err := a.handOver(cmd, f, folder.Schedule, isReady); err != nil {
		return errors.Join(failure, err)
	}
	return cmp.Or(failure, rehearsal)
}

// usesSystemConfig reports whether the configuration is the one that certloop's service reads.
func (a *app) usesSystemConfig(cmd *cobra.Command) bool {
	path, err := filepath.Abs(a.configPath)
	return err == nil && path == cmd.Flag("config").DefValue
}

func (f importFlags) choices(cmd *cobra.Command, folder *certbot.Folder, file *draft.File) (c certbot.Choices, err error) {
	if f.trust != "" {
		if c.Trust, err = filepath.Abs(f.trust); err != nil {
			return c, err
		}
	}
	if !cmd.Flags().Changed("keep-live-paths") {
		terminal := prompt.On(cmd.InOrStdin(), cmd.ErrOrStderr())
		if terminal == nil || folder.IsImportedInto(file) {
			return c, nil
		}
		live := filepath.Join(folder.Dir, "live")
		if readers := folder.Readers(); readers != "" {
			terminal.Say("%s is named in %s.", live, readers)
		}
		if f.keepLivePaths, err = terminal.Confirm(cmd.Context(), "Keep the files in "+live+" up to date, so that servers need no change?", "yes"); err != nil {
			return c, err
		}
	}
	c.LivePaths = certbot.LeaveLivePaths
	if f.keepLivePaths {
		c.LivePaths = certbot.KeepLivePaths
	}
	return c, nil
}

func printOutcomes(w io.Writer, outcomes []certbot.Outcome) {
	for _, o := range outcomes {
		fmt.Fprintf(w, "%s: %s\n", o.Name, o.Did)
		for _, note := range o.Notes {
			fmt.Fprintf(w, "  %s\n", note)
		}
		for _, question := range o.Undecided {
			fmt.Fprintf(w, "  TO DECIDE: %s\n", question)
		}
	}
}

func (a *app) rehearseImported(cmd *cobra.Command, result *certbot.Result) error {
	var names []string
	for _, o := range result.Outcomes {
		names = append(names, o.Name)
	}
	c, err := a.load(cmd)
	if err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "\nRehearsing the renewals:\n")
	err = a.rehearse(cmd, c, names, rehearseFlags{noHooks: true})
	if result.NeedsDecisions {
		fmt.Fprintf(cmd.OutOrStdout(), "\ncertloop status fails until you have dealt with each text under undecided in %s, and deleted it.\n", a.configPath)
	}
	return err
}

// handOver lets certloop take the place of certbot's timer, or says how. While something is amiss, the timer stays.
func (a *app) handOver(cmd *cobra.Command, f importFlags, schedule certbot.Schedule, isReady bool) (err error) {
	w, terminal := cmd.OutOrStdout(), prompt.On(cmd.InOrStdin(), cmd.ErrOrStderr())
	canOffer := isReady && len(schedule.Timers) > 0 && a.usesSystemConfig(cmd)
	if canOffer && terminal != nil && !cmd.Flags().Changed("stop-timer") {
		question := "\nStart certloop's service, and disable " + strings.Join(schedule.Timers, " and ") + "?"
		if f.stopTimer, err = terminal.Confirm(cmd.Context(), question, "yes"); err != nil {
			return err
		}
	}
	switch {
	case f.stopTimer && isReady:
		if err := schedule.HandOver(cmd.Context()); err != nil {
			return err
		}
		fmt.Fprintf(w, "\ncertloop renews these certificates from now on. The import has run:\n")
	case isReady:
		fmt.Fprintf(w, "\nTo let certloop take over:\n")
	default:
		fmt.Fprintf(w, "\nLeave certbot running for now. Once nothing is left to decide and certloop rehearse passes:\n")
	}
	for _, args := range schedule.HandOverCommands() {
		fmt.Fprintf(w, "  %s\n", strings.Join(args, " "))
	}
	for _, job := range schedule.CronJobs {
		fmt.Fprintf(w, "Then delete certbot's cron job at %s.\n", job)
	}
	if len(schedule.Timers)+len(schedule.CronJobs) == 0 {
		fmt.Fprintf(w, "No timer or cron job of certbot's was found. If something else starts it, stop that too.\n")
	}
	if f.stopTimer && !isReady {
		return errors.New("--stop-timer was not applied, since certloop is not ready to take over")
	}
	return nil
}
