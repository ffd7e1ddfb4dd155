package acme

import (
	"context"
	"errors"
	"log/slog"
	"time"
)

const (
	cleanupTimeout = 20 * time.Second
	cleanupRetry   = 2 * time.Minute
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
func (j *job) retryCleanup(ctx context.Context) {
	if j.cleaned || !j.tokensLeft() || ctx.Err() != nil {
		return
	}
	count := len(j.progress.Tokens)
	if err := j.cleanUp(ctx); err != nil {
		j.log.Warn("could not delete the tokens; will try again", "step", int(stepDeleteTokens), "error", err)
		return
	}
	j.log.Info("deleted the tokens", "step", int(stepDeleteTokens), "tokens", count)
}

func (j *job) cleanUp(ctx context.Context) error {
	if j.cleaned = true; len(j.progress.Tokens) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeoutCause(ctx, cleanupTimeout, errors.New("timed out after "+cleanupTimeout.String()))
	defer cancel()
	if err := j.req.Publisher.Delete(ctx, j.progress.Tokens); err != nil {
		return err
	}
	j.progress.Tokens = nil
	return j.save()
}
