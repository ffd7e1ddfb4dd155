// Certloop-dns holds all of lego's DNS providers, for certloop to write challenge tokens through.
// It is a module of its own, so that their SDKs stay out of certloop. docs/dns-providers.md describes its use.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
)

const usage = `certloop-dns holds lego's DNS providers. certloop runs it when a certificate names one.

Usage:
  certloop-dns list         list the providers, and the credentials that each takes
  certloop-dns help NAME    show all of a provider's variables
  certloop-dns serve NAME   take requests from certloop on standard input
  certloop-dns --version
`

// release is set by the packaging command.
var release string

// usageError is a mistake in the command line.
type usageError struct{ error }

func main() {
	err := run(os.Args[1:], os.Stdout)
	if err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "certloop-dns:", err)
	if _, ok := errors.AsType[usageError](err); ok {
		os.Exit(2)
	}
	os.Exit(1)
}

func run(args []string, out io.Writer) error {
	if len(args) == 0 {
		return usageError{errors.New("expected a command\n\n" + usage)}
	}
	switch command, count := args[0], len(args)-1; {
	case command == "list" && count == 0:
		return printList(out)
	case command == "help" && count == 1:
		return printHelp(out, args[1])
	case command == "serve" && count == 1:
		return serve(args[1])
	case command == "--version":
		_, err := fmt.Fprintln(out, "certloop-dns version", version())
		return err
	case command == "help" && count == 0, command == "--help", command == "-h":
		_, err := io.WriteString(out, usage)
		return err
	}
	return usageError{fmt.Errorf("unknown command %q\n\n%s", args, usage)}
}

// version names this program's version and lego's.
func version() string {
	own, lego := "devel", "unknown"
	if info, ok := debug.ReadBuildInfo(); ok {
		if info.Main.Version != "" && info.Main.Version != "(devel)" {
			own = info.Main.Version
		}
		for _, module := range info.Deps {
			if module.Path == "github.com/go-acme/lego/v4" {
				lego = module.Version
			}
		}
	}
	if release != "" {
		own = release
	}
	return fmt.Sprintf("%s (lego %s)", own, lego)
}
