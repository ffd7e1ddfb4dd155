// Certloop-demo runs all of certloop on loopback, with Pebble as the CA. It needs no root and no network.
package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
)

func main() {
	var dir string
	var keep bool
	root := &cobra.Command{
		Use:   "certloop-demo",
		Short: "Issue, staple, revoke and replace a certificate, all on loopback",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if dir == "" {
				dir, err = os.MkdirTemp("", "certloop-demo-")
			} else {
				err = os.MkdirAll(dir, 0o755)
			}
			if err != nil {
				return err
			}
			if dir, err = filepath.Abs(dir); err != nil {
				return err
			}
			return (&demo{out: &printer{w: cmd.OutOrStdout()}, dir: dir}).run(cmd.Context(), keep)
		},
	}
	root.Flags().StringVar(&dir, "dir", "", "keep the files in `DIR` rather than in a new temporary folder")
	root.Flags().BoolVar(&keep, "keep", false, "stay up afterwards, to show the admin page and to point the real certloop at")
	os.Exit(cli.Main(root))
}
