package acme

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/state"
)

const (
	publishTimeout = 10 * time.Minute
	cleanupTimeout = 10 * time.Second
	cleanupRetry   = 2 * time.Minute

	maxReported = 5 // failed domains in one error
)

// fetchAuthorizations is step 7.
func (r *run) fetchAuthorizations(ctx context.Context) (outcome, error) {
	r.pending = make([]*ca.Authorization, len(r.order.Authorizations))
	g, gctx := errgroup.WithContext(ctx)
	for n, url := range r.order.Authorizations {
		g.Go(func() (err error) {
			r.pending[n], err = r.client.Authorization(gctx, r.signer, url)
			return err
		})
	}
	if err := g.Wait(); unknownToCA(err) && r.resumed {
		return r.replaceOrder("the CA no longer knows an authorization of the unfinished order")
	} else if err != nil {
		return outcome{}, err
	}
	if err := r.checkAuthorizations(); err != nil {
		return r.abandon(err)
	}
	r.pending = slices.DeleteFunc(r.pending, func(a *ca.Authorization) bool { return a.Status == ca.Valid })
	next := stepGenerateKey
	for _, a := range r.pending {
		switch {
		case !slices.Contains(r.req.Domains, a.Domain) && !slices.Contains(r.req.Domains, "*."+a.Domain):
			return r.abandon(fmt.Errorf("the CA wants proof for %s, which was not asked for", a.Domain))
		case a.DNS == nil:
			return r.abandon(fmt.Errorf("the CA offers no dns-01 challenge for %s", a.Domain))
		case !a.DNS.Answered:
			next = stepPublishTokens
		case next == stepGenerateKey:
			next = stepPollAuthorizations
		}
	}
	return then(next, "fetched the authorizations",
		slog.Int("valid", len(r.order.Authorizations)-len(r.pending)), slog.Int("pending", len(r.pending)))
}

// checkAuthorizations gives the CA's reason for each authorization that has failed for good.
func (r *run) checkAuthorizations() error {
	var failures []string
	for _, a := range r.pending {
		if a.Status == ca.Valid || a.Status == ca.Pending {
			continue
		}
		failure := fmt.Sprintf("the authorization for %s is %s: %s", a.Domain, a.Status, cmp.Or(a.Problem, "the CA gives no reason"))
		if advice := r.req.Publisher.Advise(a.Domain); advice != "" && a.Problem != "" && !strings.HasPrefix(a.Problem, "caa") {
			failure += "\n  " + advice
		}
		failures = append(failures, failure)
	}
	if len(failures) == 0 {
		return nil
	}
	slices.Sort(failures)
	if failures = slices.Compact(failures); len(failures) > maxReported {
		failures = append(failures[:maxReported], fmt.Sprintf("and %d more", len(failures)-maxReported))
	}
	return errors.New(strings.Join(failures, "\n"))
}

// publishTokens is step 8. The tokens are recorded first, so that they get deleted whatever happens next.
func (r *run) publishTokens(ctx context.Context) (outcome, error) {
	var tokens []state.Token
	for _, a := range r.pending {
		sum := sha256.Sum256([]byte(a.DNS.KeyAuthorization))
		token := state.Token{Domain: a.Domain, Value: base64.RawURLEncoding.EncodeToString(sum[:])}
		tokens = append(tokens, token)
		if !slices.Contains(r.progress.Tokens, token) {
			r.progress.Tokens = append(r.progress.Tokens, token)
		}
	}
	// Tokens that could never be deleted must not pile up. The service expires them by itself.
	r.progress.Tokens = r.progress.Tokens[max(0, len(r.progress.Tokens)-10*MaxDomains):]
	if err := r.save(); err != nil {
		return outcome{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, publishTimeout)
	defer cancel()
	if err := r.req.Publisher.Publish(ctx, tokens); err != nil {
		return outcome{}, elsewhere{err}
	}
	return then(stepAnswerChallenges, "published the tokens", slog.Int("tokens", len(tokens)))
}

// answerChallenges is step 9.
func (r *run) answerChallenges(ctx context.Context) (outcome, error) {
	err := r.eachPending(ctx, func(ctx context.Context, a *ca.Authorization) (err error) {
		if a.DNS.Answered {
			return nil
		}
		if a.RetryAfter, err = r.client.Answer(ctx, r.signer, a.DNS); refusedByCA(err) {
			// Another order that shares the authorization may have answered first.
			if now, _ := r.client.Authorization(ctx, r.signer, a.URL); now != nil && (now.Status != ca.Pending || now.DNS != nil && now.DNS.Answered) {
				return nil
			}
		}
		return err
	})
	if err != nil {
		return outcome{}, err
	}
	return then(stepPollAuthorizations, "answered the challenges")
}

// pollAuthorizations is step 10. It waits for all of them even after one has failed:
// deleting tokens under running validations would fail those too, and the CA counts each.
func (r *run) pollAuthorizations(ctx context.Context) (outcome, error) {
	err := r.eachPending(ctx, func(ctx context.Context, a *ca.Authorization) error {
		for p := (poller{delay: firstPoll}); a.Status == ca.Pending; {
			if err := p.wait(ctx, a.RetryAfter); err != nil {
				return err
			}
			now, err := r.client.Authorization(ctx, r.signer, a.URL)
			if err != nil {
				return err
			}
			*a = *now
		}
		return nil
	})
	if failed := r.checkAuthorizations(); failed != nil {
		return r.abandon(failed)
	}
	if err != nil {
		return outcome{}, err
	}
	return then(stepGenerateKey, "the authorizations are valid")
}

func (r *run) eachPending(ctx context.Context, do func(context.Context, *ca.Authorization) error) error {
	g, ctx := errgroup.WithContext(ctx)
	for _, a := range r.pending {
		g.Go(func() error { return do(ctx, a) })
	}
	return g.Wait()
}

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
