package acme

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"net/url"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/state"
)

// rehearsedAccount is what a rehearsal has learnt at one CA.
type rehearsedAccount struct {
	reached   bool
	host      string
	directory ca.Directory
	url       string        // empty if there is no account yet
	key       crypto.Signer // likewise nil
}

// rehearseCA checks that the CA answers, and would take an order from this device's account. It writes nothing.
func rehearseCA(ctx context.Context, a *authority, req Request) ([]state.Check, rehearsedAccount) {
	client, err := a.endpoint.Connect(ctx)
	checks := []state.Check{state.Judge("CA "+a.Directory, "an ACME directory", "it answers", "check the URL, the setting trust, the network and the clock", err)}
	if err != nil {
		return checks, rehearsedAccount{}
	}
	account := rehearsedAccount{reached: true, host: a.host(), directory: client.Directory}
	checks = append(checks, checkAccount(ctx, a, client, req.Name, &account))
	if req.Profile != "" {
		checks = append(checks, state.Judge("profile at "+a.host(), "the CA offers "+req.Profile, req.Profile+" is offered",
			"choose one of those, or none", checkProfile(req.Profile, client.Directory)))
	}
	return checks, account
}

// checkAccount has the CA look the account up by its key, as step 4 does, and fills in found.
func checkAccount(ctx context.Context, a *authority, client *ca.Client, certificate string, found *rehearsedAccount) state.Check {
	judge := func(said string, err error) state.Check {
		return state.Judge("account at "+a.host(), "the CA knows this device's account", said, "check the network, or try again later", err)
	}
	registration, _, err := a.account.Load()
	if err != nil {
		return judge("", err)
	}
	key, account, err := a.lookUpAccount(ctx, client)
	renew := "\n  get a new account now: certloop renew " + certificate + "\n  CAA records and dns-account-01 CNAMEs that name the old one must then change"
	switch {
	case key == nil && err != nil:
		return judge("", err)
	case key == nil || registration == nil && isProblem(err, "accountDoesNotExist"):
		check := judge("there is none yet; the first order creates it", a.checkSignup(client.Directory))
		if check.Result == state.Passed {
			check.Result = state.NotChecked
		}
		return check
	case isDeactivated(account, err):
		return judge("", errors.New("the account has been deactivated, or this address is blocked"+renew))
	case isProblem(err, "accountDoesNotExist"):
		return judge("", errors.New("the CA no longer knows the account"+renew))
	case err == nil:
		found.url, found.key = account.URL, key
	case registration != nil:
		found.url, found.key = registration.URL, key
	}
	return judge(account.URL, err)
}

// lookUpAccount asks the CA for the account of the key on file. During a key change, either key may be the one.
// The key is nil if there is none.
func (a *authority) lookUpAccount(ctx context.Context, client *ca.Client) (crypto.Signer, ca.Account, error) {
	if next, _ := a.account.NextKey(); next != nil {
		if account, err := client.LookUp(ctx, next); err == nil && account.Active {
			return next, account, nil
		}
	}
	key, err := a.account.Key()
	if key == nil {
		return nil, ca.Account{}, err
	}
	account, err := client.LookUp(ctx, key)
	return key, account, err
}

// host names the CA briefly.
func (a *authority) host() string {
	u, err := url.Parse(a.Directory)
	if err != nil {
		return a.Directory
	}
	return cmp.Or(a.Name, u.Host)
}
