package acme

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// Trial goes through all the steps with a CA such as a staging one, and throws the certificate away.
// The live certificate, its keys and its back-off are not touched.
//
// A CA that is not configured gets a new account, which has no authorizations that could stand in for a validation.
func (i *Issuer) Trial(ctx context.Context, req Request, c CA, withHooks bool) ([]state.Check, error) {
	if !withHooks {
		req.BeforeValidation, req.AfterValidation = nil, nil
	}
	actual, err := i.load(req)
	if err != nil {
		return nil, err
	}
	folder := filepath.Join(i.dir.Cache("trial"), req.Name)
	if err := os.RemoveAll(folder); err != nil {
		return nil, err
	}
	defer os.RemoveAll(folder)
	scratchDir, err := state.Open(folder)
	if err != nil {
		return nil, err
	}
	defer scratchDir.Close()
	scratch, err := New(Options{State: scratchDir, CAs: []CA{c}, Logger: i.log.With("trial", true), Transport: i.transport, Now: i.clock.device})
	if err != nil {
		return nil, err
	}
	defer scratch.Close()
	authority := cmp.Or(findAuthority(i.cas, c.Directory), scratch.cas[0])

	req.CAs, req.KeyPolicy, req.BeforeSwitch = []string{c.Directory}, NewKey, nil
	req.DANE = nil
	throwAway, err := scratch.load(req)
	if err != nil {
		return nil, err
	}
	throwAway.forced = true

	// The tokens and hooks are recorded with the real certificate, which cleans up after a crash.
	tokens := i.tokensOf(actual)
	unlock := i.sameNames.lock(ctx, actual.req, rehearsalTimeout)
	defer unlock()
	run := newRun(throwAway, authority, tokens)
	failure := run.do(ctx)
	tokens.deleteLeftovers(ctx)
	if failure == nil {
		failure = errors.Join(unmetSettings(throwAway.req, throwAway.live), hookProblem(actual.progress.Progress))
	}
	checks := trialChecks(authority, throwAway.live, run.validation.reused, failure)
	if actual.records != nil && actual.loadLive() == nil {
		checks = append(checks, actual.rehearseDANE(ctx, false)...)
	}
	return checks, context.Cause(ctx)
}

func trialChecks(a *authority, issued *state.Generation, reused int, failure error) []state.Check {
	var found string
	if issued != nil {
		found = fmt.Sprintf("serial %s from %s, thrown away", pki.Serial(issued.Leaf()), pki.Subject(issued.Chain[1]))
	}
	checks := []state.Check{state.Judge("order at "+a.host(), "the CA issues a certificate", found, "mend what the CA says, and rehearse again", failure)}
	if failure == nil && reused > 0 {
		checks = append(checks, state.Check{
			Name: "validation at " + a.host(), Result: state.NotChecked, Expected: "the CA finds the tokens",
			Found: fmt.Sprintf("the CA remembered earlier proofs for %d of the names, and did not look", reused),
		})
	}
	return checks
}
