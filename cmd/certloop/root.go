package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/durable"
)

// checkAccess fails if this user cannot read the state directory's keys. Every command would otherwise call them damaged.
func checkAccess(stateDir string) error {
	accounts := filepath.Join(stateDir, "accounts")
	f, err := os.Open(accounts)
	if err == nil {
		return f.Close()
	}
	if !errors.Is(err, fs.ErrPermission) {
		return nil // there is none yet, or the command will say what is wrong with it
	}
	uid, _ := durable.OwnerOf(os.Stat(accounts))
	if owner, err := user.LookupId(strconv.Itoa(uid)); err == nil && uid > 0 {
		return fmt.Errorf("%s belongs to the user %s\n  run this as %[2]s, or as root with sudo", stateDir, owner.Username)
	}
	return fmt.Errorf("root is needed: only root can read %s\n  run this again with sudo", stateDir)
}

// adviseRoot has a command, and those below it, say that root is needed when a permission is denied.
func adviseRoot(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		adviseRoot(sub)
	}
	work := cmd.RunE
	if work == nil || os.Geteuid() == 0 {
		return
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := work(cmd, args)
		// The text is searched, since errors of the configuration and of the daemon keep no cause.
		if err != nil && strings.Contains(err.Error(), fs.ErrPermission.Error()) {
			return fmt.Errorf("%w\n  root is needed for that: run this again with sudo", err)
		}
		return err
	}
}
