// Package agent keeps a device's certificates issued, stapled, deployed and unrevoked.
// Each certificate has a loop of its own, so one that fails never delays another.
package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/state"
)

// Agent holds a state directory's lock. Its methods are safe for concurrent use.
type Agent struct {
	log     *slog.Logger
	dir     *state.Dir
	issuer  *acme.Issuer
	tokens  *tokenService
	staples *staple.Cache
	keepers []*keeper
}

// New locks the state directory, and creates it if need be. It makes no request.
// If another process has the lock, the error is state.ErrLocked.
func New(o Options) (*Agent, error) { return open(o, state.Open) }

func open(o Options, openDir func(string) (*state.Dir, error)) (_ *Agent, err error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	a := &Agent{log: o.Logger}
	if a.log == nil {
		a.log = slog.New(slog.DiscardHandler)
	}
	if a.dir, err = openDir(o.StateDir); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = a.dir.Close()
		}
	}()
	if a.issuer, err = acme.New(acme.Options{State: a.dir, CAs: o.CAs, Logger: a.log}); err != nil {
		return nil, err
	}
	if o.TokenService.URL != "" {
		if a.tokens, err = newTokenService(o.TokenService, a.dir, a.log); err != nil {
			return nil, err
		}
	}
	a.staples = staple.New(staple.Options{Logger: a.log, Now: a.issuer.Now})
	for _, c := range o.Certificates {
		k, err := a.newKeeper(c)
		if err != nil {
			return nil, err
		}
		a.keepers = append(a.keepers, k)
	}
	return a, nil
}

// Close releases the state directory. Other calls must have returned.
func (a *Agent) Close() error {
	a.issuer.Close()
	if a.tokens != nil {
		a.tokens.client.Close()
	}
	a.staples.Close()
	return a.dir.Close()
}

// Run keeps the certificates until ctx ends. Failures are logged and retried.
func (a *Agent) Run(ctx context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { a.staples.Run(ctx) })
	if a.tokens != nil {
		wg.Go(func() { a.tokens.keepAddresses(ctx) })
	}
	for _, k := range a.keepers {
		wg.Go(func() { k.run(ctx) })
	}
	wg.Wait()
}

// RunOnce does what is due. It returns nil only if every certificate is then valid and deployed.
func (a *Agent) RunOnce(ctx context.Context) error {
	errs := make([]error, len(a.keepers))
	var wg sync.WaitGroup
	for n, k := range a.keepers {
		wg.Go(func() { errs[n] = k.exclusively(ctx, k.once) })
	}
	var addresses error
	if a.tokens != nil {
		addresses = a.tokens.sendAddresses(ctx, true)
	}
	wg.Wait()
	return errors.Join(append(errs, addresses)...)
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

// Revoke revokes a certificate and, if it is still configured, replaces it under a new key. The reason is one
// of unspecified, keyCompromise, affiliationChanged, superseded and cessationOfOperation.
func (a *Agent) Revoke(ctx context.Context, name, reason string) error {
	code, err := pki.ParseReason(reason)
	if err != nil {
		return err
	}
	k := a.keeper(name)
	if k == nil {
		return about(name, a.issuer.Revoke(ctx, name, code))
	}
	defer k.poke()
	return k.exclusively(ctx, func(ctx context.Context) error {
		if err := a.issuer.Revoke(ctx, name, code); err != nil {
			return err
		}
		if err := k.renew(ctx); err != nil {
			return fmt.Errorf("revoked, but its replacement is not in place: %w", err)
		}
		return nil
	})
}

// RotateSecret replaces the device's secret at the token service. If it is cut short, the next contact finishes it.
func (a *Agent) RotateSecret(ctx context.Context) error {
	if a.tokens == nil {
		return errors.New("no token service is configured")
	}
	return a.tokens.rotate(ctx)
}

func (a *Agent) keeper(name string) *keeper {
	for _, k := range a.keepers {
		if k.Name == name {
			return k
		}
	}
	return nil
}

func about(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("certificate %q: %w", name, err)
}
