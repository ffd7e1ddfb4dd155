package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server/service"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
)

const maxURLFile = 64 << 10

func (a *app) moveDatabaseCommand() *cobra.Command {
	var undo bool
	cmd := &cobra.Command{
		Use:   "move-database URL_OR_FILE",
		Short: "Move the service's SQLite database to PostgreSQL",
		Long: "Move the service's SQLite database to an empty PostgreSQL database, given as a postgres:// URL or a file that holds one.\n" +
			"Every row is copied and compared. The SQLite file keeps its rows, but is taken out of use, so that nothing can be\n" +
			"written there and lost. The service may be running; it answers 503 until it is restarted on the new database.",
		Example: "  certloop-server move-database /etc/certloop/database.url",
		Args: func(cmd *cobra.Command, args []string) error {
			if undo && len(args) > 0 {
				return errors.New("--undo takes no argument")
			}
			if undo {
				return nil
			}
			return cobra.ExactArgs(1)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := a.sqliteFile()
			if err != nil {
				return err
			}
			if undo {
				return undoMove(cmd, path)
			}
			return a.moveDatabase(cmd, path, args[0])
		},
	}
	cmd.Flags().BoolVar(&undo, "undo", false, "put the SQLite file back in use, without what was written to PostgreSQL since")
	return cmd
}

func (a *app) sqliteFile() (string, error) {
	c, err := service.Load(a.configPath)
	if err != nil {
		return "", err
	}
	if c.Server.Database == "" || db.IsPostgres(c.Server.Database) {
		return "", config.Errorf("%s names no SQLite file as its database", a.configPath)
	}
	return c.Server.Database, nil
}

func (a *app) moveDatabase(cmd *cobra.Command, path, target string) error {
	url, setting, err := readTarget(target)
	if err != nil {
		return err
	}
	tables, err := db.Move(cmd.Context(), path, url)
	if errors.Is(err, db.ErrMoved) {
		return fmt.Errorf("%w\n  to use the file again instead: certloop-server move-database --undo", err)
	}
	if err != nil {
		return fmt.Errorf("nothing was moved: %w", err)
	}
	out := cmd.OutOrStdout()
	fmt.Fprintf(out, "Copied and compared:\n\n")
	for _, table := range tables {
		fmt.Fprintf(out, "%10d  %s\n", table.Rows, table.Name)
	}
	fmt.Fprintf(out, "\n%s is out of use. In %s, replace the setting database with:\n\n  %s\n\nThen restart the service.\n", path, a.configPath, setting)
	return nil
}

// readTarget returns the URL, and the line that names it in a configuration. That line never holds a password.
func readTarget(target string) (url, setting string, err error) {
	if db.IsPostgres(target) {
		return target, `database = "postgres://..."  # the URL that you gave`, db.CheckPostgres(target)
	}
	// What is neither may be a mistyped URL, so errors do not quote it.
	const expected = "expected a postgres:// URL, or a file that holds one"
	data, err := bounded.ReadFile(target, maxURLFile)
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		return "", "", config.Errorf("%s: %s", expected, pathError.Err)
	}
	url = strings.TrimSpace(string(text.Decode(data)))
	if err != nil || !db.IsPostgres(url) {
		return "", "", config.Errorf(expected)
	}
	path, err := filepath.Abs(target)
	return url, "database_file = " + config.Quote(path), err
}

func undoMove(cmd *cobra.Command, path string) error {
	if err := db.UndoMove(cmd.Context(), path); err != nil {
		return fmt.Errorf("put %s back in use: %w", path, err)
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%s is in use again. Run nothing on its copy in PostgreSQL.\n", path)
	return nil
}
