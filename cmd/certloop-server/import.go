package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server/fromacmedns"
	"github.com/certloop/certloop/cmd/internal/server/service"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/restapi"
	"github.com/certloop/certloop/restapi/acmedns"
	"github.com/certloop/certloop/state/db"
)

func (a *app) importCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "import", Short: "Take over another service's accounts"}
	cmd.AddCommand(&cobra.Command{
		Use:   "acme-dns [CONFIG] [DATABASE]",
		Short: "Import acme-dns's settings, accounts and TXT values",
		Long: "Import acme-dns's settings, accounts and TXT values.\n\n" +
			"CONFIG is acme-dns's configuration file. If there is no configuration here yet, one is written from it;\n" +
			"otherwise the differences are listed. DATABASE is an SQLite file or a postgres:// URL (default: the one in CONFIG).\n" +
			"Names, passwords and allowfrom stay as they are. It is safe to run again, and leaves the source unchanged.",
		Example: "  certloop-server import acme-dns /etc/acme-dns/config.cfg",
		Args:    cobra.RangeArgs(1, 2),
		RunE:    a.importACMEDNS,
	})
	return cmd
}

// importACMEDNS reads all of the source before it writes anything.
func (a *app) importACMEDNS(cmd *cobra.Command, args []string) error {
	theirs, database, err := acmeDNSSources(args)
	if err != nil {
		return err
	}
	contents, err := database.Read(cmd.Context())
	if err != nil {
		return fmt.Errorf("read the acme-dns database: %w", err)
	}
	if theirs != nil {
		if err := a.adoptSettings(cmd.OutOrStdout(), theirs); err != nil {
			return err
		}
	}
	return a.withStore(func(s session) error { return importAccounts(s, contents) })(cmd, args)
}

// acmeDNSSources reads the arguments. The configuration is nil if they name only a database.
func acmeDNSSources(args []string) (*fromacmedns.Config, acmedns.Database, error) {
	last := args[len(args)-1]
	database := acmedns.Database{Postgres: db.IsPostgres(last), Location: last}
	if len(args) == 1 && !fromacmedns.IsConfig(last) {
		return nil, database, nil
	}
	if len(args) == 2 && db.IsPostgres(args[0]) {
		return nil, database, config.Errorf("expected acme-dns's configuration file first, and its database second")
	}
	theirs, err := fromacmedns.ReadConfig(args[0])
	if err == nil && len(args) == 1 {
		database, err = theirs.Database()
	}
	if err != nil {
		return nil, database, fmt.Errorf("nothing was imported: %w", err)
	}
	return theirs, database, nil
}

// adoptSettings writes acme-dns's settings as our configuration or, if there is one, compares the two.
func (a *app) adoptSettings(out io.Writer, theirs *fromacmedns.Config) error {
	translation := theirs.Translate(defaultDatabase(a.configPath))
	translated, err := service.Parse(a.configPath, translation.TOML)
	if err != nil {
		return fmt.Errorf("nothing was imported, because acme-dns's settings would not work here:\n%w", err)
	}
	notes := translation.Notes
	if _, err := os.Stat(a.configPath); errors.Is(err, fs.ErrNotExist) {
		if err := durable.MkdirAll(filepath.Dir(a.configPath), 0o755); err != nil {
			return err
		}
		if err := durable.Create(a.configPath, translation.TOML, 0o644); err != nil {
			return err
		}
		fmt.Fprintf(out, "Wrote %s.\n", a.configPath)
	} else {
		ours, err := service.Load(a.configPath)
		if err != nil {
			return err
		}
		if ours.Server.Zone != theirs.Zone {
			return config.Errorf("nothing was imported: the clients' CNAMEs lead to acme-dns's domain %s, and %s has the zone %q\n  set zone = %[1]q",
				theirs.Zone, a.configPath, ours.Server.Zone)
		}
		fmt.Fprintf(out, "Kept %s.\n", a.configPath)
		notes = append(fromacmedns.Differences(translated.Server, ours.Server), notes...)
	}
	for _, note := range notes {
		fmt.Fprintf(out, "note: %s\n", note)
	}
	return nil
}

func importAccounts(s session, contents acmedns.Contents) error {
	options := s.config.Server
	if options.Zone == "" {
		return config.Errorf("nothing was imported: set zone to acme-dns's domain")
	}
	lifetime := restapi.DefaultTokenLifetime
	if options.API != nil {
		lifetime = cmp.Or(options.API.TokenLifetime, lifetime)
	}
	now, err := s.store.Now(s.Context())
	if err != nil {
		return err
	}
	result, err := fromacmedns.Import(s.Context(), s.store, options.Zone, contents, now.Add(lifetime))
	s.audit("imported acme-dns accounts", slog.Int("accounts", result.Added))
	if err != nil {
		return fmt.Errorf("the import is not complete, and is safe to run again: %w", err)
	}
	fmt.Fprintf(s.OutOrStdout(), "%d imported, %d already here, %d skipped\n", result.Added, result.AlreadyHere, len(result.Skipped))
	if result.Tokens > 0 {
		fmt.Fprintf(s.OutOrStdout(), "%d TXT values carried over, for %s\n", result.Tokens, lifetime)
	}
	return errors.Join(result.Skipped...)
}
