package main

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple/authority"
)

const superseded = 4 // the reason's code

func (a *app) revokeCommand() *cobra.Command {
	var r authority.Revocation
	var reason string
	var force bool
	cmd := &cobra.Command{
		Use:   "revoke NAME|CERT_FILE|SERIAL_HEX",
		Short: "Revoke a certificate, or put it on hold",
		Long: "Revoke a certificate, or put it on hold.\n" +
			"A name stands for all certificates that have it and have not expired. A serial is in hexadecimal, and may start with 0x.",
		Args: cobra.ExactArgs(1),
		PreRunE: func(*cobra.Command, []string) (err error) {
			if r.InvalidAt.After(time.Now()) {
				return errors.New("--invalid-at: expected a time in the past: signatures made before it count as good")
			}
			r.Reason, err = pki.IssuerReason(reason)
			return err
		},
		RunE: a.withStore(withRecords(func(s session, all []records) error {
			targets, err := findToRevoke(all, s.args[0], r.Reason, force)
			if err != nil {
				return err
			}
			r.At, r.Comment = time.Now().Truncate(time.Second), text.Line(r.Comment)
			for _, t := range targets {
				if err := revoke(t, r); err != nil {
					return fmt.Errorf("revoke %s: %w", t.serial(), err)
				}
			}
			return nil
		})),
	}
	cmd.Flags().StringVar(&reason, "reason", "unspecified", "keyCompromise, cACompromise, affiliationChanged, superseded,\ncessationOfOperation, certificateHold, privilegeWithdrawn or aACompromise")
	cmd.Flags().TimeVar(&r.InvalidAt, "invalid-at", time.Time{}, []string{time.RFC3339}, "since when the key is thought to be in other hands, in `RFC3339`")
	cmd.Flags().StringVar(&r.Comment, "comment", "", "a note for the list; it is never published")
	cmd.Flags().BoolVar(&force, "force", false, "revoke a serial although the CA is not known to have issued it")
	return cmd
}

// findToRevoke is find that refuses where revoking would miss the certificate that is meant, or hit another too.
func findToRevoke(all []records, word string, reason int, force bool) ([]target, error) {
	targets, err := find(all, word)
	if err != nil {
		return nil, err
	}
	if first := targets[0]; !first.known && first.ca.OnlyIssued && !force {
		return nil, noSuchCertificate(all, word, "\n  to revoke this serial all the same, add --force")
	}
	unexpired := slices.DeleteFunc(slices.Clone(targets), func(t target) bool { return expired(t.Issued) })
	if len(unexpired) > 0 {
		targets = unexpired
	}
	live := slices.DeleteFunc(slices.Clone(targets), func(t target) bool { return t.status(t.Issued) == "revoked" })
	if slices.ContainsFunc(live, func(t target) bool { return t.Subject != live[0].Subject }) {
		return nil, ambiguous(word, "give the whole subject, or the serial", live)
	}
	if len(live) > 1 && reason == superseded {
		return nil, ambiguous(word, "give the serial of the one that is superseded", live)
	}
	return targets, nil
}

func revoke(t target, r authority.Revocation) error {
	c, out := t.ca, t.ca.OutOrStdout()
	r.Serial = t.Serial
	changed, err := c.Store.Add(c.Context(), c.id, r)
	if err != nil {
		return err
	}
	stored, err := c.Store.Get(c.Context(), c.id, t.Serial)
	if err != nil {
		return err
	}
	if stored == nil {
		return errors.New("somebody released it at the same moment")
	}
	verb := "was revoked already"
	if changed > 0 {
		verb = "revoked"
		c.audit("revoked a certificate", slog.String("serial", t.serial()), slog.String("name", t.Name), slog.String("reason", pki.ReasonName(r.Reason)))
	}
	fmt.Fprintf(out, "%s %s: %s since %s\n", t.serial(), verb, pki.ReasonName(stored.Reason), text.Time(stored.At))
	if !t.known {
		fmt.Fprintln(out, "  the authority knows no such certificate, so it cannot say whose serial this is")
		return nil
	}
	fmt.Fprintf(out, "  it is the certificate of %s (%s), from %s\n", t.Name, t.Subject, c.name())
	if _, before := t.revoked[t.serial()]; !before && c.Index != "" && r.Reason != pki.Hold {
		fmt.Fprintf(out, "  revoke it in %s too, or only the database knows\n", c.Index)
	}
	return rememberName(t)
}

// rememberName stores a certificate that was given as a file, for the lists. It leaves an empty inventory empty
// where that is how the authority can tell that its database was lost.
func rememberName(t target) error {
	_, stored := t.issued[t.serial()]
	if stored || t.ca.OnlyIssued && len(t.issued) == 0 {
		return nil
	}
	return t.ca.inventory.AddIssued(t.ca.Context(), t.ca.id, t.Issued)
}

func (a *app) releaseCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "release NAME|CERT_FILE|SERIAL_HEX",
		Short: "End a hold",
		Args:  cobra.ExactArgs(1),
		RunE: a.withStore(withRecords(func(s session, all []records) error {
			targets, err := find(all, s.args[0])
			if err != nil {
				return err
			}
			held := slices.DeleteFunc(targets, func(t target) bool { return t.status(t.Issued) != "held" })
			switch len(held) {
			case 0:
				return fmt.Errorf("release %s: %w", text.Line(s.args[0]), authority.ErrNotOnHold)
			case 1:
				return release(held[0])
			}
			return ambiguous(s.args[0], "give the serial of the one to release", held)
		})),
	}
}

func release(t target) error {
	c := t.ca
	if t.HeldByIndex && c.Index != "" {
		return fmt.Errorf("release %s: %s has it on hold: end the hold there, by changing its R to V and deleting its revocation date", t.serial(), c.Index)
	}
	if err := c.Store.Release(c.Context(), c.id, t.Serial); err != nil {
		return fmt.Errorf("release %s: %w", t.serial(), err)
	}
	c.audit("released a hold", slog.String("serial", t.serial()), slog.String("name", t.Name))
	return nil
}
