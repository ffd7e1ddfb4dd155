package acme

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"

	"github.com/certloop/certloop/acme/internal/ca"
)

// holdAccount keeps other certificates out of steps 1 to 4, so that they all end up with one account.
func (r *run) holdAccount(ctx context.Context) error {
	if !r.holdsAccount {
		if err := r.ca.accountMu.Lock(ctx); err != nil {
			return err
		}
		r.holdsAccount = true
	}
	return nil
}

func (r *run) releaseAccount() {
	if r.holdsAccount {
		r.holdsAccount = false
		r.ca.accountMu.Unlock()
	}
}

// loadAccount is step 1.
func (r *run) loadAccount(ctx context.Context) (outcome, error) {
	if err := r.holdAccount(ctx); err != nil {
		return outcome{}, err
	}
	if err := r.ca.finishKeyChange(ctx, r.client, r.Now()); err != nil {
		return outcome{}, err
	}
	reg, key, err := r.ca.account.Load()
	if err != nil {
		return outcome{}, err
	}
	if reg == nil {
		return then(stepLoadAccountKey, "no account on file")
	}
	defer r.releaseAccount()
	r.signer, r.orderList = ca.Signer{Key: key, URL: reg.URL}, reg.Orders
	if reg.Email != r.ca.Email && r.ca.Email != "" {
		if err := r.client.SetEmail(ctx, r.signer, r.ca.Email); err != nil {
			r.log.Warn("could not change the account's e-mail address", "error", err)
		} else {
			reg.Email = r.ca.Email
			if err := r.ca.account.Save(reg); err != nil {
				return outcome{}, err
			}
		}
	}
	return then(stepFindOrder, "loaded the account")
}

// loadAccountKey is step 2.
func (r *run) loadAccountKey(context.Context) (outcome, error) {
	key, err := r.ca.account.Key()
	if err != nil {
		return outcome{}, err
	}
	if key == nil {
		return then(stepGenerateAccountKey, "no account key on file")
	}
	r.signer = ca.Signer{Key: key}
	return then(stepRegister, "loaded the account key")
}

// generateAccountKey is step 3. The key is saved before the CA sees it, so that the account can be recovered.
func (r *run) generateAccountKey(context.Context) (outcome, error) {
	key, err := ECDSAP256.generate()
	if err != nil {
		return outcome{}, err
	}
	if err := r.ca.account.SaveKey(key); err != nil {
		return outcome{}, err
	}
	r.signer, r.newAccount = ca.Signer{Key: key}, true
	r.ca.madeKey.Store(true)
	return then(stepRegister, "generated the account key")
}

// register is step 4.
func (r *run) register(ctx context.Context) (outcome, error) {
	// An old key is looked up first: the CA would refuse a one-time binding that has been spent on it.
	did := "recovered the account"
	var account ca.Account
	var err error
	if !r.newAccount {
		account, err = r.client.LookUp(ctx, r.signer.Key)
		if deactivated(account, err) && !r.replacedAccount {
			return r.replaceAccount(ctx)
		}
	}
	if r.newAccount || unknownToCA(err) {
		did = "created the account"
		account, err = r.signUp(ctx, r.signer.Key)
	}
	if err != nil {
		return outcome{}, err
	}
	if r.newAccount {
		account.Email = r.ca.Email // not every CA repeats it
	}
	if err := r.ca.saveAccount(account); err != nil {
		return outcome{}, err
	}
	r.signer.URL, r.orderList = account.URL, account.Orders
	r.releaseAccount()
	return then(stepFindOrder, did, slog.String("account", account.URL))
}

func (r *run) signUp(ctx context.Context, key crypto.Signer) (ca.Account, error) {
	switch d := r.client.Directory; {
	case d.Terms != "" && !r.ca.AcceptTerms:
		return ca.Account{}, fmt.Errorf("the CA's terms have not been accepted\n  read %s and set accept_terms = true", d.Terms)
	case d.NeedsEAB && r.ca.EABKeyID == "":
		return ca.Account{}, errors.New("the CA requires external account binding\n  set eab_key_id and eab_key to what the CA gave you")
	}
	return r.client.Register(ctx, key, ca.Signup{
		Email: r.ca.Email, AcceptTerms: r.ca.AcceptTerms, EABKeyID: r.ca.EABKeyID, EABKey: r.ca.EABKey,
	})
}

// deactivated reads the result of looking an account up (RFC 8555, section 7.3.6).
func deactivated(account ca.Account, err error) bool {
	return err == nil && !account.Active || isProblem(err, "unauthorized")
}

// replaceAccount keeps the old key in use until the CA has taken a new one:
// "unauthorized" may also mean that this address is blocked for a while.
func (r *run) replaceAccount(ctx context.Context) (outcome, error) {
	r.replacedAccount = true
	key, err := r.ca.nextKey()
	if err == nil {
		_, err = r.signUp(ctx, key)
	}
	if err == nil {
		err = r.ca.account.Promote(r.Now())
	}
	if err != nil {
		return outcome{}, fmt.Errorf("the account seems deactivated, and a new one could not be had: %w", err)
	}
	return then(stepLoadAccount, "the account has been deactivated; created another, and set the old key aside")
}

// recheckAccount follows a refused order. CAs word an unknown account in many ways, so it asks by key.
// If the account is in order, the refusal stands.
func (r *run) recheckAccount(ctx context.Context, refused error) (outcome, error) {
	if r.replacedAccount || r.newAccount || !unknownToCA(refused) {
		return outcome{}, refused
	}
	account, err := r.client.LookUp(ctx, r.signer.Key)
	lost := isProblem(err, "accountDoesNotExist") || err == nil && account.URL != r.signer.URL
	if !lost && !deactivated(account, err) {
		return outcome{}, refused
	}
	retire := deactivated(account, err)
	if err := r.holdAccount(ctx); err != nil {
		return outcome{}, err
	}
	r.replacedAccount = true
	switch reg, _, err := r.ca.account.Load(); {
	case err != nil:
		return outcome{}, err
	case reg == nil || reg.URL != r.signer.URL:
		return then(stepLoadAccount, "the account has been replaced meanwhile")
	case retire:
		return r.replaceAccount(ctx)
	}
	if err := r.ca.account.Forget(); err != nil {
		return outcome{}, err
	}
	return then(stepLoadAccount, "the CA no longer knows the account")
}
