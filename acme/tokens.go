package acme

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	deleteAllTimeout = 20 * time.Second
	deleteOneTimeout = 2 * time.Minute
	cleanupRetry     = 2 * time.Minute

	// Tokens that can never be deleted must not pile up.
	maxStoredTokens = 5 * MaxDomains
)

// tokenKeeper publishes and deletes one certificate's tokens, for renewals and rehearsals alike.
// It records each token before publishing it, so that the token gets deleted whatever happens next.
// It also runs the hooks around a validation (hooks.go), and looks for the tokens as the CA does (witness.go).
type tokenKeeper struct {
	req      Request
	progress *progressFile
	log      *slog.Logger
	now      func() time.Time

	hookTurn   wait.Mutex
	hooksBegun bool // BeforeValidation has run, and this certificate holds hookTurn

	downtime downtime
	release  func() // ends this certificate's downtime, or its use of the server; nil without either

	witness      *witness // nil unless tokens are read back while the CA validates them
	triedCleanup bool
}

func (i *Issuer) tokensOf(cert *certificate) *tokenKeeper {
	t := &tokenKeeper{req: cert.req, progress: cert.progress, log: cert.log, now: cert.now, hookTurn: i.hookTurn, downtime: i.downtime}
	if i.probes.AtIssuance {
		t.witness = &witness{reader: i.reader(cert), results: map[state.Token]error{}}
	}
	return t
}

func (t *tokenKeeper) count() int { return len(t.progress.Tokens) }

// stillPublished reports whether a token from an earlier run can be relied on to be there.
func (t *tokenKeeper) stillPublished(token state.Token) bool {
	return token.Name != "" && slices.Contains(t.progress.Tokens, token)
}

// publish returns once the CA would find every token.
func (t *tokenKeeper) publish(ctx context.Context, tokens []state.Token) error {
	stored := t.progress.Tokens
	for _, token := range tokens {
		if !slices.Contains(stored, token) {
			stored = append(stored, token)
		}
	}
	t.progress.Tokens = stored[max(0, len(stored)-maxStoredTokens):]
	if err := t.progress.save(); err != nil {
		return err
	}
	return t.eachPublisher(tokens, func(p Publisher, tokens []state.Token) error { return p.Publish(ctx, tokens) })
}

// eachPublisher calls do for all publishers at once, each with its share of the tokens.
func (t *tokenKeeper) eachPublisher(tokens []state.Token, do func(Publisher, []state.Token) error) error {
	shares := map[*Method][]state.Token{}
	for _, token := range tokens {
		method := t.req.methodOf(token)
		shares[method] = append(shares[method], token)
	}
	var group errgroup.Group
	for method, share := range shares {
		group.Go(func() error { return do(method.Publisher, share) })
	}
	return group.Wait()
}

// delete removes tokens, and then their record.
func (t *tokenKeeper) delete(ctx context.Context, timeout time.Duration, tokens []state.Token) error {
	ctx, cancel := wait.Within(ctx, timeout)
	defer cancel()
	err := t.eachPublisher(tokens, func(p Publisher, tokens []state.Token) error { return p.Delete(ctx, tokens) })
	if err != nil {
		return err
	}
	t.progress.Tokens = slices.DeleteFunc(slices.Clone(t.progress.Tokens), func(token state.Token) bool { return slices.Contains(tokens, token) })
	return t.progress.save()
}

// deleteAll is step 15.
func (t *tokenKeeper) deleteAll(ctx context.Context) error {
	t.triedCleanup = true
	t.recordSightings()
	if t.count() == 0 {
		return nil
	}
	if err := t.delete(ctx, deleteAllTimeout, t.progress.Tokens); err != nil {
		return errors.Join(err, t.progress.save()) // the sightings are worth keeping all the same
	}
	return nil
}

// deleteLeftovers takes the tokens one by one, so that a slow publisher gets through them too.
func (t *tokenKeeper) deleteLeftovers(ctx context.Context) {
	if t.triedCleanup || ctx.Err() != nil {
		return
	}
	t.triedCleanup = true
	count := t.count()
	for t.count() > 0 {
		first := t.progress.Tokens[:1]
		err := t.delete(ctx, deleteOneTimeout, first)
		if err == nil {
			continue
		}
		// It goes last, so that it holds up no other next time.
		if t.count() > 1 && t.progress.Tokens[0] == first[0] {
			t.progress.Tokens = slices.Concat(t.progress.Tokens[1:], first)
			err = errors.Join(err, t.progress.save())
		}
		t.log.Warn("could not delete the tokens; will try again", "step", int(stepDeleteTokens), "error", err)
		return
	}
	t.log.Info("deleted the tokens", "step", int(stepDeleteTokens), "tokens", count)
}
