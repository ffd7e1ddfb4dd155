package acme

import (
	"context"
	"errors"
	"fmt"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
)

// Revoke has the CA revoke the live certificate, for an RFC 5280 reason code. It marks the generation,
// which makes it due, and withdraws its staple. Revoking twice is no error.
func (i *Issuer) Revoke(ctx context.Context, name string, reason uint) error {
	files, err := i.dir.Certificate(name)
	if err != nil {
		return err
	}
	live, err := files.Live()
	if err != nil {
		return err
	}
	if live == nil {
		return errors.New("there is no certificate to revoke")
	}
	a := i.authority(live.Origin.Directory)
	if a == nil {
		return fmt.Errorf("its CA, %s, is no longer configured\n  add it back as a [[ca]] to revoke there", live.Origin.Directory)
	}
	client, err := i.connect(ctx, a)
	if err != nil {
		return err
	}
	// Signing with the certificate's key works without an account, and proves a compromise, so that the CA
	// blocks the key. But Let's Encrypt records every such request as one, so other reasons try the account first.
	signers := []ca.Signer{{Key: live.Key}}
	if reg, key, _ := a.account.Load(); reg != nil {
		if account := (ca.Signer{Key: key, URL: reg.URL}); reason == pki.KeyCompromise {
			signers = append(signers, account)
		} else {
			signers = []ca.Signer{account, signers[0]}
		}
	}
	for _, s := range signers {
		if err = client.Revoke(ctx, s, live.Leaf(), reason); !refusedByCA(err) || isProblem(err, "badRevocationReason") {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("revoke serial %s: %w", pki.Serial(live.Leaf()), err)
	}
	i.log.Info("revoked the certificate", "certificate", name, "serial", pki.Serial(live.Leaf()))
	return files.MarkRevoked(live, i.Now())
}
