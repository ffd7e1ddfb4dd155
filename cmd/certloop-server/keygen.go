package main

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/kvpsend"
)

func keygenCommand() *cobra.Command {
	var show bool
	cmd := &cobra.Command{
		Use:   "keygen FILE",
		Short: "Write a new key for the link between kvpsend and a name server, and print its fingerprint",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !show {
				if err := writeLinkKey(args[0]); errors.Is(err, fs.ErrExist) {
					return fmt.Errorf("%s exists, and is left as it is\n  to see its fingerprint, add --show", args[0])
				} else if err != nil {
					return err
				}
			}
			signer, err := pki.Load(args[0], pki.ReadKey)
			if err != nil {
				return err
			}
			key, err := kvpsend.NewKey(signer)
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), key.Fingerprint())
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&show, "show", false, "print the fingerprint of an existing key")
	return cmd
}

func writeLinkKey(path string) error {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	data, err := pki.EncodeKey(key)
	if err != nil {
		return err
	}
	return createSecret(path, data)
}
