package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple/authority"
)

const maxIndex = 512 << 20

// ca is a session with an [authority].
type ca struct {
	session
	authority.Options
	id string
}

func withCA(work func(ca) error) func(session) error {
	return func(s session) error {
		a := s.config.Server.Authority
		if a == nil {
			return config.Errorf("the configuration has no section [authority]")
		}
		c := ca{s, a.Options, authority.IssuerID(a.Issuer)}
		c.Store = s.store.Revocations()
		return work(c)
	}
}

func (a *app) authorityCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "authority", Short: "Revoke a private CA's certificates"}
	leaf := func(use, short string, args int, work func(ca) error) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(args), RunE: a.withStore(withCA(work))}
	}
	cmd.AddCommand(a.revokeCommand(), a.delegateCommand(),
		leaf("release SERIAL_HEX", "End a hold", 1, release),
		leaf("import FILE", "Take over the revocations in an OpenSSL or easy-rsa index.txt", 1, importIndex),
		leaf("crl", "Print the current CRL in PEM", 0, printCRL),
		a.listCommand("List the revocations", []string{"serial", "revoked", "reason", "comment"}, func(s session, row func(...string)) error {
			return withCA(func(c ca) error {
				list, _, err := c.Store.List(c.Context(), c.id)
				for _, r := range list {
					row(pki.Hex(r.Serial), text.Time(r.At), pki.ReasonName(r.Reason), r.Comment)
				}
				return err
			})(s)
		}))
	return cmd
}

func (a *app) revokeCommand() *cobra.Command {
	var r authority.Revocation
	var reason string
	cmd := &cobra.Command{
		Use:   "revoke SERIAL_HEX",
		Short: "Revoke a certificate, or put it on hold",
		Args:  cobra.ExactArgs(1),
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			if r.Serial, err = pki.ParseSerial(args[0]); err == nil {
				r.Reason, err = pki.IssuerReason(reason)
			}
			if err == nil && r.InvalidAt.After(time.Now()) {
				return errors.New("--invalid-at: expected a time in the past: signatures made before it count as good")
			}
			return err
		},
		RunE: a.withStore(withCA(func(c ca) error {
			r.At, r.Comment = time.Now().Truncate(time.Second), text.Line(r.Comment)
			changed, err := c.Store.Add(c.Context(), c.id, r)
			if err != nil {
				return err
			}
			now, err := c.Store.Get(c.Context(), c.id, r.Serial)
			if err != nil || now == nil {
				return err
			}
			verb := "was revoked already"
			if changed > 0 {
				verb = "revoked"
				c.audit("revoked a certificate", slog.String("serial", pki.Hex(r.Serial)), slog.String("reason", pki.ReasonName(r.Reason)))
			}
			fmt.Fprintf(c.OutOrStdout(), "%s %s: %s since %s\n", pki.Hex(r.Serial), verb, pki.ReasonName(now.Reason), text.Time(now.At))
			return nil
		})),
	}
	cmd.Flags().StringVar(&reason, "reason", "unspecified", "keyCompromise, cACompromise, affiliationChanged, superseded,\ncessationOfOperation, certificateHold, privilegeWithdrawn or aACompromise")
	cmd.Flags().TimeVar(&r.InvalidAt, "invalid-at", time.Time{}, []string{time.RFC3339}, "since when the key is thought to be in other hands, in `RFC3339`")
	cmd.Flags().StringVar(&r.Comment, "comment", "", "a note for the list; it is never published")
	return cmd
}

func release(c ca) error {
	serial, err := pki.ParseSerial(c.args[0])
	if err != nil {
		return config.Errorf("%s", err)
	}
	if err := c.Store.Release(c.Context(), c.id, serial); err != nil {
		return fmt.Errorf("release %s: %w", pki.Hex(serial), err)
	}
	c.audit("released a hold", slog.String("serial", pki.Hex(serial)))
	return nil
}

func importIndex(c ca) error {
	data, err := bounded.ReadFile(c.args[0], maxIndex)
	if err != nil {
		return err
	}
	list, err := authority.ParseIndex(data)
	if err != nil {
		return fmt.Errorf("nothing was imported: %s: %w", c.args[0], err)
	}
	added, err := c.Store.Add(c.Context(), c.id, list...)
	if c.audit("imported revocations", slog.Int("revocations", added)); err == nil {
		fmt.Fprintf(c.OutOrStdout(), "%d imported, %d already here\n", added, len(list)-added)
	}
	return err
}

func printCRL(c ca) error {
	if c.Delegate = nil; c.Key == nil {
		return config.Errorf("a CRL needs the CA's own key: set key or key_command in [authority]")
	}
	a, err := authority.New(c.Options)
	if err != nil {
		return err
	}
	der, err := a.CRL(c.Context())
	if err != nil {
		return err
	}
	return pem.Encode(c.OutOrStdout(), &pem.Block{Type: "X509 CRL", Bytes: der})
}

func (a *app) delegateCommand() *cobra.Command {
	var life string
	cmd := &cobra.Command{
		Use:   "delegate CERT_FILE KEY_FILE",
		Short: "Issue a certificate that signs OCSP responses in the CA's place",
		Long: "Issue a certificate that signs OCSP responses in the CA's place, with a new P-256 key.\n" +
			"Run it where the CA's key is, and name the two files as signer_certificate and signer_key where the responder runs.",
		Args: cobra.ExactArgs(2),
		RunE: a.withStore(withCA(func(c ca) error {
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
