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
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state"
)

const (
	maxRevalidations = 2
	failingPatience  = 2 * time.Minute

	maxReported = 5 // failed domains in one error
)

// proof is an authorization, and the challenge that has been chosen for it.
type proof struct {
	*ca.Authorization
	token state.Token
}

func (p *proof) challenge() *ca.Challenge {
	return cmp.Or(p.Challenges[p.token.Type], &ca.Challenge{Answered: true})
}

// choose takes the challenge that is under way, if one is, and else the best that the CA offers.
func (r *run) choose(a *ca.Authorization) *proof {
	p := &proof{a, state.Token{Domain: a.Domain}}
	for _, kind := range r.req.Challenges {
		if ch := a.Challenges[kind]; ch != nil && (p.token.Type == "" || ch.Answered) {
			sum := sha256.Sum256([]byte(ch.KeyAuthorization))
			p.token.Type, p.token.KeyAuthorization, p.token.Value = kind, ch.KeyAuthorization, base64.RawURLEncoding.EncodeToString(sum[:])
		}
	}
	switch p.token.Type {
	case DNS01:
		p.token.Name = "_acme-challenge." + a.Domain
	case DNSAccount01:
		p.token.Name = dnsname.AccountLabel(r.signer.URL) + "._acme-challenge." + a.Domain
	}
	return p
}

// fetchAuthorizations is step 7.
func (r *run) fetchAuthorizations(ctx context.Context) (outcome, error) {
	r.pending = make([]*proof, len(r.order.Authorizations))
	g, gctx := errgroup.WithContext(ctx)
	for n, url := range r.order.Authorizations {
		g.Go(func() error {
			a, err := r.client.Authorization(gctx, r.signer, url)
			if err == nil {
				r.pending[n] = r.choose(a)
			}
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
	r.pending = slices.DeleteFunc(r.pending, func(p *proof) bool { return p.Status == ca.Valid })
	valid, next := len(r.order.Authorizations)-len(r.pending), stepGenerateKey
	r.takeTurn()
	for _, p := range r.pending {
		switch {
		case !slices.Contains(r.req.Domains, p.Domain) && !slices.Contains(r.req.Domains, "*."+p.Domain):
			return r.abandon(fmt.Errorf("the CA wants proof for %s, which was not asked for", p.Domain))
		case p.token.Type == "":
			return r.abandon(fmt.Errorf("the CA offers no %s challenge for %s", strings.Join(r.req.Challenges, " or "), p.Domain))
		case !p.challenge().Answered || p.token.Name == "": // a listener does not outlive the process
			next = stepPublishTokens
		case next == stepGenerateKey:
			next = stepPollAuthorizations
		}
	}
	return then(next, "fetched the authorizations",
		slog.Int("valid", valid), slog.Int("pending", len(r.order.Authorizations)-valid))
}

// takeTurn leaves for later the authorizations that the publisher has no room for. Those under way go first.
func (r *run) takeTurn() {
	p, cramped := r.req.Publisher.(CrampedPublisher)
	if r.morePending = cramped && p.Room() > 0 && len(r.pending) > p.Room(); !r.morePending {
		return
	}
	answered := slices.DeleteFunc(slices.Clone(r.pending), func(p *proof) bool { return !p.challenge().Answered })
	if len(answered) > 0 {
		r.pending = answered
	}
	r.pending = r.pending[:min(len(r.pending), p.Room())]
}

// checkAuthorizations gives the CA's reason for each authorization that has failed for good.
func (r *run) checkAuthorizations() error {
	var failures []string
	for _, p := range r.pending {
		if p.Status == ca.Valid || p.Status == ca.Pending {
			continue
		}
		failure := fmt.Sprintf("the authorization for %s is %s: %s", p.Domain, p.Status, cmp.Or(p.Problem, "the CA gives no reason"))
		var hint string
		if strings.HasPrefix(p.Problem, "caa") {
			hint = dnsname.AdviseCAA(p.Domain, r.client.Directory.CAA)
		} else if p.Problem != "" && p.token.Type != "" {
			hint = r.req.Publisher.Advise(p.token)
		}
		failures = append(failures, strings.TrimSpace(failure+"\n  "+hint))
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
	for _, p := range r.pending {
		if tokens = append(tokens, p.token); !slices.Contains(r.progress.Tokens, p.token) {
			r.progress.Tokens = append(r.progress.Tokens, p.token)
		}
	}
	// Tokens that can never be deleted must not pile up.
	r.progress.Tokens = r.progress.Tokens[max(0, len(r.progress.Tokens)-5*MaxDomains):]
	err := r.save()
	if err == nil {
		err = r.req.Publisher.Publish(ctx, tokens)
	}
	if err != nil {
		return outcome{}, elsewhere{err}
	}
	return then(stepAnswerChallenges, "published the tokens", slog.Int("tokens", len(tokens)))
}

// answerChallenges is step 9.
func (r *run) answerChallenges(ctx context.Context) (outcome, error) {
	if err := r.eachPending(ctx, r.answer); err != nil {
		return outcome{}, err
	}
	return then(stepPollAuthorizations, "answered the challenges")
}

func (r *run) answer(ctx context.Context, p *proof) (err error) {
	if p.challenge().Answered {
		return nil
	}
	if p.RetryAfter, err = r.client.Answer(ctx, r.signer, p.challenge()); refusedByCA(err) {
		// Another order that shares the authorization may have answered first.
		if now, _ := r.client.Authorization(ctx, r.signer, p.URL); now != nil && (now.Status != ca.Pending || r.choose(now).challenge().Answered) {
			return nil
		}
	}
	return err
}

// pollAuthorizations is step 10. It waits for all of them even after one has failed:
// deleting tokens under running validations would fail those too, and the CA counts each.
func (r *run) pollAuthorizations(ctx context.Context) (outcome, error) {
	err := r.eachPending(ctx, r.poll)
	if failed := r.checkAuthorizations(); failed != nil {
		return r.abandon(failed)
	}
	if err != nil {
		return outcome{}, err
	}
	if r.morePending {
		return then(stepFetchAuthorization, "this turn's authorizations are valid")
	}
	return then(stepGenerateKey, "the authorizations are valid")
}

// poll also deals with a CA that notes a failed validation but leaves it open (RFC 8555, section 8.2):
// if it waits to be asked again, it is, and if it tries again by itself, it gets a while.
func (r *run) poll(ctx context.Context, p *proof) error {
	var failing time.Time
	for looks, retries := (poller{delay: firstPoll}), 0; p.Status == ca.Pending; {
		if err := looks.wait(ctx, p.RetryAfter); err != nil {
			return err
		}
		if p.Problem != "" && !p.challenge().Answered {
			retries++
			if err := r.answer(ctx, p); err != nil {
				return err
			}
		}
		now, err := r.client.Authorization(ctx, r.signer, p.URL)
		if err != nil {
			return err
		}
		if p.Authorization = now; p.Status != ca.Pending || p.Problem == "" {
			continue
		}
		if failing.IsZero() {
			failing, looks.delay = time.Now(), max(looks.delay, time.Second)
			r.log.Warn("the CA's validation has failed so far", "domain", p.Domain, "error", p.Problem)
		}
		if retries == maxRevalidations || time.Since(failing) > failingPatience {
			p.Status = "still failing"
		}
	}
	return nil
}

func (r *run) eachPending(ctx context.Context, do func(context.Context, *proof) error) error {
	g, ctx := errgroup.WithContext(ctx)
	for _, p := range r.pending {
		g.Go(func() error { return do(ctx, p) })
	}
	return g.Wait()
}
