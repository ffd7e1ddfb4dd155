package acme

import (
	"crypto"
	"log/slog"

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

// outcome is what a step did, and which comes next.
type outcome struct {
	next  step
	did   string
	attrs []slog.Attr
}

// then is how a step succeeds: it names the next step, and says for the log what it did.
func then(next step, did string, attrs ...slog.Attr) (outcome, error) {
	return outcome{next, did, attrs}, nil
}

// session is a conversation with one CA.
type session struct {
	ca     *authority
	client *ca.Client // from step 0 on
	signer ca.Signer  // the account, from step 5 on
}

// currentOrder is the order that steps 5 to 14 work on.
type currentOrder struct {
	stored *state.Attempt // this CA's part of the progress
	remote *ca.Order      // as the CA last showed it
	key    crypto.Signer  // for the certificate; nil until there is one

	resumed  bool // it was placed before this run
	replaced bool // this run has given up another order already
}

// resumeAt says at which step an order goes on. A finalized one is of use only with its key on file.
func (o *currentOrder) resumeAt(remote *ca.Order) (next step, usable bool) {
	switch remote.Status {
	case ca.Pending:
		return stepFetchAuthorization, true
	case ca.Ready:
		return stepGenerateKey, true
	case ca.Processing:
		return stepPollOrder, o.key != nil
	case ca.Valid:
		return stepInstall, o.key != nil
	}
	return stepCreateOrder, false
}

// replace gives up the order, and goes on to a new one.
func (o *currentOrder) replace(why string, attrs ...slog.Attr) (outcome, error) {
	o.stored.Order, o.remote = nil, nil
	o.resumed, o.replaced = false, true
	return then(stepCreateOrder, why, attrs...)
}

// abandon gives up the order after the CA's final no, and ends the run.
func (o *currentOrder) abandon(err error) (outcome, error) {
	o.stored.Order = nil
	return outcome{}, refusal{err}
}
