package acme

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/state"
)

// step numbers are the same in code, logs and docs.
type step int

const (
	stepWait               step = 0
	stepLoadAccount        step = 1
	stepLoadAccountKey     step = 2
	stepGenerateAccountKey step = 3
	stepRegister           step = 4
	stepFindOrder          step = 5
	stepCreateOrder        step = 6
	stepFetchAuthorization step = 7
	stepPublishTokens      step = 8
	stepAnswerChallenges   step = 9
	stepPollAuthorizations step = 10
	stepGenerateKey        step = 11
	stepFinalize           step = 12
	stepPollOrder          step = 13
	stepInstall            step = 14
	stepDeleteTokens       step = 15
	stepDone               step = 16

	stepStop step = -1
)

// A run that takes longer than this is backed off from, and then resumed.
const runTimeout = 20 * time.Minute

// outcome is what a step did, and which comes next.
type outcome struct {
	next  step
	did   string
	attrs []slog.Attr
}

func then(next step, did string, attrs ...slog.Attr) (outcome, error) {
	return outcome{next, did, attrs}, nil
}

// run is one pass through the steps with one CA.
type run struct {
	*job
	ca      *authority
	attempt *state.Attempt
	client  *ca.Client
	step    step

	signer    ca.Signer
	orderList string
	order     *ca.Order
	pending   []*proof
	key       crypto.Signer

	holdsAccount    bool // the CA's account lock
	newAccount      bool // which can have no orders yet
	replacedAccount bool
	resumed         bool // the order is from before this run
	replacedOrder   bool
	morePending     bool // than those in pending
	installed       bool
}

func (j *job) newRun(a *authority) *run {
	r := &run{job: j, ca: a, attempt: j.attempt(a)}
	if j.progress.CAs == nil {
		j.progress.CAs = map[string]*state.Attempt{}
	}
	j.progress.CAs[a.Directory] = r.attempt
	return r
}

func (r *run) do(ctx context.Context) error {
	select {
	case r.ca.runs <- struct{}{}:
		// One that is stuck goes on without its turn, so that it holds up no other.
		giveWay := sync.OnceFunc(func() { <-r.ca.runs })
		defer giveWay()
		defer time.AfterFunc(longestTurn, giveWay).Stop()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, runTimeout, fmt.Errorf("the CA has not finished after %s", runTimeout))
	defer cancel()
	defer r.releaseAccount()
	steps := [...]struct {
		name string
		take func(context.Context) (outcome, error)
	}{
		stepWait:               {"reach the CA", r.begin},
		stepLoadAccount:        {"load the account", r.loadAccount},
		stepLoadAccountKey:     {"load the account key", r.loadAccountKey},
		stepGenerateAccountKey: {"generate the account key", r.generateAccountKey},
		stepRegister:           {"create the account", r.register},
		stepFindOrder:          {"find an unfinished order", r.findOrder},
		stepCreateOrder:        {"create an order", r.createOrder},
		stepFetchAuthorization: {"fetch the authorizations", r.fetchAuthorizations},
		stepPublishTokens:      {"publish the tokens", r.publishTokens},
		stepAnswerChallenges:   {"answer the challenges", r.answerChallenges},
		stepPollAuthorizations: {"poll the authorizations", r.pollAuthorizations},
		stepGenerateKey:        {"generate the certificate key", r.generateKey},
		stepFinalize:           {"finalize the order", r.finalize},
		stepPollOrder:          {"poll the order", r.pollOrder},
		stepInstall:            {"install the certificate", r.install},
		stepDeleteTokens:       {"delete the tokens", r.deleteTokens},
		stepDone:               {"go back to waiting", r.finish},
	}
	for r.step != stepStop {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		start := time.Now()
		out, err := steps[r.step].take(ctx)
		if err != nil && r.forced && r.resumed && ctx.Err() == nil && r.outOfPatience(err, forcedPatience) {
			out, err = r.replaceOrder("the unfinished order keeps failing", slog.String("error", err.Error()))
		}
		if err != nil {
			return fmt.Errorf("step %d, %s: %w", r.step, steps[r.step].name, err)
		}
		attrs := append([]slog.Attr{slog.Int("step", int(r.step))}, out.attrs...)
		r.log.LogAttrs(ctx, slog.LevelInfo, out.did, append(attrs, slog.Duration("took", time.Since(start).Round(10*time.Microsecond)))...)
		r.step = out.next
	}
	return nil
}

// begin is the end of step 0. It asks again whether the certificate is due, now by the CA's clock.
func (r *run) begin(ctx context.Context) (_ outcome, err error) {
	if r.client, err = r.connect(ctx, r.ca); err != nil {
		return outcome{}, err
	}
	if !r.due() {
		return then(stepStop, "the certificate is not due by the CA's clock")
	}
	return then(stepLoadAccount, "the certificate is due", slog.String("reason", r.plan().Reason))
}

// finish is step 16.
func (r *run) finish(context.Context) (outcome, error) {
	return then(stepStop, "going back to waiting")
}

// recordFailure stores the back-off that follows from err.
func (r *run) recordFailure(err error) error {
	if r.installed {
		return nil
	}
	patience := unsentPatience
	if o := r.attempt.Order; o != nil && o.Sent {
		patience = orderPatience
	}
	if r.outOfPatience(err, scaled(patience, r.live, 3)) {
		r.log.Warn("giving up on an order that keeps failing", "order", r.attempt.Order.URL)
		r.attempt.Order = nil
	}
	r.attempt.Failure = nextFailure(r.attempt.Failure, err, r.settings(r.ca), r.live, r.Now())
	r.attempt.Failure.Domains = r.req.domainsDigest()
	return r.save()
}

// outOfPatience reports whether err may be the order's fault, and the order is older than patience.
func (r *run) outOfPatience(err error, patience time.Duration) bool {
	_, local := errors.AsType[elsewhere](err)
	p, o := caProblem(err), r.attempt.Order
	return o != nil && r.step >= stepFindOrder && !local && (p == nil || p.RetryAfter == 0) && r.Now().Sub(o.Placed).Abs() > patience
}
