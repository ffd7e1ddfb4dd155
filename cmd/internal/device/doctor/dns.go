package doctor

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/dnschallenge/publish"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/text"
)

// Delegation is a challenge's name, and where its CNAME must lead.
type Delegation struct{ Name, Target string }

// Delegations returns the CNAMEs that the domains' owners must create. accounts are URLs, for dns-account-01.
func Delegations(certificates []agent.Certificate, installation string, accounts ...string) (all []Delegation) {
	for _, c := range certificates {
		labels := []string{"_acme-challenge."}
		if slices.Contains(c.Challenges, acme.DNSAccount01) {
			for _, url := range accounts {
				labels = append(labels, dnsname.AccountLabel(url)+"._acme-challenge.")
			}
		}
		for _, domain := range c.Domains {
			domain = strings.TrimPrefix(strings.Replace(domain, agent.InstallationName, installation, 1), "*.")
			for _, label := range labels {
				d := Delegation{Name: label + domain}
				if own, ok := c.Publisher.(*publish.DNS); ok {
					d.Target = own.Target(d.Name)
				} else if c.Publisher == nil && !dnsname.Within(domain, installation) {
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
	seen := map[string]bool{}
	for _, c := range e.Agent.Certificates {
		if c.NeedsService() && e.installation.Name == "" {
			continue
		}
		challenges := c.Challenges
		if challenges == nil {
			challenges = []string{acme.DNS01}
		}
		for _, domain := range c.Domains {
			if key := fmt.Sprint(domain, challenges); !seen[key] {
				seen[key] = true
				e.checkCAA(ctx, strings.Replace(domain, agent.InstallationName, e.installation.Name, 1), challenges)
			}
		}
	}
}

func (e *examination) checkCNAME(ctx context.Context, d Delegation) {
	f := checkup.Finding{Check: "CNAME at " + d.Name, Expected: "it leads to " + d.Target, Found: "no CNAME", Fix: dnsname.AdviseCNAME(d.Name, d.Target)}
	first, err := e.Resolver.Alias(ctx, d.Name)
	if first == "" {
		e.Add(f, err)
		return
	}
	end := first
	if end != d.Target {
		end, err = e.Resolver.Follow(ctx, first)
	}
	f.Found, f.OK = "it leads to "+text.Line(end), end == d.Target
	// A wildcard stops answering for this name as soon as its parent gets a record, and gives away all the others.
	_, parent, _ := strings.Cut(d.Name, ".")
	if stranger, _ := e.Resolver.Alias(ctx, "_"+strings.ToLower(rand.Text())+"."+parent); stranger == first {
		f.Found, f.OK = "a wildcard CNAME to "+text.Line(first)+", which is no delegation", false
	}
	e.Add(f, err)
}

// checkCAA looks for the closest records up the tree, as the CA will (RFC 8659).
func (e *examination) checkCAA(ctx context.Context, domain string, challenges []string) {
	base, wildcard := strings.CutPrefix(domain, "*.")
	var records []*dns.CAA
	var err error
	at := base
	for name, more := base, true; more && err == nil && len(records) == 0; _, name, more = strings.Cut(name, ".") {
		var reply *dns.Msg
		if reply, err = e.Resolver.Ask(ctx, name, dns.TypeCAA); err != nil {
			break
		}
		for _, rr := range reply.Answer {
			if caa, ok := rr.(*dns.CAA); ok {
				records, at = append(records, caa), name
			}
		}
	}
	for _, ca := range e.cas {
		f := checkup.Finding{Check: "CAA for " + domain, Expected: "no CAA records, or ones that name " + cmp.Or(text.Line(strings.Join(ca.CAA, " or ")), "the CA") + " and allow " + strings.Join(challenges, " or "), Fix: dnsname.AdviseCAA(at, ca.CAA)}
		if f.Found, f.OK = judgeCAA(records, wildcard, ca, challenges); err != nil {
			f.Fix = "make the zone's name servers answer: a CA refuses to issue when this look-up fails"
		} else if len(records) > 0 {
			f.Found += " at " + at
		}
		e.Add(f, err)
	}
}

func judgeCAA(records []*dns.CAA, wildcard bool, ca acme.About, challenges []string) (found string, ok bool) {
	values := map[string][]string{}
	for _, r := range records {
		tag := strings.ToLower(r.Tag)
		if r.Flag&0x80 != 0 && !slices.Contains([]string{"issue", "issuewild", "iodef", "issuemail", "issuevmc"}, tag) {
			return fmt.Sprintf("the unknown critical tag %q", r.Tag), false
		}
		values[tag] = append(values[tag], r.Value)
	}
	tag := "issue"
	if wildcard && values["issuewild"] != nil {
		tag = "issuewild"
	}
	if values[tag] == nil {
		return "no restriction", true
	}
	for _, value := range values[tag] {
		name, parameters, _ := strings.Cut(strings.ReplaceAll(value, " ", ""), ";")
		named := slices.ContainsFunc(ca.CAA, func(id string) bool { return strings.EqualFold(id, name) })
		otherAccount := strings.Contains(parameters, "accounturi=") && !slices.Contains(strings.Split(parameters, ";"), "accounturi="+ca.Account)
		_, methods, limited := strings.Cut(parameters, "validationmethods=") // RFC 8657
		methods, _, _ = strings.Cut(methods, ";")
		otherMethod := limited && !slices.ContainsFunc(strings.Split(methods, ","), func(m string) bool { return slices.Contains(challenges, m) })
		// A CA that does not say its name cannot be told from another.
		ok = ok || !otherAccount && !otherMethod && (named || len(ca.CAA) == 0 && name != "")
	}
	return fmt.Sprintf("%s %q", tag, values[tag]), ok
}
