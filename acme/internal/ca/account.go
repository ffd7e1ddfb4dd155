package ca

import (
	"context"
	"crypto"
	"encoding/base64"
	"errors"

	"github.com/go-acme/lego/v4/acme"
	"github.com/go-acme/lego/v4/acme/api"
)

// Account is an account as the CA sees it.
type Account struct {
	URL, Orders string
	Active      bool
}

// Signup is what a new account is created with.
type Signup struct {
	Email       string
	AcceptTerms bool
	EABKeyID    string
	EABKey      []byte
}

// Register creates the account for key, or returns the one that it already has.
func (c *Client) Register(ctx context.Context, key crypto.Signer, s Signup) (Account, error) {
	req := acme.Account{TermsOfServiceAgreed: s.AcceptTerms, Contact: contact(s.Email)}
	return c.account(ctx, key, func(accounts *api.AccountService) (acme.ExtendedAccount, error) {
		if s.EABKeyID != "" {
			return accounts.NewEAB(req, s.EABKeyID, base64.RawURLEncoding.EncodeToString(s.EABKey))
		}
		return accounts.New(req)
	})
}

// LookUp finds the account for key and never creates one.
func (c *Client) LookUp(ctx context.Context, key crypto.Signer) (Account, error) {
	return c.account(ctx, key, func(accounts *api.AccountService) (acme.ExtendedAccount, error) {
		return accounts.New(acme.Account{OnlyReturnExisting: true})
	})
}

// SetEmail replaces the account's contact address.
func (c *Client) SetEmail(ctx context.Context, s Signer, email string) error {
	_, err := c.call(ctx, s, func(core *api.Core) error {
		_, err := core.Accounts.Update(s.URL, acme.Account{Contact: contact(email)})
		return err
	})
	return err
}

func (c *Client) account(ctx context.Context, key crypto.Signer, op func(*api.AccountService) (acme.ExtendedAccount, error)) (Account, error) {
	var a acme.ExtendedAccount
	_, err := c.call(ctx, Signer{Key: key}, func(core *api.Core) (err error) {
		a, err = op(core.Accounts)
		return err
	})
	if err != nil {
		return Account{}, err
	}
	if a.Location == "" {
		return Account{}, errors.New("the reply has no account URL")
	}
	return Account{resolve(c.url, a.Location), a.Orders, a.Status != acme.StatusDeactivated && a.Status != acme.StatusRevoked}, nil
}

func contact(email string) []string {
	if email == "" {
		return nil
	}
	return []string{"mailto:" + email}
}
