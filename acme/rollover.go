package acme

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
)

// RotateAccountKeys gives each account a new key, and returns how many there were. No other call may run meanwhile.
// If it is cut short, the next contact with the CA finds out which key counts.
func (i *Issuer) RotateAccountKeys(ctx context.Context) (rotated int, err error) {
	for _, a := range i.cas {
		done, failed := i.rotate(ctx, a)
		if failed != nil {
			err = errors.Join(err, fmt.Errorf("change the account key at %s: %w", a.Directory, failed))
		} else if done {
			rotated++
			i.log.Info("changed the account key", "ca", a.Directory)
		}
	}
	return rotated, err
}

func (i *Issuer) rotate(ctx context.Context, a *authority) (bool, error) {
	old, err := a.account.Key()
	if old == nil {
		return false, err
	}
	client, err := a.connect(ctx, i.log)
	if err != nil {
		return false, err
	}
	next, err := a.nextKey()
	if err != nil {
		return false, err
	}
	account, err := client.LookUp(ctx, next)
	if unknownToCA(err) {
		account, err = client.LookUp(ctx, old)
		if err == nil {
			err = client.ChangeKey(ctx, ca.Signer{Key: old, URL: account.URL}, next)
		}
		if p := caProblem(err); p != nil && p.Status == http.StatusNotImplemented {
			err = fmt.Errorf("this CA does not change account keys, so the old key stays in use: %w", err)
		}
	}
	if err == nil {
		err = a.account.Promote(i.Now())
	}
	if err == nil {
		err = a.saveAccount(account)
	}
	return true, err
}

// nextKey returns the key that is to follow the account key. It is on disk before the CA sees it.
func (a *authority) nextKey() (crypto.Signer, error) {
	key, err := a.account.NextKey()
	if key != nil || err != nil {
		return key, err
	}
	key, err = ECDSAP256.generate()
	if err != nil {
		return nil, err
	}
	return key, a.account.SaveNextKey(key)
}

// finishKeyChange puts the next key in place, if the CA has taken it.
func (a *authority) finishKeyChange(ctx context.Context, client *ca.Client, now time.Time) error {
	next, err := a.account.NextKey()
	if next == nil {
		return err
	}
	switch account, err := client.LookUp(ctx, next); {
	case unknownToCA(err) || err == nil && !account.Active:
		return nil
	case err != nil:
		return err
	}
	return a.account.Promote(now)
}
