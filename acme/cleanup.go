package acme

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/certloop/certloop/state"
)

const (
	cleanupTimeout  = 20 * time.Second
	oneTokenTimeout = 2 * time.Minute
	cleanupRetry    = 2 * time.Minute
)

// deleteTokens is step 15.
func (r *run) deleteTokens(ctx context.Context) (outcome, error) {
	count := len(r.progress.Tokens)
	if err := r.cleanUp(ctx); err != nil {
		return then(stepDone, "could not delete the tokens; will try again", slog.String("error", err.Error()))
	}
	return then(stepDone, "deleted the tokens", slog.Int("tokens", count))
}

func (j *job) tokensLeft() bool { return len(j.progress.Tokens) > 0 && !j.orderInFlight() }

// retryCleanup is step 15 for tokens that a failed or interrupted run left behind.
// It takes them one by one, so that a slow publisher gets through them too.
func (j *job) retryCleanup(ctx context.Context) {
	if j.cleaned || !j.tokensLeft() || ctx.Err() != nil {
		return
	}
	j.cleaned = true
	count := len(j.progress.Tokens)
	var err error
	for err == nil && len(j.progress.Tokens) > 0 {
		first := j.progress.Tokens[0]
		j.progress.Tokens = j.progress.Tokens[1:]
		if err = j.delete(ctx, oneTokenTimeout, first); err != nil {
			j.progress.Tokens = append(j.progress.Tokens, first) // last, so that it holds up no other next time
		}
	}
	if err := errors.Join(err, j.save()); err != nil {
		j.log.Warn("could not delete the tokens; will try again", "step", int(stepDeleteTokens), "error", err)
		return
	}
	j.log.Info("deleted the tokens", "step", int(stepDeleteTokens), "tokens", count)
}

func (r *run) cleanUp(ctx context.Context) error {
	if r.cleaned = true; len(r.progress.Tokens) == 0 {
		return nil
	}
	if err := r.delete(ctx, cleanupTimeout, r.progress.Tokens...); err != nil {
		return err
	}
	r.progress.Tokens = nil
	return r.save()
}

func (j *job) delete(ctx context.Context, timeout time.Duration, tokens ...state.Token) error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, errors.New("timed out after "+timeout.String()))
	defer cancel()
	return j.req.Publisher.Delete(ctx, tokens)
}
