package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/doctor"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/cmd/internal/device/setup"
	"github.com/certloop/certloop/cmd/internal/prompt"
	"github.com/certloop/certloop/internal/dnsname"
)

func (a *app) initCommand() *cobra.Command {
	var f setup.Flags
	var stateDir string
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Write a configuration, or add a certificate to it",
		Long: "Write a configuration, or add a certificate to it. With a token service, enrol this device\n" +
			"and print the CNAMEs to create. On a terminal it asks for what the flags leave out.\n" +
			"It changes no line that is there: where a flag disagrees with one, it says what to edit.",
		Example: "  certloop init --ca letsencrypt --accept-terms --token-service https://tokens.example.net \\\n" +
			"    --enroll-code CODE --name mail --domain mail.example.org --preset postfix --preset dovecot\n" +
			"  certloop init --ca letsencrypt --accept-terms --name www --domain www.example.org \\\n" +
			"    --webroot /var/www/html --preset nginx\n" +
			"  certloop init --name wild --domain '*.example.org' --dns cloudflare --dns-secret-file /etc/certloop/token",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.init(cmd, &f, stateDir) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.CA, "ca", "", "the CA's directory `URL`, or "+strings.Join(device.KnownCANames(), ", "))
	flags.BoolVar(&f.AcceptTerms, "accept-terms", false, "accept the CA's terms of service")
	flags.StringVar(&f.Email, "email", "", "a contact `ADDRESS` for the CA")
	flags.StringVar(&f.Trust, "trust", "", "a `FILE` of roots for a private CA's HTTPS")
	flags.StringVar(&f.EABKeyID, "eab-key-id", "", "the key's `ID`, for a CA that needs external account binding")
	flags.StringVar(&f.EABKeyFile, "eab-key-file", "", "a `FILE` that holds that key")
	flags.StringVar(&f.Name, "name", "", "the certificate's `NAME` (default: "+setup.DefaultName+")")
	flags.StringSliceVar(&f.Domains, "domain", nil, "a `DOMAIN` or IP address for it (default: the installation's name and its wildcard)")
	flags.StringSliceVar(&f.Presets, "preset", nil, "a `SERVER` to deploy to: "+strings.Join(deploy.Presets(), ", "))
	flags.StringVar(&f.Service, "token-service", "", "prove the domains through the token service at this `URL`")
	flags.StringVar(&f.Code, "enroll-code", "", "the enrolment `CODE` from its operator")
	flags.StringVar(&f.CodeFile, "enroll-code-file", "", "a `FILE` that holds that code")
	flags.StringArrayVar(&f.Webroots, "webroot", nil, "prove them by files in this `FOLDER`, which a web server serves")
	flags.StringVar(&f.HTTPListen, "http-listen", "", "prove them by HTTP, listening on this `ADDRESS`, such as :80")
	flags.StringVar(&f.TLSListen, "tls-alpn-listen", "", "prove them by TLS-ALPN, listening on this `ADDRESS`, such as :443")
	flags.StringVar(&f.DNS, "dns", "", "prove them through this DNS `PROVIDER`")
	flags.StringArrayVar(&f.DNSOptions, "dns-option", nil, "a setting of that provider, as `KEY=VALUE`")
	flags.StringVar(&f.DNSSecretFile, "dns-secret-file", "", "a `FILE` that holds that provider's credentials")
	flags.StringVar(&stateDir, "state-dir", "", "the state `FOLDER` (default: "+draft.DefaultStateDir+" for a configuration under /etc, else beside it)")
	return cmd
}

// init enrols before it writes, so that a wrong code leaves no configuration behind.
func (a *app) init(cmd *cobra.Command, f *setup.Flags, stateDir string) error {
	plan, err := a.planInit(cmd, f, stateDir)
	if err != nil {
		return err
	}
	options := plan.Config.Agent
	options.Logger = cli.Logger(cmd.ErrOrStderr(), plan.Config.Log)
	earlier, err := setup.Installation(cmd.Context(), options)
	if err != nil {
		return err
	}
	if earlier != "" && f.Code != "" {
		plan.Notes = append(plan.Notes, "It was enrolled already, so the code was not used.")
	}
	installation, err := setup.Enrol(cmd.Context(), options, f.Code)
	if err != nil {
		return err
	}
	if err := plan.File.Save(false); err != nil {
		return err
	}
	printWelcome(cmd.OutOrStdout(), plan, installation)
	return nil
}

func (a *app) planInit(cmd *cobra.Command, f *setup.Flags, stateDir string) (*setup.Plan, error) {
	if err := f.Normalize(); err != nil {
		return nil, err
	}
	file, err := draft.Open(a.configPath, stateDir)
	if err != nil {
		return nil, err
	}
	plan, err := f.Plan(*file)
	terminal := prompt.On(cmd.InOrStdin(), cmd.ErrOrStderr())
	if terminal == nil || !errors.Is(err, setup.ErrIncomplete) {
		return plan, err
	}
	if err := f.Ask(cmd.Context(), terminal, *file); err != nil {
		return nil, err
	}
	return f.Plan(*file)
}

func printWelcome(w io.Writer, plan *setup.Plan, installation string) {
	file, certificates := plan.File, plan.Config.Agent.Certificates
	switch {
	case file.IsNew:
		fmt.Fprintf(w, "Wrote %s.\n", file.Path)
	case plan.AddedCertificate != "":
		fmt.Fprintf(w, "Added the certificate %s to %s.\n", plan.AddedCertificate, file.Path)
		certificates = certificates[len(certificates)-1:]
	case plan.AddedService:
		fmt.Fprintf(w, "Added the token service to %s.\n", file.Path)
	default:
		fmt.Fprintf(w, "Kept %s.\n", file.Path)
	}
	if installation != "" {
		fmt.Fprintf(w, "This device is %s.\n", installation)
	}
	for _, note := range plan.Notes {
		fmt.Fprintln(w, note)
	}
	for n, d := range doctor.Delegations(certificates, installation) {
		if n == 0 {
			fmt.Fprintf(w, "\nCreate these DNS records, once:\n\n")
		}
		fmt.Fprintf(w, "  %s\n", dnsname.CNAME(d.Name, d.Target))
	}
	fmt.Fprintf(w, "\nThen check with certloop rehearse, and start certloop run.\n")
	if file.Changed() && !file.IsNew {
		fmt.Fprintf(w, "If it runs already: certloop reload\n")
	}
	var lines strings.Builder
	if printServerConfig(&lines, certificates) {
		fmt.Fprintf(w, "Once the certificate is there, give your servers these lines:\n%s", &lines)
	}
}
