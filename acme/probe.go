package acme

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/acme/internal/readback"
	"github.com/certloop/certloop/state"
)

// HooksCheck is the name of the check that BeforeValidation and AfterValidation succeed.
const HooksCheck = "hooks"

const publishFix = "correct the certificate's challenge settings"

// prober is the part of a rehearsal that publishes probes, reads them back and removes them.
// A probe is a token like any other, and goes the same way.
type prober struct {
	cert      *certificate
	tokens    *tokenKeeper
	reader    readback.Reader
	accounts  []rehearsedAccount
	withHooks bool
}

func (p *prober) run(ctx context.Context) (checks []state.Check) {
	const expected = "before_validation and after_validation succeed"
	switch {
	case !p.cert.req.hasHooks():
		return p.probeWithoutHooks(ctx)
	case !p.withHooks:
		return append(p.probeWithoutHooks(ctx), state.Check{
			Name: HooksCheck, Result: state.NotChecked, Expected: expected,
			Found: "they were not run, since they may stop a server", Fix: "rehearse with them: certloop rehearse " + p.cert.req.Name,
		})
	}
	err := p.tokens.beginValidation(ctx)
	if err == nil {
		checks = p.probeAll(ctx)
	}
	p.tokens.endValidation(ctx)
	err = errors.Join(err, hookProblem(p.cert.progress.Progress))
	return append(checks, state.Judge(HooksCheck, expected, "they ran, and succeeded", "mend the command", err))
}

func (p *prober) probeWithoutHooks(ctx context.Context) []state.Check {
	if p.cert.req.needsServer() {
		release := p.tokens.downtime.holdOff(ctx)
		defer release()
	}
	return p.probeAll(ctx)
}

func (p *prober) probeAll(ctx context.Context) (checks []state.Check) {
	for n := range p.cert.req.Methods {
		method := &p.cert.req.Methods[n]
		probes := p.newProbes(method)
		var failure error
		for batch := range slices.Chunk(probes, min(method.room(), len(probes))) {
			var seen []state.Check
			seen, failure = p.probe(ctx, method, batch)
			checks = append(checks, seen...)
			if failure != nil {
				break
			}
		}
		check := state.Judge(method.checkName(), "a probe is published, and removed again", "a probe was published and removed", publishFix, failure)
		if hookMayMend(failure) {
			check = p.allowForSkippedHooks(check)
		}
		checks = append(checks, check)
	}
	return checks
}

// newProbes makes a probe for each name at which the CA would look. A domain and its wildcard share one.
func (p *prober) newProbes(method *Method) (probes []state.Token) {
	accountURL, thumbprint := "", randomToken()
	if len(p.accounts) > 0 && p.accounts[0].key != nil {
		accountURL = p.accounts[0].url
		// A web server that answers http-01 by itself knows the account's thumbprint.
		thumbprint, _ = ca.Thumbprint(p.accounts[0].key)
	}
	for _, domain := range method.Domains {
		domain = strings.TrimPrefix(domain, "*.")
		if slices.ContainsFunc(probes, func(t state.Token) bool { return t.Domain == domain }) {
			continue
		}
		kind, _ := p.cert.lastValidation(*method, domain)
		if kind == DNSAccount01 && accountURL == "" {
			kind = DNS01
		}
		probe := newToken(kind, domain, randomToken()+"."+thumbprint, accountURL)
		probe.Probe = true
		probes = append(probes, probe)
	}
	return probes
}

// randomToken has the form of a CA's token, and of a thumbprint.
func randomToken() string {
	random := make([]byte, sha256.Size)
	rand.Read(random)
	return base64.RawURLEncoding.EncodeToString(random)
}

// probe returns a check for each probe that was published, and why publishing or removing them failed.
func (p *prober) probe(ctx context.Context, method *Method, probes []state.Token) ([]state.Check, error) {
	var checks []state.Check
	failure := p.tokens.publish(ctx, probes)
	if failure == nil {
		results := map[state.Token]error{}
		var mu sync.Mutex
		p.reader.FindAll(ctx, probes, func(probe state.Token, err error) {
			mu.Lock()
			defer mu.Unlock()
			results[probe] = err
		})
		for _, probe := range probes {
			checks = append(checks, p.allowForSkippedHooks(p.judge(method, probe, results[probe])))
		}
	}
	timeout := deleteOneTimeout
	if ctx.Err() != nil {
		timeout = deleteAllTimeout
	}
	if err := p.tokens.delete(context.WithoutCancel(ctx), timeout, probes); err != nil && failure == nil {
		failure = fmt.Errorf("the probe could not be removed: %w", err)
	}
	return checks, failure
}

// judge makes a check of a look for a probe, and remembers that the domain can be seen from here.
func (p *prober) judge(method *Method, probe state.Token, err error) state.Check {
	sighting := p.cert.progress.Sighting(probe)
	check := state.Judge(probe.Type+" for "+probe.Domain, "the probe is found at "+p.reader.Place(probe), "the probe was found where a CA looks", method.Publisher.Advise(probe), err)
	switch why := whyNotChecked(err, sighting.View); {
	case err == nil:
		sighting.View = state.Visible
		p.cert.progress.SetSighting(probe, sighting)
	case why != "":
		check.Result = state.NotChecked
		check.Found += "; " + why
	case sighting.View == "":
		check.Fix += "\nif this device does not see what the CA sees (split DNS, no hairpin NAT), prove it once: certloop renew " + p.cert.req.Name
	}
	return check
}

// whyNotChecked says why a probe that was not found is no sign of a fault. It is empty if it is one.
func whyNotChecked(err error, view state.View) string {
	switch {
	case errors.Is(err, readback.ErrCannotLook):
		return "the CA may still find it"
	case view == state.Hidden:
		return "at the last validation the CA found a token that this device could not, so this device does not see what the CA sees"
	case errors.Is(err, readback.ErrNoAnswer) && view != state.Visible:
		return "the CA may get through where this device does not, as behind NAT without hairpinning"
	}
	return ""
}

// allowForSkippedHooks turns a failure that BeforeValidation might have prevented into "not checked", if the hook was not run.
func (p *prober) allowForSkippedHooks(check state.Check) state.Check {
	if check.Result == state.Failed && p.cert.req.BeforeValidation != nil && !p.withHooks {
		return withoutHooks(check, p.cert.req.Name)
	}
	return check
}

// hookMayMend reports whether a failure to publish is one that hooks are there to prevent: a port that is taken.
func hookMayMend(err error) bool { return errors.Is(err, syscall.EADDRINUSE) }

func withoutHooks(check state.Check, certificate string) state.Check {
	check.Result = state.NotChecked
	check.Found += "; before_validation was not run, and may be what makes it work"
	check.Fix = "rehearse with the hooks: certloop rehearse " + certificate
	return check
}

// checkName names the check of the method's publisher.
func (m *Method) checkName() string {
	return fmt.Sprintf("publishing %s for %s", m.Challenges[len(m.Challenges)-1], m.Domains[0])
}
