package agent

import (
	"context"
	"errors"
	"fmt"

	"github.com/certloop/certloop/internal/pki"
)

var errNoService = errors.New("no token service is configured")

func (a *Agent) keeper(name string) *keeper {
	for _, k := range a.keepers {
		if k.Name == name {
			return k
		}
	}
	return nil
}

// Renew replaces a certificate now, and deploys it. It overrides the agent's own back-off, but not the CA's.
func (a *Agent) Renew(ctx context.Context, name string) error {
	k := a.keeper(name)
	if k == nil {
		return fmt.Errorf("no certificate is named %q", name)
	}
	defer k.poke()
	return k.exclusively(ctx, k.renew)
}

// Revoke revokes the generation of a certificate that has this serial, as Status shows it. Naming the serial keeps
// a renewal that is under way from changing which one is meant. If it is live and the certificate is still
// configured, it is replaced under a new key. The reason is one of unspecified, keyCompromise, affiliationChanged,
// superseded and cessationOfOperation.
func (a *Agent) Revoke(ctx context.Context, name, serial, reason string) error {
	code, err := pki.HolderReason(reason)
	if err != nil {
		return err
	}
	k := a.keeper(name)
	if k == nil {
		return about(name, a.issuer.Revoke(ctx, name, serial, code))
	}
	defer k.poke()
	return k.exclusively(ctx, func(ctx context.Context) error {
		err := a.issuer.Revoke(ctx, name, serial, code)
		if k.followLive(); k.live == nil && err != nil || k.live != nil && !k.live.Revoked {
			return err
		}
		if failed := k.renew(ctx); failed != nil {
			return errors.Join(err, fmt.Errorf("revoked, but its replacement is not in place: %w", failed))
		}
		return err
	})
}

// Enrol enrols the device at its token service, unless it is enrolled, and returns the installation's name.
func (a *Agent) Enrol(ctx context.Context) (string, error) {
	if a.tokens == nil {
		return "", errNoService
	}
	i, err := a.tokens.enrol(ctx)
	return i.Name, err
}

// RotateSecret replaces the device's secret at the token service. If it is cut short, the next contact finishes it.
func (a *Agent) RotateSecret(ctx context.Context) error {
	if a.tokens == nil {
		return errNoService
	}
	return a.tokens.rotate(ctx)
}

// RotateAccountKeys gives each ACME account a new key, once no order is under way.
func (a *Agent) RotateAccountKeys(ctx context.Context) error {
	for _, k := range a.keepers {
		if err := k.busy.Lock(ctx); err != nil {
			return err
		}
		defer k.busy.Unlock()
	}
	n, err := a.issuer.RotateAccountKeys(ctx)
	if n == 0 && err == nil {
		return errors.New("there is no account yet")
	}
	return err
}
