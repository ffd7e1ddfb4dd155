package acme

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/acme/internal/readback"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// checkCAA says for each domain whether its CAA records let each of the CAs issue (RFC 8659).
func checkCAA(ctx context.Context, resolver dnsclient.Resolver, req Request, accounts []rehearsedAccount) (checks []state.Check) {
	if len(accounts) == 0 {
		return nil
	}
	lookups := caaLookups{resolver: resolver, known: map[string]caaSet{}}
	for _, method := range req.Methods {
		for _, domain := range method.Domains {
			if dnsname.IsAddress(domain) {
				continue
			}
			base, wildcard := strings.CutPrefix(domain, "*.")
			set := lookups.closest(ctx, base)
			for _, account := range accounts {
				check := set.check(wildcard, account, method.Challenges)
				check.Name = "CAA for " + domain
				if len(accounts) > 1 {
					check.Name += " at " + account.host
				}
				checks = append(checks, check)
			}
		}
	}
	return checks
}

// caaSet is the CAA records at one name, or why they could not be had.
type caaSet struct {
	name    string
	records []*dns.CAA
	err     error
}

// caaLookups asks for each name once.
type caaLookups struct {
	resolver   dnsclient.Resolver
	known      map[string]caaSet
	noResolver error // after this, no more is asked: each try would wait for its timeout
}

// closest returns the first set that is not empty on the way from name to the root, as a CA looks for it.
func (l *caaLookups) closest(ctx context.Context, name string) caaSet {
	for more := true; more; _, name, more = strings.Cut(name, ".") {
		if set := l.at(ctx, name); set.err != nil || len(set.records) > 0 {
			return set
		}
	}
	return caaSet{}
}

func (l *caaLookups) at(ctx context.Context, name string) caaSet {
	if set, known := l.known[name]; known {
		return set
	}
	set := caaSet{name: name, err: l.noResolver}
	if set.err != nil {
		return set
	}
	reply, err := l.resolver.Ask(ctx, name, dns.TypeCAA)
	set.err = err
	if readback.CannotAsk(err) {
		l.noResolver = err
	}
	if err == nil {
		for _, rr := range reply.Answer {
			if record, ok := rr.(*dns.CAA); ok {
				set.records = append(set.records, record)
			}
		}
	}
	l.known[name] = set
	return set
}

func (s caaSet) check(wildcard bool, account rehearsedAccount, challenges []string) state.Check {
	identities := cmp.Or(text.Line(strings.Join(account.directory.CAA, " or ")), "the CA")
	check := state.Check{Expected: "no CAA records, or ones that name " + identities + " and allow " + strings.Join(challenges, " or ")}
	switch {
	case readback.CannotAsk(s.err):
		check.Result, check.Found = state.NotChecked, s.err.Error()
		return check
	case errors.Is(s.err, dnsclient.ErrDNSSEC):
		return state.Judge("", check.Expected, "", "mend the zone's DNSSEC: a CA refuses to issue while it is broken", s.err)
	case s.err != nil:
		return state.Judge("", check.Expected, "", "make the zone's name servers answer: a CA refuses to issue when this look-up fails", s.err)
	}
	check.Result, check.Found = judgeCAA(s.records, wildcard, account.directory.CAA, account.url, challenges)
	if len(s.records) > 0 {
		check.Found += " at " + s.name
	}
	if check.Result == state.Failed {
		check.Fix = dnsname.AdviseCAA(s.name, account.directory.CAA)
	}
	return check
}

// judgeCAA applies one set of records to a CA that goes by these identities.
func judgeCAA(records []*dns.CAA, wildcard bool, identities []string, accountURL string, challenges []string) (state.Result, string) {
	const critical = 0x80
	knownTags := []string{"issue", "issuewild", "iodef", "issuemail", "issuevmc", "contactemail", "contactphone"}
	values := map[string][]string{}
	for _, r := range records {
		tag := strings.ToLower(r.Tag)
		if r.Flag&critical != 0 && !slices.Contains(knownTags, tag) {
			return state.Failed, fmt.Sprintf("the unknown critical tag %q", r.Tag)
		}
		values[tag] = append(values[tag], r.Value)
	}
	tag := "issue"
	if wildcard && values["issuewild"] != nil {
		tag = "issuewild"
	}
	if values[tag] == nil {
		return state.Passed, "no restriction"
	}

	found, result := fmt.Sprintf("%s %q", tag, values[tag]), state.Failed
	for _, value := range values[tag] {
		issuer, allowed := readIssueValue(value, accountURL, challenges)
		switch {
		case !allowed || issuer == "":
		case slices.ContainsFunc(identities, func(id string) bool { return strings.EqualFold(id, issuer) }):
			return state.Passed, found
		case len(identities) == 0:
			result = state.NotChecked
		}
	}
	if result == state.NotChecked {
		found = "the CA does not say which name it goes by; " + found
	}
	return result, found
}

// readIssueValue returns the CA that a record names, and whether its parameters (RFC 8657) allow this account and a challenge.
func readIssueValue(value, accountURL string, challenges []string) (issuer string, allowed bool) {
	parts := strings.Split(strings.Join(strings.Fields(value), ""), ";")
	allowed = true
	for _, parameter := range parts[1:] {
		key, setting, _ := strings.Cut(parameter, "=")
		switch strings.ToLower(key) {
		case "accounturi":
			allowed = allowed && setting == accountURL
		case "validationmethods":
			allowed = allowed && len(missingFrom(strings.Split(setting, ","), challenges)) < len(challenges)
		}
	}
	return parts[0], allowed
}
