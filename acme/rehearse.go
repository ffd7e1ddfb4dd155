package acme

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/publicsuffix"

	"github.com/certloop/certloop/acme/internal/readback"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	rehearsalTimeout = 20 * time.Minute
	// A real validation that is no older than this can stand in for a probe.
	maxValidationAge = 30 * time.Minute
)

// ProbeOptions say how this device looks for its own tokens, as a CA would.
type ProbeOptions struct {
	Resolver string // a recursive DNS server's address and port; empty means the system's

	// The ports at which the CAs validate. Empty means 53, 80 and 443, the only ones that public CAs use.
	DNSPort, HTTPPort, TLSPort string

	// AtIssuance has it also look for the tokens of real orders. Rehearsals then know which domains
	// cannot be seen from this device, and do not take that for a fault.
	AtIssuance bool
}

// Rehearsal says how far Rehearse goes. The zero value publishes probes, but runs no hooks.
type Rehearsal struct {
	// Hooks has it run BeforeValidation and AfterValidation around the probes.
	Hooks bool
	// LookOnly has it publish nothing and write nothing, so the state directory may be read-only.
	LookOnly bool
	// AfterIssuance lets what the CA has just validated stand in for the probes and the checks at the CA.
	AfterIssuance bool
}

// Rehearse does what a renewal would, short of ordering, and returns a check for each thing that an order needs.
// It fails only if the request is not valid, or ctx ends.
func (i *Issuer) Rehearse(ctx context.Context, req Request, how Rehearsal) ([]state.Check, error) {
	if _, err := req.normalized(); err != nil {
		return nil, err
	}
	cert, err := i.load(req)
	if err == nil {
		err = cert.loadLive()
	}
	if err == nil {
		_, err = cert.usableNextKey()
	}
	if err != nil {
		return []state.Check{state.Judge("stored files", "files that certloop can read", "", "run as the user that certloop runs as", err)}, nil
	}
	checks := cert.rehearseDANE(ctx, !how.LookOnly)
	if how.AfterIssuance && cert.provenByIssuance() {
		return append(checks, state.Check{Name: "validation", Result: state.Passed, Expected: "the CA finds the tokens", Found: "the CA has just found the tokens of a real order"}), nil
	}

	limited, cancel := wait.Within(ctx, rehearsalTimeout)
	defer cancel()
	reader := i.reader(cert)
	var accounts []rehearsedAccount
	for _, a := range cert.cas {
		caChecks, account := rehearseCA(limited, a, cert.req)
		checks = append(checks, caChecks...)
		if account.reached {
			accounts = append(accounts, account)
		}
	}
	checks = append(checks, checkCAA(limited, reader.Resolver, cert.req, accounts)...)
	if how.LookOnly {
		checks = append(checks, checkPublishers(limited, cert.req)...)
	} else {
		// A provider with room for few tokens would lose one certificate's to the other's.
		unlock := i.sameNames.lock(limited, cert.req, rehearsalTimeout)
		defer unlock()
		p := &prober{cert: cert, tokens: i.tokensOf(cert), reader: reader, accounts: accounts, withHooks: how.Hooks}
		checks = append(checks, p.run(limited)...)
	}
	return checks, context.Cause(ctx)
}

func (i *Issuer) reader(cert *certificate) readback.Reader {
	return readback.Reader{
		Resolver: dnsclient.Resolver{Address: i.probes.Resolver, Port: i.probes.DNSPort},
		HTTPPort: i.probes.HTTPPort,
		TLSPort:  i.probes.TLSPort,
		PublicCA: cert.cas[0].isPublic(),
	}
}

// isPublic guesses whether the CA validates from the Internet, and so cannot reach private addresses.
func (a *authority) isPublic() bool {
	u, err := url.Parse(a.Directory)
	if err != nil || a.Roots != nil || u.Port() != "" || dnsname.IsAddress(u.Hostname()) {
		return false
	}
	_, underPublicSuffix := publicsuffix.PublicSuffix(u.Hostname())
	return underPublicSuffix
}

// provenByIssuance reports whether the one CA that this certificate has, has just validated all its domains,
// and the device has found none of them hidden.
func (c *certificate) provenByIssuance() bool {
	if len(c.cas) > 1 || c.mismatch() != "" {
		return false
	}
	for _, method := range c.req.Methods {
		for _, domain := range method.Domains {
			_, sighting := c.lastValidation(method, strings.TrimPrefix(domain, "*."))
			fresh := !sighting.Validated.Before(c.live.Origin.Ordered) && c.now().Sub(sighting.Validated).Abs() < maxValidationAge
			if !fresh || sighting.View == state.Hidden {
				return false
			}
		}
	}
	return true
}

// lastValidation returns the type of challenge by which a CA last validated domain, or else the method's best.
func (c *certificate) lastValidation(method Method, domain string) (kind string, latest state.Sighting) {
	for _, candidate := range method.Challenges {
		sighting := c.progress.Sighting(state.Token{Type: candidate, Domain: domain})
		if kind == "" || sighting.Validated.After(latest.Validated) {
			kind, latest = candidate, sighting
		}
	}
	return kind, latest
}

// checkPublishers asks each publisher what it can tell without publishing.
func checkPublishers(ctx context.Context, req Request) (checks []state.Check) {
	for _, method := range req.Methods {
		err := ErrNotChecked
		if publisher, ok := method.Publisher.(CheckedPublisher); ok {
			err = publisher.Check(ctx)
		}
		check := state.Judge(method.checkName(), "it is ready to publish tokens", "ready, but no probe was tried", publishFix, err)
		if errors.Is(err, ErrNotChecked) {
			check.Result, check.Fix = state.NotChecked, "certloop rehearse "+req.Name
		} else if req.BeforeValidation != nil && hookMayMend(err) {
			check = withoutHooks(check, req.Name)
		}
		checks = append(checks, check)
	}
	return checks
}
