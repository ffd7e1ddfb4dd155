package acme

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// Revoke has the CA revoke the kept certificate with this serial, for an RFC 5280 reason code. It marks the
// generation, which makes a live one due, and withdraws its staple. Revoking twice is no error.
// A key compromise takes every later generation with it: their keys may have been on the same disk.
// It also takes earlier ones that have the same key.
func (i *Issuer) Revoke(ctx context.Context, name, serial string, reason int) error {
	files, err := i.dir.Certificate(name)
	if err != nil {
		return err
	}
	kept, err := files.Kept()
	if err != nil {
		return err
	}
	at := slices.IndexFunc(kept, func(g *state.Generation) bool { return pki.Serial(g.Leaf()) == serial })
	if at < 0 {
		return fmt.Errorf("no certificate with the serial %q is kept", serial)
	}
	generations := kept[at : at+1]
	if reason == pki.KeyCompromise {
		generations = slices.Concat(kept[at:], slices.DeleteFunc(slices.Clone(kept[:at]), func(g *state.Generation) bool {
			return !pki.SameKey(g.Leaf().PublicKey, kept[at].Leaf().PublicKey) || i.Now().After(g.Leaf().NotAfter)
		}))
	}
	var errs []error
	for _, g := range generations {
		if err := i.revoke(ctx, g, reason); err != nil {
			errs = append(errs, err)
			continue
		}
		i.log.Info("revoked the certificate", "certificate", name, "serial", pki.Serial(g.Leaf()))
		if err := files.MarkRevoked(g, reason == pki.KeyCompromise); err != nil {
			errs = append(errs, fmt.Errorf("revoked, but could not record it: %w", err))
		}
	}
	return errors.Join(errs...)
}

func (i *Issuer) revoke(ctx context.Context, g *state.Generation, reason int) error {
	a := i.authority(g.Origin.Directory)
	if a == nil {
		return fmt.Errorf("its CA, %s, is no longer configured\n  add it back as a [[ca]] to revoke there", g.Origin.Directory)
	}
	client, err := i.connect(ctx, a)
	if err != nil {
		return err
	}
	// Signing with the certificate's key works without an account, and proves a compromise, so that the CA
	// blocks the key. But Let's Encrypt records every such request as one, so other reasons try the account first.
	signers := []ca.Signer{{Key: g.Key}}
	if reg, key, _ := a.account.Load(); reg != nil {
		if account := (ca.Signer{Key: key, URL: reg.URL}); reason == pki.KeyCompromise {
			signers = append(signers, account)
		} else {
			signers = []ca.Signer{account, signers[0]}
		}
	}
	err = errors.New("neither its key nor the account's can be read")
	for _, s := range slices.DeleteFunc(signers, func(s ca.Signer) bool { return s.Key == nil }) {
		if err = client.Revoke(ctx, s, g.Leaf(), reason); !refusedByCA(err) || isProblem(err, "badRevocationReason") {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("revoke serial %s: %w", pki.Serial(g.Leaf()), err)
	}
	return nil
}
