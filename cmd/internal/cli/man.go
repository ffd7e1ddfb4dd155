package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

// addManFlag makes root print its manual page for --man.
func addManFlag(root *cobra.Command) {
	asked, work := root.Flags().Bool("man", false, "print the manual page, in roff"), root.RunE
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if !*asked {
			return work(cmd, args)
		}
		_, err := io.WriteString(cmd.OutOrStdout(), manPage(cmd))
		return err
	}
}

// manPage describes root and all its commands in one page. It has no date, so that a build can be repeated.
func manPage(root *cobra.Command) string {
	var b strings.Builder
	fmt.Fprintf(&b, ".TH %s 1 \"\" \"certloop %s\"\n.nh\n.ad l\n", roff(strings.ToUpper(root.Name())), roff(root.Version))
	fmt.Fprintf(&b, ".SH NAME\n%s \\- %s\n.SH SYNOPSIS\n.B %[1]s\n[flags]", roff(root.Name()), roff(root.Short))
	if root.HasAvailableSubCommands() {
		b.WriteString(" COMMAND")
	}
	b.WriteString("\n.SH OPTIONS\n")
	manBlock(&b, root.LocalFlags().FlagUsagesWrapped(72))
	if root.HasAvailableSubCommands() {
		b.WriteString(".SH COMMANDS\n")
		manCommands(&b, root)
	}
	b.WriteString(".SH EXIT STATUS\nUnless a command says otherwise: 0 done, 1 failed, 2 bad usage or configuration.\n")
	fmt.Fprintf(&b, ".SH SEE ALSO\nThe guides and the reference in /usr/share/doc/%s.\n", roff(root.Name()))
	return b.String()
}

func manCommands(b *strings.Builder, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		switch {
		case !cmd.IsAvailableCommand():
		case cmd.Name() == "completion":
			fmt.Fprintf(b, ".SS \"%s bash|fish|powershell|zsh\"\nPrint the completion script for a shell.\n", roff(cmd.CommandPath()))
		case cmd.HasAvailableSubCommands():
			manCommands(b, cmd)
		default:
			about := cmd.Long
			if about == "" {
				about = cmd.Short + "."
			}
			fmt.Fprintf(b, ".SS \"%s\"\n%s\n", roff(cmd.UseLine()), roff(about))
			manBlock(b, cmd.LocalFlags().FlagUsagesWrapped(72))
			manBlock(b, cmd.Example)
		}
	}
}

// manBlock writes text as it is laid out.
func manBlock(b *strings.Builder, text string) {
	if text = strings.TrimRight(text, "\n"); text != "" {
		fmt.Fprintf(b, ".PP\n.nf\n%s\n.fi\n", roff(text))
	}
}

// roff keeps text from being read as requests, and keeps what is pasted into a shell ASCII.
func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "\n.", "\n\\&.").Replace("\n" + text)
	return text[1:]
}
