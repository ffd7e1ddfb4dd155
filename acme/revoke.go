package acme

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// A revocation for a key compromise that has failed is tried again this often, until the certificate expires.
const revocationRetry = time.Hour

// Revoke has the CA revoke the kept certificate with this serial, for an RFC 5280 reason code. It marks the
// generation, which makes a live one due, and withdraws its staple. Revoking twice is no error.
// If the CA refuses the reason, the certificate is revoked without one.
//
// A key compromise takes every later generation with it: their keys may have been on the same disk.
// It also takes earlier ones that have the same key. They are marked even if the CA fails, and Tend then tries again.
func (i *Issuer) Revoke(ctx context.Context, name, serial string, reason int) error {
	files, err := i.dir.Certificate(name)
	if err != nil {
		return err
	}
	kept, err := files.Kept()
	if err != nil {
		return err
	}
	compromised := reason == pki.KeyCompromise
	generations := revokedWith(kept, serial, compromised, i.Now())
	if len(generations) == 0 {
		return fmt.Errorf("no certificate with the serial %q is kept", serial)
	}
	log := i.log.With("certificate", name)
	var errs []error
	for _, g := range generations {
		failure := i.revoke(ctx, g, reason, log)
		errs = append(errs, failure)
		if compromised {
			errs = append(errs, i.noteUnrevoked(files, g, failure))
		} else if failure != nil {
			continue
		}
		if err := files.MarkRevoked(g, compromised); err != nil {
			errs = append(errs, fmt.Errorf("could not record the revocation: %w", err))
		}
	}
	return errors.Join(errs...)
}

// revokedWith returns the generation with this serial and, after a key compromise, those that go with it.
func revokedWith(kept []*state.Generation, serial string, compromised bool, now time.Time) []*state.Generation {
	at := slices.IndexFunc(kept, func(g *state.Generation) bool { return pki.Serial(g.Leaf()) == serial })
	if at < 0 {
		return nil
	}
	if !compromised {
		return kept[at : at+1]
	}
	generations := slices.Clone(kept[at:])
	for _, earlier := range kept[:at] {
		if pki.SameKey(earlier.Leaf().PublicKey, kept[at].Leaf().PublicKey) && !now.After(earlier.Leaf().NotAfter) {
			generations = append(generations, earlier)
		}
	}
	return generations
}

func (i *Issuer) revoke(ctx context.Context, g *state.Generation, reason int, log *slog.Logger) error {
	serial := pki.Serial(g.Leaf())
	a := findAuthority(i.cas, g.Origin.Directory)
	if a == nil {
		return fmt.Errorf("its CA, %s, is no longer configured\n  add it back as a [[ca]] to revoke there", g.Origin.Directory)
	}
	client, err := a.connect(ctx, log)
	if err != nil {
		return fmt.Errorf("revoke serial %s: %w", serial, err)
	}
	err = errors.New("neither its key nor the account's can be read")
	for _, signer := range a.revocationSigners(g, reason) {
		err = client.Revoke(ctx, signer, g.Leaf(), reason)
		if reason != 0 && refusedByCA(err) && !isProblem(err, "unauthorized") {
			refused := err
			err = client.Revoke(ctx, signer, g.Leaf(), 0)
			if err == nil {
				log.WarnContext(ctx, "the CA refused the reason, so the certificate is revoked without one", "reason", pki.ReasonName(reason), "error", refused)
			}
		}
		if !refusedByCA(err) {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("revoke serial %s: %w", serial, err)
	}
	log.Info("revoked the certificate", "serial", serial)
	return nil
}

// revocationSigners returns the keys to try. Signing with the certificate's key works without an account, and proves
// a compromise, so that the CA blocks the key. But Let's Encrypt records every such request as a compromise,
// so other reasons try the account first.
func (a *authority) revocationSigners(g *state.Generation, reason int) (signers []ca.Signer) {
	if registration, key, _ := a.account.Load(); registration != nil {
		signers = append(signers, ca.Signer{Key: key, URL: registration.URL})
	}
	if g.Key != nil {
		signers = append(signers, ca.Signer{Key: g.Key})
	}
	if reason == pki.KeyCompromise {
		slices.Reverse(signers)
	}
	return signers
}

// noteUnrevoked stores that a compromised certificate is still to be revoked or, if failure is nil, that it no longer is.
func (i *Issuer) noteUnrevoked(files *state.Certificate, g *state.Generation, failure error) error {
	progress, err := files.Progress()
	if err != nil {
		return err
	}
	serial, before := pki.Serial(g.Leaf()), len(progress.Unrevoked)
	progress.Unrevoked = slices.DeleteFunc(progress.Unrevoked, func(r state.Unrevoked) bool { return r.Serial == serial })
	if failure != nil {
		progress.Unrevoked = append(progress.Unrevoked, state.Unrevoked{
			Serial:      serial,
			Certificate: g.Leaf().Raw,
			Directory:   g.Origin.Directory,
			Tried:       i.Now(),
			Error:       failure.Error(),
		})
	} else if len(progress.Unrevoked) == before {
		return nil
	}
	return files.SaveProgress(progress)
}

// retryRevocations tries again the revocations for key compromise that have failed, if it is time to.
func (i *Issuer) retryRevocations(ctx context.Context, cert *certificate) {
	var left []state.Unrevoked
	tried := false
	for _, r := range cert.progress.Unrevoked {
		if cert.now().Sub(r.Tried).Abs() < revocationRetry {
			left = append(left, r)
			continue
		}
		tried = true
		if err := i.retryRevocation(ctx, cert, r); err != nil {
			r.Tried, r.Error = cert.now(), err.Error()
			left = append(left, r)
		}
	}
	if !tried {
		return
	}
	cert.progress.Unrevoked = left
	if err := cert.progress.save(); err != nil {
		cert.log.Warn("could not record a revocation", "error", err)
	}
}

// retryRevocation returns nil once there is nothing left to revoke.
func (i *Issuer) retryRevocation(ctx context.Context, cert *certificate, r state.Unrevoked) error {
	leaf, err := x509.ParseCertificate(r.Certificate)
	if err != nil {
		return err
	}
	if cert.now().After(leaf.NotAfter) {
		return nil
	}
	g := &state.Generation{Chain: []*x509.Certificate{leaf}, Origin: state.Origin{Directory: r.Directory}}
	kept, _ := cert.files.Kept() // without the certificate's key, the account signs
	if found := revokedWith(kept, r.Serial, false, cert.now()); found != nil {
		g = found[0]
	}
	return i.revoke(ctx, g, pki.KeyCompromise, cert.log)
}
