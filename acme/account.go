package acme

import (
	"context"
	"crypto"
	"fmt"
	"log/slog"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/state"
)

// accountSteps are steps 1 to 4. They end with the account in session.signer.
type accountSteps struct {
	session *session
	log     *slog.Logger
	now     func() time.Time

	orderList string // the URL of the account's orders, if the CA has one
	locked    bool   // this run holds the CA's account lock
	isNew     bool   // this run has generated the key, so the account has no orders yet
	replaced  bool   // this run has given up an account already
}

func (s *accountSteps) lock(ctx context.Context) error {
	if s.locked {
		return nil
	}
	err := s.session.ca.accountMu.Lock(ctx)
	s.locked = err == nil
	return err
}

func (s *accountSteps) unlock() {
	if s.locked {
		s.locked = false
		s.session.ca.accountMu.Unlock()
	}
}

// load is step 1.
func (s *accountSteps) load(ctx context.Context) (outcome, error) {
	if err := s.lock(ctx); err != nil {
		return outcome{}, err
	}
	if err := s.session.ca.finishKeyChange(ctx, s.session.client, s.now()); err != nil {
		return outcome{}, err
	}
	registration, key, err := s.session.ca.account.Load()
	if err != nil {
		return outcome{}, err
	}
	if registration == nil {
		return then(stepLoadAccountKey, "no account on file")
	}
	defer s.unlock()
	s.session.signer = ca.Signer{Key: key, URL: registration.URL}
	s.orderList = registration.Orders
	if err := s.updateEmail(ctx, registration); err != nil {
		return outcome{}, err
	}
	return then(stepFindOrder, "loaded the account")
}

// updateEmail tells the CA of a changed address. A refusal does not stop the renewal.
func (s *accountSteps) updateEmail(ctx context.Context, registration *state.Registration) error {
	email := s.session.ca.Email
	if email == "" || email == registration.Email {
		return nil
	}
	if err := s.session.client.SetEmail(ctx, s.session.signer, email); err != nil {
		s.log.Warn("could not change the account's e-mail address", "error", err)
		return nil
	}
	registration.Email = email
	return s.session.ca.account.Save(registration)
}

// loadKey is step 2.
func (s *accountSteps) loadKey(context.Context) (outcome, error) {
	key, err := s.session.ca.account.Key()
	if err != nil {
		return outcome{}, err
	}
	if key == nil {
		return then(stepGenerateAccountKey, "no account key on file")
	}
	s.session.signer = ca.Signer{Key: key}
	return then(stepRegister, "loaded the account key")
}

// generateKey is step 3. The key is saved before the CA sees it, so that the account can be recovered.
func (s *accountSteps) generateKey(context.Context) (outcome, error) {
	key, err := ECDSAP256.generate()
	if err != nil {
		return outcome{}, err
	}
	if err := s.session.ca.account.SaveKey(key); err != nil {
		return outcome{}, err
	}
	s.session.signer = ca.Signer{Key: key}
	s.isNew = true
	s.session.ca.madeKey.Store(true)
	return then(stepRegister, "generated the account key")
}

// register is step 4.
func (s *accountSteps) register(ctx context.Context) (outcome, error) {
	key := s.session.signer.Key
	if !s.isNew {
		// An old key is looked up first: the CA would refuse a one-time binding that has been spent on it.
		account, err := s.session.client.LookUp(ctx, key)
		switch {
		case isDeactivated(account, err) && !s.replaced:
			return s.replace(ctx)
		case err == nil:
			return s.adopt(account, "recovered the account")
		case !unknownToCA(err):
			return outcome{}, err
		}
	}
	account, err := s.signUp(ctx, key)
	if err != nil {
		return outcome{}, err
	}
	if s.isNew {
		account.Email = s.session.ca.Email // not every CA repeats it
	}
	return s.adopt(account, "created the account")
}

func (s *accountSteps) adopt(account ca.Account, did string) (outcome, error) {
	if err := s.session.ca.saveAccount(account); err != nil {
		return outcome{}, err
	}
	s.session.signer.URL = account.URL
	s.orderList = account.Orders
	s.unlock()
	return then(stepFindOrder, did, slog.String("account", account.URL))
}

func (s *accountSteps) signUp(ctx context.Context, key crypto.Signer) (ca.Account, error) {
	a := s.session.ca
	if err := a.checkSignup(s.session.client.Directory); err != nil {
		return ca.Account{}, err
	}
	return s.session.client.Register(ctx, key, ca.Signup{Email: a.Email, AcceptTerms: a.AcceptTerms, EABKeyID: a.EABKeyID, EABKey: a.EABKey})
}

// isDeactivated reads the result of looking an account up (RFC 8555, section 7.3.6).
func isDeactivated(account ca.Account, err error) bool {
	return err == nil && !account.Active || isProblem(err, "unauthorized")
}

// replace gets a new account in place of a deactivated one. The old key stays in use until the CA has taken
// the new key: "unauthorized" may also mean that this address is blocked for a while.
func (s *accountSteps) replace(ctx context.Context) (outcome, error) {
	s.replaced = true
	key, err := s.session.ca.nextKey()
	if err == nil {
		_, err = s.signUp(ctx, key)
	}
	if err == nil {
		err = s.session.ca.account.Promote(s.now())
	}
	if err != nil {
		return outcome{}, fmt.Errorf("the account seems deactivated, and a new one could not be had: %w", err)
	}
	return then(stepLoadAccount, "the account has been deactivated; created another, and set the old key aside")
}

// recheck follows a refused order. CAs word an unknown account in many ways, so it asks for the account by its key.
// If the account is in order, the refusal stands.
func (s *accountSteps) recheck(ctx context.Context, refused error) (outcome, error) {
	if s.replaced || s.isNew || !unknownToCA(refused) {
		return outcome{}, refused
	}
	signer := s.session.signer
	account, err := s.session.client.LookUp(ctx, signer.Key)
	forgotten := isProblem(err, "accountDoesNotExist") || err == nil && account.URL != signer.URL
	deactivated := isDeactivated(account, err)
	if !forgotten && !deactivated {
		return outcome{}, refused
	}

	if err := s.lock(ctx); err != nil {
		return outcome{}, err
	}
	s.replaced = true
	registration, _, err := s.session.ca.account.Load()
	switch {
	case err != nil:
		return outcome{}, err
	case registration == nil || registration.URL != signer.URL:
		return then(stepLoadAccount, "the account has been replaced meanwhile")
	case deactivated:
		return s.replace(ctx)
	}
	if err := s.session.ca.account.Forget(); err != nil {
		return outcome{}, err
	}
	return then(stepLoadAccount, "the CA no longer knows the account")
}
