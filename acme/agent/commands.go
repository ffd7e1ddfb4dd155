package agent

import (
	"context"
	"errors"
	"fmt"

	"github.com/certloop/certloop/internal/pki"
)

var errNoService = errors.New("no token service is configured")

// configured returns the keeper of a certificate.
func (a *Agent) configured(name string) (*keeper, error) {
	for _, k := range a.keepers {
		if k.config.Name == name {
			return k, nil
		}
	}
	return nil, fmt.Errorf("no certificate is named %q", name)
}

// withKeeper runs do once no other work on the certificate is under way. The certificate's loop then looks afresh.
func (a *Agent) withKeeper(ctx context.Context, name string, do func(context.Context, *keeper) error) error {
	k, err := a.configured(name)
	if err != nil {
		return err
	}
	defer a.reporter.reportNow(ctx, false)
	defer k.poke()
	return k.exclusively(ctx, func(ctx context.Context) error { return do(ctx, k) })
}

// Renew replaces a certificate now, and deploys it. It overrides the agent's own back-off, but not the CA's.
func (a *Agent) Renew(ctx context.Context, name string) error {
	return a.withKeeper(ctx, name, func(ctx context.Context, k *keeper) error { return k.renew(ctx) })
}

// Revoke revokes the generation of a certificate that has this serial, as Status shows it. Naming the serial keeps
// a renewal that is under way from changing which one is meant. If it is live and the certificate is still
// configured, it is replaced under a new key. The reason is one of unspecified, keyCompromise, affiliationChanged,
// superseded and cessationOfOperation. After keyCompromise, the key is replaced even if the CA fails to revoke.
func (a *Agent) Revoke(ctx context.Context, name, serial, reason string) error {
	code, err := pki.HolderReason(reason)
	if err != nil {
		return err
	}
	if _, err := a.configured(name); err != nil {
		return aboutCertificate(name, a.issuer.Revoke(ctx, name, serial, code))
	}
	return a.withKeeper(ctx, name, func(ctx context.Context, k *keeper) error { return k.revoke(ctx, serial, code) })
}

func (k *keeper) revoke(ctx context.Context, serial string, reason int) error {
	notRevoked := k.issuer.Revoke(ctx, k.config.Name, serial, reason)
	k.watcher.follow()
	// A damaged certificate cannot show whether it is the one that was revoked, so it is replaced too.
	damaged := k.watcher.live == nil && (notRevoked == nil || reason == pki.KeyCompromise)
	if !k.watcher.isRevoked() && !damaged {
		return notRevoked
	}
	switch notReplaced := k.renew(ctx); {
	case notReplaced != nil && notRevoked != nil:
		return errors.Join(notRevoked, fmt.Errorf("its replacement is not in place either: %w", notReplaced))
	case notReplaced != nil:
		return fmt.Errorf("revoked, but its replacement is not in place: %w", notReplaced)
	case notRevoked != nil:
		return fmt.Errorf("replaced under a new key, but the old certificate is not revoked yet: %w", notRevoked)
	}
	return nil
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
