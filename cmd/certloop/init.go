package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/cmd/internal/device/doctor"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/text"
)

const defaultStateDir = "/var/lib/certloop"

type initFlags struct {
	ca, email, trust        string
	acceptTerms             bool
	service, code, codeFile string
	name, stateDir          string
	domains, presets        []string
}

func (a *app) initCommand() *cobra.Command {
	var f initFlags
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Enrol this device, write a configuration, and print the CNAMEs to create",
		Long: "Enrol this device, write a configuration, and print the CNAMEs to create.\n" +
			"On a terminal it asks for what the flags leave out. If there is a configuration already, that is kept.",
		Example: "  certloop init --ca letsencrypt --accept-terms --token-service https://tokens.example.net \\\n" +
			"    --enroll-code CODE --name mail --domain mail.example.org --preset postfix --preset dovecot",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd, a.configPath) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.ca, "ca", "", "the CA's directory `URL`, or letsencrypt or letsencrypt-staging")
	flags.StringVar(&f.email, "email", "", "a contact address for the CA")
	flags.BoolVar(&f.acceptTerms, "accept-terms", false, "accept the CA's terms of service")
	flags.StringVar(&f.trust, "trust", "", "a `FILE` of roots for a private CA's HTTPS")
	flags.StringVar(&f.service, "token-service", "", "the token service's `URL`")
	flags.StringVar(&f.code, "enroll-code", "", "the enrolment `CODE` from its operator")
	flags.StringVar(&f.codeFile, "enroll-code-file", "", "a `FILE` that holds that code")
	flags.StringVar(&f.name, "name", "main", "the certificate's name")
	flags.StringSliceVar(&f.domains, "domain", nil, "a domain for the certificate (default: the installation's name and its wildcard)")
	flags.StringSliceVar(&f.presets, "preset", nil, "a server to deploy to: "+strings.Join(deploy.Presets(), ", "))
	flags.StringVar(&f.stateDir, "state-dir", "", "the state directory (default: "+defaultStateDir+" for a configuration under /etc, else beside it)")
	return cmd
}

func (f *initFlags) run(cmd *cobra.Command, path string) error {
	content, err := bounded.ReadFile(path, 4<<20)
	isNew := errors.Is(err, fs.ErrNotExist)
	if isNew {
		if in, ok := cmd.InOrStdin().(*os.File); ok && term.IsTerminal(int(in.Fd())) && (f.ca == "" || f.service == "") {
			f.ask(cmd.Context(), in, cmd.ErrOrStderr())
		}
		content, err = f.content(path)
	}
	if err != nil {
		return err
	}
	c, err := device.Parse(path, content)
	if err != nil {
		return err
	}
	c.Agent.Logger = cli.Logger(cmd.ErrOrStderr(), c.Log)
	installation, err := f.enrol(cmd.Context(), c.Agent)
	if err != nil {
		return err
	}
	verb := "Kept"
	if isNew {
		if verb, err = "Wrote", durable.MkdirAll(filepath.Dir(path), 0o755); err == nil {
			err = durable.Create(path, content, 0o644)
		}
	}
	if err == nil {
		printWelcome(cmd.OutOrStdout(), verb+" "+path, c, installation)
	}
	return err
}

// enrol uses the code once and stores it nowhere.
func (f *initFlags) enrol(ctx context.Context, o agent.Options) (string, error) {
	if f.codeFile != "" {
		code, err := bounded.ReadFile(f.codeFile, 4096)
		if err != nil {
			return "", config.Errorf("--enroll-code-file: %s", err)
		}
		f.code = string(text.Decode(code))
	}
	o.TokenService.EnrollCode = cmp.Or(strings.TrimSpace(f.code), o.TokenService.EnrollCode)
	o.Certificates, o.StapleSources = nil, agent.StapleSources{}
	s, err := agent.Inspect(ctx, o)
	if err != nil || s.Installation != "" || o.TokenService.URL == "" {
		return s.Installation, err
	}
	if o.TokenService.EnrollCode == "" {
		return "", config.Errorf("this device is not enrolled yet: expected --enroll-code or --enroll-code-file")
	}
	if err := control.Do(ctx, o, control.Command{Action: control.Enrol}); err != nil {
		return "", err
	}
	s, err = agent.Inspect(ctx, o)
	return s.Installation, err
}

func (f *initFlags) ask(ctx context.Context, in io.Reader, out io.Writer) {
	// A read from the terminal cannot be cancelled, so Ctrl-C must end the process by itself here.
	defer context.AfterFunc(ctx, func() { os.Exit(1) })()
	lines := bufio.NewScanner(in)
	ask := func(question, have string) string {
		if have != "" {
			return have
		}
		fmt.Fprintf(out, "%s: ", question)
		lines.Scan()
		return strings.TrimSpace(lines.Text())
	}
	list := func(question string, have []string) []string {
		return strings.Fields(strings.ReplaceAll(ask(question, strings.Join(have, " ")), ",", " "))
	}
	f.service = ask("The token service's URL", f.service)
	if f.codeFile == "" {
		f.code = ask("The enrolment code from its operator", f.code)
	}
	f.ca = ask("The CA's directory URL, or letsencrypt", f.ca)
	f.acceptTerms = f.acceptTerms || strings.HasPrefix(strings.ToLower(ask("Do you accept that CA's terms of service? (yes or no)", "")), "y")
	f.email = ask("A contact address for the CA (optional)", f.email)
	f.domains = list("Your own domains (optional; else the device gets a name from the service)", f.domains)
	f.presets = list("Servers to deploy to (optional: "+strings.Join(deploy.Presets(), " ")+")", f.presets)
}

// stateDirFor is the default: the system's for the system's configuration, and else a folder beside it.
func stateDirFor(configPath, flag string) (string, error) {
	if flag != "" {
		return filepath.Abs(flag)
	}
	if abs, _ := filepath.Abs(configPath); strings.HasPrefix(abs, "/etc/") {
		return defaultStateDir, nil
	}
	return "state", nil
}

// caSection writes a [[ca]].
func caSection(directory, email, trust string, acceptTerms bool) (string, error) {
	section := fmt.Sprintf("\n[[ca]]\ndirectory = %s\naccept_terms = %t\n", config.Quote(directory), acceptTerms)
	if email != "" {
		section += "email = " + config.Quote(email) + "\n"
	}
	if trust == "" {
		return section, nil
	}
	trust, err := filepath.Abs(trust)
	return section + "trust = " + config.Quote(trust) + "\n", err
}

func (f *initFlags) content(path string) ([]byte, error) {
	if f.ca == "" || f.service == "" {
		return nil, config.Errorf("expected --ca and --token-service, or a terminal to ask on; see: certloop init --help")
	}
	directory := cmp.Or(map[string]string{
		"letsencrypt": "https://acme-v02.api.letsencrypt.org/directory", "letsencrypt-staging": "https://acme-staging-v02.api.letsencrypt.org/directory",
	}[f.ca], f.ca)
	ca, err := caSection(directory, f.email, f.trust, f.acceptTerms)
	stateDir, bad := stateDirFor(path, f.stateDir)
	if len(f.domains) == 0 {
		f.domains = []string{agent.InstallationName, "*." + agent.InstallationName}
	}
	content := fmt.Appendf(nil, `# Keys and certificates are kept here. The live files are in live/<name>.
state_dir = %s
%s
[token_service]
url = %s

[[certificate]]
name = %s
# {installation} is the name that the token service gave this device.
domains = [%s]
`, config.Quote(stateDir), ca, config.Quote(f.service), config.Quote(f.name), config.Quote(f.domains...))
	if len(f.presets) == 0 {
		content = append(content, "# To have a server load it: deploy = [{ preset = \"nginx\" }], or reload = [\"systemctl\", \"reload\", \"...\"]\n"...)
	}
	for _, preset := range f.presets {
		content = fmt.Appendf(content, "\n[[certificate.deploy]]\npreset = %s\n", config.Quote(preset))
	}
	return content, cmp.Or(err, bad)
}

func printWelcome(w io.Writer, did string, c *device.Config, installation string) {
	if fmt.Fprintf(w, "%s.\n", did); installation != "" {
		fmt.Fprintf(w, "This device is %s.\n", installation)
	}
	for n, d := range doctor.Delegations(c.Agent.Certificates, installation) {
		if n == 0 {
			fmt.Fprintf(w, "\nCreate these DNS records, once:\n\n")
		}
		fmt.Fprintf(w, "  %s\n", dnsname.CNAME(d.Name, d.Target))
	}
	fmt.Fprintf(w, "\nThen check with certloop doctor, and start certloop run.\n")
	var lines strings.Builder
	if printServerConfig(&lines, c.Agent.Certificates) {
		fmt.Fprintf(w, "Once the certificate is there, give your servers these lines:\n%s", &lines)
	}
}
