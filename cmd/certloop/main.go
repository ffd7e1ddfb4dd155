// Certloop keeps a device's TLS certificates issued, installed, stapled and unrevoked.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/cli"
	"github.com/certloop/certloop/internal/config/device"
)

func main() { os.Exit(cli.Main(newRoot())) }

// app holds the flags that all commands share.
type app struct{ configPath string }

func newRoot() *cobra.Command {
	a := new(app)
	root := &cobra.Command{
		Use:   "certloop",
		Short: "Keep this machine's TLS certificates issued, installed, stapled and unrevoked",
	}
	root.PersistentFlags().StringVarP(&a.configPath, "config", "c", "/etc/certloop/certloop.toml", "the configuration `FILE`")
	root.AddCommand(a.runCommand(), a.statusCommand(), a.renewCommand(), a.revokeCommand(), a.rotateCommand())
	return root
}

// configured makes a command's work that starts with the configuration loaded.
func (a *app) configured(work func(*cobra.Command, *device.Config, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := device.Load(a.configPath)
		if err != nil {
			return err
		}
		c.Agent.Logger = cli.Logger(cmd.ErrOrStderr(), c.Log)
		return work(cmd, c, args)
	}
}
