// Certloop keeps a device's TLS certificates issued, installed, stapled and unrevoked.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/device"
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
	root.AddCommand(a.initCommand(), a.doctorCommand(), a.runCommand(), a.statusCommand(), a.renewCommand(), a.revokeCommand(),
		a.serverConfigCommand(), a.tlsaCommand(), a.importCommand(), checkCommand())
	root.AddCommand(a.refreshCommand())
	root.AddCommand(a.rehearseCommand(), a.reloadCommand(), a.deleteCommand())
	root.AddCommand(a.rotateCommands()...)
	for _, cmd := range root.Commands() {
		adviseRoot(cmd)
	}
	return root
}

func (a *app) load(cmd *cobra.Command) (*device.Config, error) {
	c, err := device.Load(a.configPath)
	c.SetLogger(cli.Logger(cmd.ErrOrStderr(), c.Log))
	return c, err
}

// configured makes a command's work that starts with the configuration loaded.
func (a *app) configured(work func(*cobra.Command, *device.Config, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := a.load(cmd)
		if err != nil {
			return err
		}
		if err := checkAccess(c.Agent.StateDir); err != nil {
			return err
		}
		return work(cmd, c, args)
	}
}
