package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple/authority"
)

func (a *app) delegateCommand() *cobra.Command {
	var life string
	cmd := &cobra.Command{
		Use:   "delegate CERT_FILE KEY_FILE",
		Short: "Issue a certificate that signs OCSP responses in the CA's place",
		Long: "Issue a certificate that signs OCSP responses in the CA's place, with a new P-256 key.\n" +
			"Run it where the CA's key is, and name the two files as signer_certificate and signer_key where the responder runs.",
		Args: cobra.ExactArgs(2),
		RunE: a.withStore(withOneCA(func(c ca) error {
			valid, err := config.ParseDuration(life)
			if err != nil {
				return config.Errorf("--valid: %s", err)
			}
			if c.Key == nil {
				return config.Errorf("issuing a delegate needs the CA's own key: set key or key_command in [authority]")
			}
			return writeDelegate(c, valid)
		})),
	}
	cmd.Flags().StringVar(&life, "valid", "90d", "how long it is valid, as a `DURATION`")
	return cmd
}

func writeDelegate(c ca, life time.Duration) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	cert, err := authority.IssueDelegate(c.Issuer, c.Key, key.Public(), life)
	if err != nil {
		return err
	}
	keyPEM, err := pki.EncodeKey(key)
	if err != nil {
		return err
	}
	if err := createSecret(c.args[1], keyPEM); err != nil {
		return err
	}
	if err := durable.Create(c.args[0], pki.EncodeCertificates(cert), 0o644); err != nil {
		return errors.Join(err, os.Remove(c.args[1]))
	}
	c.audit("issued an OCSP signer", slog.String("serial", pki.Serial(cert)), slog.Time("expires", cert.NotAfter))
	return nil
}
