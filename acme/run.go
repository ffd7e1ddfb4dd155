package acme

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/certloop/certloop/state"
)

// A run that takes longer than this is backed off from, and then resumed.
const runTimeout = 20 * time.Minute

// run is one pass through the steps with one CA. The steps come in groups, and each group's struct
// lists what its steps may touch.
type run struct {
	cert    *certificate
	session *session
	order   *currentOrder
	tokens  *tokenKeeper
	step    step

	account    *accountSteps    // 1 to 4
	ordering   *orderSteps      // 5 and 6
	validation *validationSteps // 7 to 10
	finalizing *finalizeSteps   // 11 to 13
	install    *installStep     // 14
}

func newRun(cert *certificate, a *authority, tokens *tokenKeeper) *run {
	session := &session{ca: a}
	order := &currentOrder{stored: cert.attempt(a)}
	if cert.progress.CAs == nil {
		cert.progress.CAs = map[string]*state.Attempt{}
	}
	cert.progress.CAs[a.Directory] = order.stored

	account := &accountSteps{session: session, log: cert.log, now: cert.now}
	return &run{
		cert:       cert,
		session:    session,
		order:      order,
		tokens:     tokens,
		account:    account,
		ordering:   &orderSteps{session: session, account: account, order: order, cert: cert},
		validation: &validationSteps{session: session, order: order, tokens: tokens, req: cert.req, log: cert.log},
		finalizing: &finalizeSteps{session: session, order: order, cert: cert},
		install:    &installStep{session: session, order: order, cert: cert, tokens: tokens},
	}
}

// stepFunc is one step, and its name for error messages.
type stepFunc struct {
	name string
	take func(context.Context) (outcome, error)
}

func (r *run) steps() []stepFunc {
	return []stepFunc{
		stepWait:               {"reach the CA", r.begin},
		stepLoadAccount:        {"load the account", r.account.load},
		stepLoadAccountKey:     {"load the account key", r.account.loadKey},
		stepGenerateAccountKey: {"generate the account key", r.account.generateKey},
		stepRegister:           {"create the account", r.account.register},
		stepFindOrder:          {"find an unfinished order", r.ordering.find},
		stepCreateOrder:        {"create an order", r.ordering.create},
		stepFetchAuthorization: {"fetch the authorizations", r.validation.fetch},
		stepPublishTokens:      {"publish the tokens", r.validation.publish},
		stepAnswerChallenges:   {"answer the challenges", r.validation.answerAll},
		stepPollAuthorizations: {"poll the authorizations", r.validation.pollAll},
		stepGenerateKey:        {"generate the certificate key", r.finalizing.generateKey},
		stepFinalize:           {"finalize the order", r.finalizing.finalize},
		stepPollOrder:          {"poll the order", r.finalizing.poll},
		stepInstall:            {"install the certificate", r.install.install},
		stepDeleteTokens:       {"delete the tokens", r.deleteTokens},
		stepDone:               {"go back to waiting", r.finish},
	}
}

func (r *run) do(ctx context.Context) error {
	release, err := r.session.ca.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer release()
	defer r.tokens.endValidation(ctx)
	defer r.account.unlock()
	ctx, cancel := context.WithTimeoutCause(ctx, runTimeout, fmt.Errorf("the CA has not finished after %s", runTimeout))
	defer cancel()

	steps := r.steps()
	for r.step != stepStop {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		start := time.Now()
		out, err := steps[r.step].take(ctx)
		// A person who asks for a renewal does not wait days for an old order to be given up.
		if err != nil && ctx.Err() == nil && r.cert.forced && r.order.resumed && r.orderKeepsFailing(err, forcedOrderPatience) {
			out, err = r.order.replace("the unfinished order keeps failing", slog.String("error", err.Error()))
		}
		if err != nil {
			return fmt.Errorf("step %d, %s: %w", r.step, steps[r.step].name, err)
		}
		r.logStep(ctx, out, time.Since(start))
		r.step = out.next
	}
	return nil
}

func (r *run) logStep(ctx context.Context, out outcome, took time.Duration) {
	attrs := []slog.Attr{slog.Int("step", int(r.step))}
	attrs = append(attrs, out.attrs...)
	attrs = append(attrs, slog.Duration("took", took.Round(10*time.Microsecond)))
	r.cert.log.LogAttrs(ctx, slog.LevelInfo, out.did, attrs...)
}

// begin is the end of step 0. It asks again whether the certificate is due, now by the CA's clock.
func (r *run) begin(ctx context.Context) (outcome, error) {
	client, err := r.session.ca.connect(ctx, r.cert.log)
	if err != nil {
		return outcome{}, err
	}
	r.session.client = client
	situation := r.cert.situation()
	if !situation.due() {
		return then(stepStop, "the certificate is not due by the CA's clock")
	}
	return then(stepLoadAccount, "the certificate is due", slog.String("reason", situation.renewal().reason))
}

// deleteTokens is step 15. Its failure does not fail the run.
func (r *run) deleteTokens(ctx context.Context) (outcome, error) {
	count := r.tokens.count()
	if err := r.tokens.deleteAll(ctx); err != nil {
		return then(stepDone, "could not delete the tokens; will try again", slog.String("error", err.Error()))
	}
	return then(stepDone, "deleted the tokens", slog.Int("tokens", count))
}

// finish is step 16.
func (r *run) finish(context.Context) (outcome, error) {
	return then(stepStop, "going back to waiting")
}

// orderKeepsFailing reports whether the run has failed at an order that is older than patience.
func (r *run) orderKeepsFailing(err error, patience time.Duration) bool {
	return r.step >= stepFindOrder && outOfPatience(r.order.stored.Order, err, patience, r.cert.now())
}

// recordFailure stores the back-off that follows from err.
func (r *run) recordFailure(err error) error {
	attempt := r.order.stored
	if r.orderKeepsFailing(err, orderPatience(attempt.Order, r.cert.live)) {
		r.cert.log.Warn("giving up on an order that keeps failing", "order", attempt.Order.URL)
		attempt.Order = nil
	}
	attempt.Failure = nextFailure(attempt.Failure, err, r.cert.settingsDigest(r.session.ca), r.cert.live, r.cert.now())
	attempt.Failure.Domains = r.cert.req.domainsDigest()
	return r.cert.progress.save()
}
