package main

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"

	legocmd "github.com/go-acme/lego/v4/cmd"
	"github.com/urfave/cli/v2"
)

// aliases are the other names that lego takes for a provider.
var aliases = map[string]string{
	"acmedns":        "acme-dns",
	"domainnameshop": "domeneshop",
	"fastdns":        "edgedns",
	"linodev4":       "linode",
	"webnamesru":     "webnames",
	"dnsupdate":      "rfc2136",
}

// manualProvider waits for a person at the terminal, so it is left out.
const manualProvider = "manual"

// legoHelp returns what "lego dnshelp" prints. lego offers its descriptions in no other form.
func legoHelp(args ...string) (string, error) {
	var printed strings.Builder
	app := &cli.App{Commands: legocmd.CreateCommands(), Writer: &printed, ErrWriter: io.Discard}
	err := app.Run(append([]string{"lego", "dnshelp"}, args...))
	return printed.String(), err
}

func providerNames() ([]string, error) {
	printed, err := legoHelp()
	if err != nil {
		return nil, err
	}
	_, rest, _ := strings.Cut(printed, "Supported DNS providers:\n")
	line, _, _ := strings.Cut(rest, "\n")
	names := strings.Split(strings.TrimSpace(line), ", ")
	return slices.DeleteFunc(names, func(name string) bool { return name == manualProvider }), nil
}

// description is what lego says about a provider.
type description struct {
	name, title string
	credentials []variable
	settings    []variable
}

type variable struct{ name, meaning string }

var variableLine = regexp.MustCompile(`^\s*- "([^"]+)":\s*(.*)$`)

func describe(name string) (description, error) {
	d := description{name: strings.ToLower(name)}
	code := d.name
	if usual, ok := aliases[code]; ok {
		code = usual
	}
	printed, err := legoHelp("--code", code)
	if err != nil || code == "" || code == manualProvider {
		return d, usageError{fmt.Errorf("there is no provider %q: see certloop-dns list", name)}
	}
	section := &d.credentials
	for line := range strings.SplitSeq(printed, "\n") {
		if title, ok := strings.CutPrefix(line, "Configuration for "); ok {
			d.title = strings.TrimSuffix(title, ".")
		}
		if strings.HasPrefix(line, "Additional Configuration") {
			section = &d.settings
		}
		if match := variableLine.FindStringSubmatch(line); match != nil {
			*section = append(*section, variable{match[1], match[2]})
		}
	}
	return d, nil
}

func printList(out io.Writer) error {
	names, err := providerNames()
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, name := range names {
		d, err := describe(name)
		if err != nil {
			return err
		}
		var needs []string
		for _, v := range d.credentials {
			needs = append(needs, v.name)
		}
		if len(needs) == 0 {
			needs = []string{"(see certloop-dns help " + name + ")"}
		}
		fmt.Fprintf(table, "%s\t%s: %s\n", name, d.title, strings.Join(needs, " "))
	}
	return table.Flush()
}

func printHelp(out io.Writer, name string) error {
	d, err := describe(name)
	if err != nil {
		return err
	}
	var page strings.Builder
	fmt.Fprintf(&page, "%s\n\n  [certificate.dns]\n  provider = %q\n  env_file = \"%s.env\"   # lines of NAME=value\n", d.title, d.name, d.name)
	listVariables(&page, "Credentials", d.credentials)
	listVariables(&page, "Other settings", d.settings)
	fmt.Fprintf(&page, "\nVariables can also be set in a section [certificate.dns.env].\n")
	fmt.Fprintf(&page, "lego's page has more: https://go-acme.github.io/lego/dns/%s\n", d.name)
	_, err = io.WriteString(out, page.String())
	return err
}

func listVariables(page io.Writer, heading string, variables []variable) {
	if len(variables) > 0 {
		fmt.Fprintf(page, "\n%s:\n", heading)
	}
	for _, v := range variables {
		fmt.Fprintf(page, "  %s\n      %s\n", v.name, v.meaning)
	}
}
