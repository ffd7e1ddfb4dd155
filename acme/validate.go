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
	// For a CA that notes a failed validation but leaves the authorization open.
	maxRevalidations = 2
	failingPatience  = 2 * time.Minute

	maxReported = 5 // failed domains in one error
)

// validationSteps are steps 7 to 10. They end with all the order's authorizations valid.
type validationSteps struct {
	session *session
	order   *currentOrder
	tokens  *tokenKeeper
	req     Request
	log     *slog.Logger

	pending []*proof // the authorizations of this round
	waiting int      // pending ones that their publisher has no room for in this round
	reused  int      // authorizations that were valid before this run did anything
}

// proof is an authorization, and the challenge that has been chosen for it.
type proof struct {
	*ca.Authorization
	method *Method     // nil if the name was not asked for
	token  state.Token // without a Type if the CA offers no challenge that the method can answer
}

// answered reports whether the CA has been told to validate. That holds too for a challenge that it no longer lists.
func (p *proof) answered() bool {
	challenge := p.Challenges[p.token.Type]
	return challenge == nil || challenge.Answered
}

// newToken is the answer to a challenge of this type.
func newToken(kind, domain, keyAuthorization, accountURL string) state.Token {
	sum := sha256.Sum256([]byte(keyAuthorization))
	t := state.Token{Type: kind, Domain: domain, KeyAuthorization: keyAuthorization, Value: base64.RawURLEncoding.EncodeToString(sum[:])}
	switch kind {
	case DNS01:
		t.Name = "_acme-challenge." + domain
	case DNSAccount01:
		t.Name = dnsname.AccountLabel(accountURL) + "._acme-challenge." + domain
	}
	return t
}

// choose takes the challenge that is under way, if one is, and else the best that the CA offers.
func (s *validationSteps) choose(a *ca.Authorization) *proof {
	p := &proof{Authorization: a, method: s.req.methodFor(a.Domain, a.Wildcard)}
	if p.method == nil {
		return p
	}
	for _, kind := range p.method.Challenges {
		if challenge := a.Challenges[kind]; challenge != nil && (p.token.Type == "" || challenge.Answered) {
			p.token = newToken(kind, a.Domain, challenge.KeyAuthorization, s.session.signer.URL)
		}
	}
	return p
}

// fetch is step 7.
func (s *validationSteps) fetch(ctx context.Context) (outcome, error) {
	all, err := s.fetchAll(ctx)
	if unknownToCA(err) && s.order.resumed {
		return s.order.replace("the CA no longer knows an authorization of the unfinished order")
	}
	if err != nil {
		return outcome{}, err
	}
	if err := s.explainFailures(all); err != nil {
		return s.order.abandon(err)
	}
	pending := slices.DeleteFunc(slices.Clone(all), func(p *proof) bool { return p.Status == ca.Valid })
	for _, p := range pending {
		if p.method == nil {
			return s.order.abandon(fmt.Errorf("the CA wants proof for %s, which was not asked for", p.Domain))
		}
		if p.token.Type == "" {
			return s.order.abandon(fmt.Errorf("the CA offers no %s challenge for %s", strings.Join(p.method.Challenges, " or "), p.Domain))
		}
	}
	if s.pending == nil {
		s.reused = len(all) - len(pending)
	}
	s.pending = thisRound(pending)
	s.waiting = len(pending) - len(s.pending)
	return then(s.stepAfterFetch(), "fetched the authorizations", slog.Int("valid", len(all)-len(pending)), slog.Int("pending", len(pending)))
}

func (s *validationSteps) fetchAll(ctx context.Context) ([]*proof, error) {
	all := make([]*proof, len(s.order.remote.Authorizations))
	group, ctx := errgroup.WithContext(ctx)
	for n, url := range s.order.remote.Authorizations {
		group.Go(func() error {
			a, err := s.session.client.Authorization(ctx, s.session.signer, url)
			if err == nil {
				all[n] = s.choose(a)
			}
			return err
		})
	}
	return all, group.Wait()
}

func (s *validationSteps) stepAfterFetch() step {
	if len(s.pending) == 0 {
		return stepGenerateKey
	}
	for _, p := range s.pending {
		// A DNS record outlives a restart. A listener does not.
		if !p.answered() || !s.tokens.stillPublished(p.token) {
			return stepPublishTokens
		}
	}
	return stepPollAuthorizations
}

// thisRound leaves for later the authorizations that their publisher has no room for. Those under way go first.
func thisRound(pending []*proof) (round []*proof) {
	byMethod := map[*Method][]*proof{}
	var methods []*Method
	for _, p := range pending {
		if byMethod[p.method] == nil {
			methods = append(methods, p.method)
		}
		byMethod[p.method] = append(byMethod[p.method], p)
	}
	for _, method := range methods {
		proofs := byMethod[method]
		if room := method.room(); len(proofs) > room {
			underWay := slices.DeleteFunc(slices.Clone(proofs), func(p *proof) bool { return !p.answered() })
			if len(underWay) > 0 {
				proofs = underWay
			}
			proofs = proofs[:min(len(proofs), room)]
		}
		round = append(round, proofs...)
	}
	return round
}

// explainFailures gives the CA's reason, and advice, for each authorization that has failed for good.
func (s *validationSteps) explainFailures(proofs []*proof) error {
	var failures []string
	for _, p := range proofs {
		if p.Status == ca.Valid || p.Status == ca.Pending {
			continue
		}
		failure := fmt.Sprintf("the authorization for %s is %s: %s", p.Domain, p.Status, cmp.Or(p.Problem, "the CA gives no reason"))
		failures = append(failures, strings.TrimSpace(failure+"\n  "+s.advise(p)))
	}
	if len(failures) == 0 {
		return nil
	}
	slices.Sort(failures)
	failures = slices.Compact(failures)
	if len(failures) > maxReported {
		failures = append(failures[:maxReported], fmt.Sprintf("and %d more", len(failures)-maxReported))
	}
	return errors.New(strings.Join(failures, "\n"))
}

func (s *validationSteps) advise(p *proof) string {
	switch {
	case strings.HasPrefix(p.Problem, "caa"):
		return dnsname.AdviseCAA(p.Domain, s.session.client.Directory.CAA)
	case p.Problem != "" && p.token.Type != "":
		return p.method.Publisher.Advise(p.token)
	}
	return ""
}

func (s *validationSteps) pendingTokens() []state.Token {
	tokens := make([]state.Token, len(s.pending))
	for n, p := range s.pending {
		tokens[n] = p.token
	}
	return tokens
}

// publish is step 8.
func (s *validationSteps) publish(ctx context.Context) (outcome, error) {
	tokens := s.pendingTokens()
	if err := s.tokens.beginValidation(ctx); err != nil {
		return outcome{}, localError{err}
	}
	if err := s.tokens.publish(ctx, tokens); err != nil {
		return outcome{}, localError{err}
	}
	return then(stepAnswerChallenges, "published the tokens", slog.Int("tokens", len(tokens)))
}

// answerAll is step 9.
func (s *validationSteps) answerAll(ctx context.Context) (outcome, error) {
	s.tokens.lookAlongside(ctx, s.pendingTokens())
	if err := s.eachPending(ctx, s.answer); err != nil {
		return outcome{}, err
	}
	return then(stepPollAuthorizations, "answered the challenges")
}

func (s *validationSteps) answer(ctx context.Context, p *proof) error {
	if p.answered() {
		return nil
	}
	retryAfter, err := s.session.client.Answer(ctx, s.session.signer, p.Challenges[p.token.Type])
	p.RetryAfter = retryAfter
	if !refusedByCA(err) {
		return err
	}
	// Another order that shares the authorization, or an earlier try of this request, may have answered first.
	current, _ := s.session.client.Authorization(ctx, s.session.signer, p.URL)
	if current != nil && (current.Status != ca.Pending || s.choose(current).answered()) {
		return nil
	}
	return err
}

// pollAll is step 10. It waits for all authorizations even after one has failed:
// deleting tokens under running validations would fail those too, and the CA counts each.
func (s *validationSteps) pollAll(ctx context.Context) (outcome, error) {
	err := s.eachPending(ctx, s.poll)
	s.reportMissed(ctx)
	if failed := s.explainFailures(s.pending); failed != nil {
		return s.order.abandon(failed)
	}
	if err != nil {
		return outcome{}, err
	}
	s.tokens.noteValidated(s.pendingTokens())
	if s.waiting > 0 {
		return then(stepFetchAuthorization, "this turn's authorizations are valid")
	}
	return then(stepGenerateKey, "the authorizations are valid")
}

// reportMissed tells the publishers of the tokens that the CA has looked for in vain.
func (s *validationSteps) reportMissed(ctx context.Context) {
	missed := map[*Method][]state.Token{}
	for _, p := range s.pending {
		if p.Status != ca.Valid && p.Problem != "" && !strings.HasPrefix(p.Problem, "caa") {
			missed[p.method] = append(missed[p.method], p.token)
		}
	}
	for method, tokens := range missed {
		if publisher, ok := method.Publisher.(LearningPublisher); ok {
			publisher.Missed(ctx, tokens)
		}
	}
}

// poll also deals with a CA that notes a failed validation but leaves it open (RFC 8555, section 8.2).
// If the CA waits to be asked again, it is asked. If it tries again by itself, it gets a while.
func (s *validationSteps) poll(ctx context.Context, p *proof) error {
	polls := newPoller(s.session.client)
	var failingSince time.Time
	revalidations := 0
	for p.Status == ca.Pending {
		if err := polls.wait(ctx, p.RetryAfter); err != nil {
			return err
		}
		if p.Problem != "" && !p.answered() {
			revalidations++
			if err := s.answer(ctx, p); err != nil {
				return err
			}
		}
		current, err := s.session.client.Authorization(ctx, s.session.signer, p.URL)
		if err != nil {
			return err
		}
		p.Authorization = current
		if p.Status != ca.Pending || p.Problem == "" {
			continue
		}
		if failingSince.IsZero() {
			failingSince = time.Now()
			polls.delay = max(polls.delay, time.Second)
			s.log.Warn("the CA's validation has failed so far", "domain", p.Domain, "error", p.Problem)
		}
		if revalidations == maxRevalidations || time.Since(failingSince) > failingPatience {
			p.Status = "still failing"
		}
	}
	return nil
}

func (s *validationSteps) eachPending(ctx context.Context, do func(context.Context, *proof) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, p := range s.pending {
		group.Go(func() error { return do(ctx, p) })
	}
	return group.Wait()
}
