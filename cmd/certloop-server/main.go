// Certloop-server is the operator's side of certloop: the token service, its name servers,
// and a signing responder for a private CA.
package main

import (
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/cmd/internal/server/service"
	"github.com/certloop/certloop/state/db"
)

func main() { os.Exit(cli.Main(newRoot())) }

// app holds the flags that all commands share.
type app struct{ configPath string }

func newRoot() *cobra.Command {
	a := new(app)
	root := &cobra.Command{Use: "certloop-server", Short: "Run a DNS-01 token service, or OCSP and CRLs for a private CA"}
	root.PersistentFlags().StringVarP(&a.configPath, "config", "c", "/etc/certloop/server.toml", "the configuration `FILE`")
	root.AddCommand(a.runCommand(), a.initCommand(), a.doctorCommand(), keygenCommand(),
		a.enrollCodeCommand(), a.codesCommand(), a.installationsCommand(), a.importCommand(), a.authorityCommand(),
		a.moveDatabaseCommand(), a.adoptDatabaseCommand(), a.acknowledgeRewindCommand(), a.adminTokenCommand())
	return root
}

func (a *app) runCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "run",
		Short: "Run the roles whose sections are in the configuration",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := service.Load(a.configPath)
			if err != nil {
				return err
			}
			// Only here: the commands that revoke, or issue the next delegate, must work after this one has expired.
			if c.Server.Authority != nil {
				if err := c.Server.Authority.CheckAll(); err != nil {
					return config.Errorf("%s: authority: %s", a.configPath, err)
				}
			}
			s, err := server.Start(cmd.Context(), c.Server, cli.Logger(cmd.ErrOrStderr(), c.Log))
			if err != nil {
				return err
			}
			return s.Run(cmd.Context())
		},
	}
}

// session is what a command that works on the database gets.
type session struct {
	*cobra.Command
	config *service.Config
	store  *db.Store
	args   []string
}

// withStore makes a command's work that starts with the database open. It can run beside the server.
func (a *app) withStore(work func(session) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := service.Load(a.configPath)
		if err != nil {
			return err
		}
		if c.Server.Database == "" {
			return config.Errorf("%s names no database: run this command where the API runs", a.configPath)
		}
		store, err := db.Open(cmd.Context(), c.Server.Database)
		if err != nil {
			return err
		}
		defer store.Close()
		return work(session{cmd, c, store, args})
	}
}

// audit logs a change that an operator made.
func (s session) audit(did string, attrs ...slog.Attr) {
	cli.Logger(s.ErrOrStderr(), s.config.Log).LogAttrs(s.Context(), slog.LevelInfo, did, attrs...)
}
