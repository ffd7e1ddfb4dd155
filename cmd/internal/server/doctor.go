package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/web"
)

const doctorTimeout = 3 * time.Minute

// Doctor checks a running service from outside.
type Doctor struct {
	Resolver dnsclient.Resolver
	URL      string // of the API; empty means the configured listen address
}

type examination struct {
	Doctor
	Options
	report  *checkup.Report
	servers []dnsclient.Server // those that answer, one for each address
	stalled bool               // the database ends no commit, so a probe would only hang
}

// Examine runs every check that the configuration allows.
func (d Doctor) Examine(ctx context.Context, o Options) *checkup.Report {
	ctx, cancel := context.WithTimeout(ctx, doctorTimeout)
	defer cancel()
	e := &examination{Doctor: d, Options: o, report: checkup.New()}
	if o.DNS != nil {
		for _, address := range o.DNS.Listen {
			e.checkServer(ctx, "this name server", web.Dialable(address.String()))
		}
	}
	if o.Zone != "" {
		for _, server := range e.checkDelegation(ctx) {
			for _, address := range server.Addresses {
				e.checkServer(ctx, server.Name, address)
			}
		}
	}
	if o.API != nil || o.Kvpsend != nil {
		e.checkDatabase(ctx)
	}
	if o.API != nil && !e.stalled {
		e.probe(ctx)
	}
	if o.Authority != nil {
		e.checkAuthority(ctx)
	}
	return e.report
}

// checkDelegation returns the name servers that the zone above names.
func (e *examination) checkDelegation(ctx context.Context) (servers []dnsclient.Server) {
	f := checkup.Finding{Check: "delegation", Expected: "NS records for " + e.Zone + " in the zone above", Fix: "create them there"}
	var want []string
	if e.DNS != nil {
		want = slices.Sorted(slices.Values(e.DNS.Zone.Nameservers))
		f.Expected += ": " + checkup.List(want)
		f.Fix = "have exactly these records in the zone above:\n" + strings.Join(e.DNS.Zone.Delegation(), "\n")
	}
	referral, err := e.referral(ctx)
	if errors.Is(err, dnsclient.ErrCannotAsk) {
		f.Fix = "the records may be right: let this machine reach DNS, or name another resolver with --resolver"
	}
	if err != nil {
		e.report.Add(f, err)
		return nil
	}
	names := dnsclient.Values(slices.Concat(referral.Answer, referral.Ns), dns.TypeNS)
	names = slices.Compact(names)
	f.Found, f.OK = checkup.List(names), len(names) > 0 && (want == nil || slices.Equal(names, want))
	e.report.Add(f, nil)
	for _, name := range names {
		// Glue comes first: it is what resolvers start from, and it is there when the name server is down.
		server := dnsclient.Server{Name: name}
		glue := slices.DeleteFunc(slices.Clone(referral.Extra), func(rr dns.RR) bool { return dnsclient.Name(rr.Header().Name) != name })
		for _, ip := range append(dnsclient.Values(glue, dns.TypeA), dnsclient.Values(glue, dns.TypeAAAA)...) {
			server.Addresses = append(server.Addresses, net.JoinHostPort(ip, e.Resolver.Port))
		}
		if err = nil; len(server.Addresses) == 0 {
			server, err = e.Resolver.Server(ctx, name)
		}
		e.report.Add(checkup.Finding{
			Check: "address of " + name, OK: true, Expected: "an A or AAAA record", Found: checkup.List(server.Addresses),
			Fix: "create one; for a name inside " + e.Zone + ", both as glue in the zone above and in dns.records",
		}, err)
		servers = append(servers, server)
	}
	return servers
}

// referral asks the zone above, whose word a resolver would replace with the zone's own.
func (e *examination) referral(ctx context.Context) (*dns.Msg, error) {
	// Existing DNS that takes updates may hold the names in a larger zone.
	zone := e.Zone
	if e.Kvpsend != nil && len(e.Kvpsend.Mirrors) > 0 && e.DNS == nil {
		zone = e.Kvpsend.Mirrors[0].Zone
	}
	_, above, _ := strings.Cut(zone, ".")
	parents, err := e.Resolver.Authorities(ctx, above)
	for _, parent := range parents {
		for _, address := range parent.Addresses {
			var reply *dns.Msg
			if reply, err = dnsclient.Ask(ctx, address, zone, dns.TypeNS, false); err == nil {
				reply.Ns = slices.DeleteFunc(reply.Ns, func(rr dns.RR) bool { return dnsclient.Name(rr.Header().Name) != zone })
				return reply, nil
			}
		}
	}
	return nil, err
}

func (e *examination) checkServer(ctx context.Context, name, address string) {
	if slices.ContainsFunc(e.servers, func(s dnsclient.Server) bool { return s.Addresses[0] == address }) {
		return
	}
	working := true
	for _, network := range []string{"udp", "tcp"} {
		f := checkup.Finding{
			Check: fmt.Sprintf("%s (%s) over %s", name, address, strings.ToUpper(network)), OK: true,
			Expected: "an authoritative answer for " + e.Zone, Found: "authoritative",
			Fix: "start certloop-server run there, with this zone, and open the port in the firewall for UDP and TCP",
		}
		reply, err := dnsclient.Exchange(ctx, &dns.Client{Net: network}, address, dnsclient.Question("_acme-challenge.doctor."+e.Zone, dns.TypeTXT, false))
		switch {
		case err != nil:
		case reply.Rcode == dns.RcodeServerFailure:
			err, f.Fix = errors.New("SERVFAIL: it has no lease"), "start a sender, and see its log: check kvpsend.receivers there, and dns.senders and the firewall here"
		case !reply.Authoritative:
			err = errors.New(dns.RcodeToString[reply.Rcode] + ", not authoritative")
		}
		working = e.report.Add(f, err) && working
	}
	if working {
		e.servers = append(e.servers, dnsclient.Server{Name: name, Addresses: []string{address}})
	}
}
