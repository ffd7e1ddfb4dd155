package ca

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/go-acme/lego/v4/acme"
	"github.com/go-acme/lego/v4/acme/api"
	"github.com/go-jose/go-jose/v4"
)

// Account is an account as the CA sees it.
type Account struct {
	URL, Orders, Email string
	Active             bool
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
	email := strings.TrimPrefix(strings.Join(a.Contact, " "), "mailto:")
	return Account{resolve(c.endpoint.url, a.Location), a.Orders, email, a.Status != acme.StatusDeactivated && a.Status != acme.StatusRevoked}, nil
}

func contact(email string) []string {
	if email == "" {
		return nil
	}
	return []string{"mailto:" + email}
}

// ChangeKey gives the account another key (RFC 8555, section 7.3.5), which lego cannot.
func (c *Client) ChangeKey(ctx context.Context, s Signer, next crypto.Signer) error {
	change, err := json.Marshal(struct {
		Account string          `json:"account"`
		OldKey  jose.JSONWebKey `json:"oldKey"`
	}{s.URL, jose.JSONWebKey{Key: s.Key.Public()}})
	if err != nil {
		return err
	}
	_, err = c.send(ctx, request{signer: s, check: notHTML, once: true, do: func(core *api.Core) error {
		d := core.GetDirectory()
		if d.KeyChangeURL == "" {
			return errors.New("the CA offers no key change")
		}
		resp, err := core.HTTPClient.Head(d.NewNonceURL)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		inner, err := sign(Signer{Key: next}, new(jose.SignerOptions).WithHeader("url", d.KeyChangeURL), change)
		if err != nil {
			return err
		}
		outer, err := sign(s, new(jose.SignerOptions).WithHeader("url", d.KeyChangeURL).WithHeader("nonce", resp.Header.Get(nonceHeader)), inner)
		if err != nil {
			return err
		}
		if resp, err = core.HTTPClient.Post(d.KeyChangeURL, "application/jose+json", bytes.NewReader(outer)); err != nil {
			return err
		}
		return resp.Body.Close()
	}})
	return err
}

func sign(s Signer, opts *jose.SignerOptions, payload []byte) ([]byte, error) {
	algorithm := jose.RS256
	if key, ok := s.Key.Public().(*ecdsa.PublicKey); ok {
		algorithm = jose.SignatureAlgorithm(fmt.Sprint("ES", key.Params().BitSize))
	}
	opts.EmbedJWK = s.URL == ""
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: jose.JSONWebKey{Key: s.Key, KeyID: s.URL}}, opts)
	if err != nil {
		return nil, err
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return nil, err
	}
	return []byte(signed.FullSerialize()), nil
}

// Thumbprint is the part of a key authorization that names the account key (RFC 8555, section 8.1).
func Thumbprint(key crypto.Signer) (string, error) {
	sum, err := (&jose.JSONWebKey{Key: key.Public()}).Thumbprint(crypto.SHA256)
	return base64.RawURLEncoding.EncodeToString(sum), err
}
