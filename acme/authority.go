package acme

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

const (
	requestTimeout = 30 * time.Second
	maxReply       = 1 << 20

	// This many certificates go through the steps with one CA at a time. The others wait for a turn.
	maxRuns = 16
	// A run that takes longer than this goes on, but no longer counts, so that it holds up no other.
	longestTurn = 30 * time.Second
)

// authority is a configured CA, with what all certificates share of it.
type authority struct {
	CA
	rank     int // its place in the configuration
	endpoint *ca.Endpoint
	clock    *clock

	account   *state.Account
	accountMu wait.Mutex  // held during steps 1 to 4, so that all certificates end up with one account
	madeKey   atomic.Bool // this process generated the account key, and so has placed all the account's orders

	turns chan struct{} // holds one value for each run that has its turn
}

func newAuthority(c CA, rank int, o Options, clock *clock) *authority {
	client := web.NewClient(c.Roots, requestTimeout, maxReply).Through(o.Transport)
	return &authority{
		CA:        c,
		rank:      rank,
		endpoint:  ca.NewEndpoint(client, c.Directory),
		clock:     clock,
		account:   o.State.Account(c.Directory),
		accountMu: wait.NewMutex(),
		turns:     make(chan struct{}, maxRuns),
	}
}

// findAuthority returns the CA with this directory URL or name, or nil.
func findAuthority(cas []*authority, name string) *authority {
	for _, a := range cas {
		if a.Directory == name || a.Name != "" && a.Name == name {
			return a
		}
	}
	return nil
}

// connect starts a conversation with the CA, and compares clocks on the way.
func (a *authority) connect(ctx context.Context, log *slog.Logger) (*ca.Client, error) {
	client, err := a.endpoint.Connect(ctx)
	if err != nil {
		return nil, err
	}
	err = a.clock.observe(client.Time, a.rank)
	if warning := a.clock.warning(); warning != "" {
		log.Warn(warning)
	}
	return client, err
}

// takeTurn waits until fewer than maxRuns are under way.
func (a *authority) takeTurn(ctx context.Context) (release func(), err error) {
	select {
	case a.turns <- struct{}{}:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	giveWay := sync.OnceFunc(func() { <-a.turns })
	timer := time.AfterFunc(longestTurn, giveWay)
	return func() {
		timer.Stop()
		giveWay()
	}, nil
}

// checkSignup fails if the configuration lacks what the CA wants for a new account.
func (a *authority) checkSignup(d ca.Directory) error {
	switch {
	case d.Terms != "" && !a.AcceptTerms:
		return fmt.Errorf("the CA's terms have not been accepted\n  read %s and set accept_terms = true", d.Terms)
	case d.NeedsEAB && a.EABKeyID == "":
		return errors.New("the CA requires external account binding\n  set eab_key_id and eab_key to what the CA gave you")
	}
	return nil
}

func (a *authority) saveAccount(account ca.Account) error {
	return a.account.Save(&state.Registration{Directory: a.Directory, URL: account.URL, Orders: account.Orders, Email: account.Email})
}
