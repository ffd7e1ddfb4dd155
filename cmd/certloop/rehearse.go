package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

// This many certificates are rehearsed at a time, if a daemon runs. Without one, they take turns at the lock.
const maxRehearsals = 4

type rehearseFlags struct {
	noHooks, asJSON bool

	ca, trust            string
	acceptTerms          bool
	eabKeyID, eabKeyFile string
}

func (a *app) rehearseCommand() *cobra.Command {
	var f rehearseFlags
	cmd := &cobra.Command{
		Use:   "rehearse [NAME]...",
		Short: "Do what a renewal would, short of ordering; exit 1 if it would fail",
		Long: "Do what a renewal would, short of ordering: check the account, publish a probe and read it back as a CA would,\n" +
			"and check CAA, the state folder, the outputs and the commands. It places no order and reloads nothing,\n" +
			"but it runs before_validation and after_validation. It runs inside the daemon if there is one.\n" +
			"With --ca it goes all the way, and throws the certificate away.",
		Example: "  certloop rehearse\n  certloop rehearse www --ca letsencrypt-staging",
		RunE: a.configured(func(cmd *cobra.Command, c *device.Config, names []string) error {
			return a.rehearse(cmd, c, names, f)
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&f.noHooks, "no-hooks", false, "do not run before_validation and after_validation")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	flags.StringVar(&f.ca, "ca", "", "order a throw-away certificate from this `CA`: a directory URL, the name of a [[ca]], or letsencrypt-staging")
	flags.BoolVar(&f.acceptTerms, "accept-terms", false, "accept the terms of service of that CA, if it is not configured")
	flags.StringVar(&f.trust, "trust", "", "a `FILE` of roots for that CA's HTTPS")
	flags.StringVar(&f.eabKeyID, "eab-key-id", "", "the key's `ID`, if that CA needs external account binding")
	flags.StringVar(&f.eabKeyFile, "eab-key-file", "", "a `FILE` that holds that key")
	return cmd
}

// rehearse rehearses the named certificates, or all of them, and prints the report.
func (*app) rehearse(cmd *cobra.Command, c *device.Config, names []string, f rehearseFlags) error {
	certificates, err := chosen(c, names)
	if err != nil {
		return err
	}
	if len(certificates) == 0 {
		return config.Errorf("%s has no [[certificate]] to rehearse", c.Path)
	}
	trial, err := f.trial(c)
	if err != nil {
		return config.Errorf("%s", err)
	}

	results := make([]control.Result, len(certificates))
	var group errgroup.Group
	group.SetLimit(1)
	if control.DaemonRuns(cmd.Context(), c) {
		group.SetLimit(maxRehearsals)
	}
	for n, cert := range certificates {
		group.Go(func() (err error) {
			results[n], err = control.Do(cmd.Context(), c, control.Command{Action: control.Rehearse, Certificate: cert.Name, Hooks: !f.noHooks, Trial: trial})
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	report := checkup.New()
	for n, cert := range certificates {
		for _, check := range results[n].Checks {
			if _, configured := c.FindCA(f.ca); trial != nil && !configured {
				check = adviseFlags(check)
			}
			report.AddCheck(cert.Name, check)
		}
	}
	return cli.Report(cmd.OutOrStdout(), report, f.asJSON)
}

// adviseFlags rewords advice about a [[ca]]'s keys, for a CA that is given by flags.
func adviseFlags(check state.Check) state.Check {
	asFlags := strings.NewReplacer(
		"set accept_terms = true", "add --accept-terms",
		"set eab_key_id and eab_key to", "add --eab-key-id and --eab-key-file with",
		"in the setting trust", "with --trust")
	check.Found, check.Fix = asFlags.Replace(check.Found), asFlags.Replace(check.Fix)
	return check
}

// trial describes the CA of --ca. It is nil without that flag.
func (f rehearseFlags) trial(c *device.Config) (*control.Trial, error) {
	describesCA := f.acceptTerms || f.trust != "" || f.eabKeyID != "" || f.eabKeyFile != ""
	configured, isConfigured := c.FindCA(f.ca)
	switch {
	case f.ca == "" && describesCA:
		return nil, errors.New("--accept-terms, --trust and the EAB flags are about the CA of --ca, which is missing")
	case f.ca == "":
		return nil, nil
	case isConfigured && describesCA:
		return nil, fmt.Errorf("%s is a configured [[ca]], whose settings count: expected no flag about it but --ca", configured.Directory)
	case isConfigured:
		return &control.Trial{Directory: configured.Directory}, nil
	}

	known, _ := device.KnownCA(f.ca)
	t := &control.Trial{Directory: cmp.Or(known, f.ca), AcceptTerms: f.acceptTerms, EABKeyID: f.eabKeyID}
	if err := web.CheckURL(t.Directory, false); err != nil {
		return nil, fmt.Errorf("--ca: %w, the name of a [[ca]], or one of %s", err, strings.Join(device.KnownCANames(), ", "))
	}
	// A CA's staging service has the same terms as its real one.
	if name, isStaging := strings.CutSuffix(strings.ToLower(f.ca), "-staging"); isStaging && known != "" {
		production, _ := c.FindCA(name)
		t.AcceptTerms = t.AcceptTerms || production.AcceptTerms
	}
	return t, f.readFiles(t)
}

func (f rehearseFlags) readFiles(t *control.Trial) (err error) {
	if f.trust != "" {
		roots, err := pki.Load(f.trust, pki.ReadCertificates)
		if err != nil {
			return fmt.Errorf("--trust: %w", err)
		}
		t.Roots = pki.EncodeCertificates(roots...)
	}
	if (f.eabKeyID == "") != (f.eabKeyFile == "") {
		return errors.New("expected --eab-key-id and --eab-key-file together")
	}
	if f.eabKeyFile != "" {
		t.EABKey, err = pki.Load(f.eabKeyFile, func(data []byte) ([]byte, error) { return config.Base64(strings.TrimSpace(string(text.Decode(data)))) })
	}
	return err
}
