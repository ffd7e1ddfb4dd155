package fromacmedns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/restapi/acmedns"
	"github.com/certloop/certloop/state/db"
)

// This many accounts' tokens are stored at once, so that they share a commit.
const concurrentWrites = 128

// Result is what an import has done.
type Result struct {
	Added, AlreadyHere, Tokens int
	Skipped                    []error
}

// Import stores the accounts that are new, and the TXT values of all that are in the store as acme-dns has them.
func Import(ctx context.Context, store *db.Store, zone string, from acmedns.Contents, tokensExpire time.Time) (Result, error) {
	added, err := store.Import(ctx, from.Accounts)
	result := Result{Added: added, AlreadyHere: -added, Skipped: slices.Clone(from.Skipped)}
	if err != nil {
		return result, err
	}
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(concurrentWrites)
	for _, account := range from.Accounts {
		group.Go(func() error {
			var tokens []db.Token
			for _, value := range from.Tokens[account.ID] {
				tokens = append(tokens, db.Token{Name: account.ID + "." + zone, Value: value})
			}
			conflict, err := findConflict(ctx, store, account)
			if err == nil && conflict == "" && len(tokens) > 0 {
				err = store.AddTokens(ctx, account.ID, tokens, tokensExpire)
			}
			if errors.Is(err, db.ErrDisabled) {
				tokens, err = nil, nil // the operator has locked it out since the last import
			}
			mu.Lock()
			defer mu.Unlock()
			if conflict != "" {
				result.Skipped = append(result.Skipped, fmt.Errorf("subdomain %q: %s", account.ID, conflict))
				return nil
			}
			result.AlreadyHere++
			result.Tokens += len(tokens)
			return err
		})
	}
	err = group.Wait()
	return result, err
}

// findConflict says why the account would not work as it did with acme-dns, or returns "".
func findConflict(ctx context.Context, store *db.Store, account db.Installation) (string, error) {
	const replace = "; to replace that, delete the installation and import again"
	stored, err := store.ByLogin(ctx, account.ID)
	switch {
	case errors.Is(err, db.ErrNotFound):
		return "another installation has its username", nil
	case err != nil:
		return "", err
	case stored.ID != account.ID || stored.Username != account.Username:
		return "another installation has this name" + replace, nil
	case stored.AllowFrom != account.AllowFrom:
		return "it is here with another allowfrom" + replace, nil
	case stored.Bcrypt != "" && stored.Bcrypt != account.Bcrypt:
		return "it is here with another password" + replace, nil
	}
	return "", nil
}
