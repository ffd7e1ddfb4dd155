package doctor

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/dnschallenge/publish"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// Delegation is a challenge's name, and where its CNAME must lead.
type Delegation struct{ Name, Target string }

// Delegations returns the CNAMEs that the domains' owners must create. accounts are URLs, for dns-account-01.
func Delegations(certificates []agent.Certificate, installation string, accounts ...string) (all []Delegation) {
	var methods []acme.Method
	for _, c := range certificates {
		methods = append(methods, c.AllMethods()...)
	}
	for _, m := range methods {
		labels := []string{"_acme-challenge."}
		if slices.Contains(m.Challenges, acme.DNSAccount01) {
			for _, url := range accounts {
				labels = append(labels, dnsname.AccountLabel(url)+"._acme-challenge.")
			}
		}
		for _, domain := range m.Domains {
			domain = strings.TrimPrefix(strings.Replace(domain, agent.InstallationName, installation, 1), "*.")
			for _, label := range labels {
				d := Delegation{Name: label + domain}
				if own, ok := m.Publisher.(*publish.DNS); ok {
					d.Target = own.Target(d.Name)
				} else if m.Publisher == nil && !dnsname.Within(domain, installation) {
					d.Target = installation
				}
				if d.Target != "" && d.Target != d.Name && !slices.Contains(all, d) {
					all = append(all, d)
				}
			}
		}
	}
	return all
}

func (e *examination) checkDomains(ctx context.Context) {
	var accounts []string
	for _, ca := range e.cas {
		if ca.Account != "" {
			accounts = append(accounts, ca.Account)
		}
	}
	for _, d := range Delegations(e.Agent.Certificates, e.installation.Name, accounts...) {
		e.checkCNAME(ctx, d)
	}
}

func (e *examination) checkCNAME(ctx context.Context, d Delegation) {
	f := checkup.Finding{Check: "CNAME at " + d.Name, Expected: "it leads to " + d.Target, Found: "no CNAME", Fix: dnsname.AdviseCNAME(d.Name, d.Target)}
	first, err := e.Resolver.Alias(ctx, d.Name)
	if first == "" {
		e.addLookup(f, err)
		return
	}
	end := first
	if end != d.Target {
		end, err = e.Resolver.Follow(ctx, first)
	}
	f.Found, f.OK = "it leads to "+text.Line(end), end == d.Target
	// A wildcard stops answering for this name as soon as its parent gets a record, and gives away all the others.
	if wildcard, _ := e.Resolver.FromWildcard(ctx, d.Name, first); wildcard {
		f.Found, f.OK = "a wildcard CNAME to "+text.Line(first)+", which is no delegation", false
	}
	e.addLookup(f, err)
}

// addLookup adds a finding from the DNS, which is not checked if this device could not ask.
func (e *examination) addLookup(f checkup.Finding, err error) {
	if errors.Is(err, dnsclient.ErrCannotAsk) {
		e.AddCheck("", state.Check{Name: f.Check, Result: state.NotChecked, Expected: f.Expected, Found: err.Error()})
		return
	}
	e.Add(f, err)
}
