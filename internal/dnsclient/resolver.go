package dnsclient

import (
	"cmp"
	"context"
	"fmt"
	"net"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/internal/text"
)

// Resolver finds its way through the DNS with the help of a recursive server.
type Resolver struct {
	Address string // empty means those of /etc/resolv.conf
	Port    string // of authoritative servers; empty means 53

	// Fallback are addresses of name servers to ask where a zone's own cannot be reached.
	// If it is set and those do not hold the name either, the recursive server is asked after all.
	Fallback []string
	// Primary is the address of a name server that may hold a zone which the zone above does not delegate.
	Primary string
}

func (r Resolver) addresses() ([]string, error) {
	if r.Address != "" {
		return []string{r.Address}, nil
	}
	system, err := dns.ClientConfigFromFile(resolvConf())
	if err != nil {
		return nil, failure(ErrCannotAsk, "find a resolver: %s", err)
	}
	if len(system.Servers) == 0 {
		return nil, failure(ErrCannotAsk, "/etc/resolv.conf names no resolver")
	}
	var addresses []string
	for _, server := range system.Servers {
		addresses = append(addresses, net.JoinHostPort(server, system.Port))
	}
	return addresses, nil
}

// AskResolver asks the recursive server itself, which caches the answer, and an absence too.
// It is for records that are known to exist, and for the AD bit. Use Ask for anything else.
func (r Resolver) AskResolver(ctx context.Context, name string, kind uint16) (*dns.Msg, error) {
	question := Question(name, kind, true)
	question.AuthenticatedData = true
	reply, err := r.recurse(ctx, question)
	return reply.Msg, err
}

// uncheckedQuestion asks for the signatures too, and for an answer even if they are broken.
func uncheckedQuestion(name string, kind uint16) *dns.Msg {
	question := Question(name, kind, true)
	question.CheckingDisabled = true
	question.IsEdns0().SetDo()
	return question
}

func (r Resolver) askUnchecked(ctx context.Context, name string, kind uint16) (serverReply, error) {
	return r.recurse(ctx, uncheckedQuestion(name, kind))
}

// recurse asks the recursive servers. If all fail, the error says why.
func (r Resolver) recurse(ctx context.Context, question *dns.Msg) (serverReply, error) {
	addresses, err := r.addresses()
	if err != nil {
		return serverReply{}, err
	}
	reply, ok := askInTurn(ctx, addresses, question)
	if !ok {
		return diagnose(ctx, question, reply)
	}
	return reply, nil
}

// askInTurn returns the first answer, or else the failure that says most.
func askInTurn(ctx context.Context, resolvers []string, question *dns.Msg) (serverReply, bool) {
	var failed serverReply
	for _, address := range resolvers {
		reply, err := send(ctx, address, question)
		if err == nil && answered(reply) {
			return serverReply{Msg: reply, server: address}, true
		}
		if failed.Msg == nil || failed.err != nil {
			failed = serverReply{reply, address, err}
		}
	}
	return failed, false
}

// diagnose finds out why a resolver failed. It returns a reply if the failure was a passing one.
func diagnose(ctx context.Context, question *dns.Msg, failed serverReply) (serverReply, error) {
	name, resolver := Name(question.Question[0].Name), failed.server
	asked := fmt.Sprintf("ask %s for %s of %s", resolver, dns.TypeToString[question.Question[0].Qtype], name)
	if failed.err != nil {
		// A resolver is silent for as long as it waits for dead name servers.
		if !resolves(ctx, resolver) {
			return serverReply{}, failure(ErrCannotAsk, "%s: the resolver does not answer: %s", asked, failed.err)
		}
		return serverReply{}, failure(ErrNameServers, "%s: the resolver works, but the name servers for %s do not answer it", asked, name)
	}
	if failed.Rcode != dns.RcodeServerFailure {
		return serverReply{}, failure(ErrCannotAsk, "%s: the resolver answers %s", asked, dns.RcodeToString[failed.Rcode])
	}
	unchecked := question.Copy()
	unchecked.CheckingDisabled = true
	if reply, err := send(ctx, resolver, unchecked); err == nil && answered(reply) {
		again, err := send(ctx, resolver, question)
		if err == nil && answered(again) {
			return serverReply{Msg: again, server: resolver}, nil
		}
		return serverReply{}, failure(ErrDNSSEC, "%s: SERVFAIL%s: DNSSEC is broken, for the name servers do answer when signatures are not checked; %s",
			asked, extendedError(failed.Msg), dnssecAdvice)
	}
	if !resolves(ctx, resolver) {
		return serverReply{}, failure(ErrCannotAsk, "%s: SERVFAIL%s: the resolver reaches no name server for %s, nor the root's", asked, extendedError(failed.Msg), name)
	}
	return serverReply{}, failure(ErrNameServers, "%s: SERVFAIL%s: the name servers for %s are dead or lame", asked, extendedError(failed.Msg), name)
}

// resolves reports whether a resolver works at all.
func resolves(ctx context.Context, resolver string) bool {
	reply, err := send(ctx, resolver, Question(".", dns.TypeNS, true))
	return err == nil && reply.Rcode != dns.RcodeServerFailure
}

// extendedError is the resolver's own reason (RFC 8914) in brackets, or nothing.
func extendedError(reply *dns.Msg) string {
	if reply.IsEdns0() == nil {
		return ""
	}
	for _, option := range reply.IsEdns0().Option {
		if reason, ok := option.(*dns.EDNS0_EDE); ok {
			return " (" + text.Line(dns.ExtendedErrorCodeToString[reason.InfoCode]+" "+reason.ExtraText) + ")"
		}
	}
	return ""
}

// Server looks up all of a name server's addresses.
func (r Resolver) Server(ctx context.Context, name string) (Server, error) {
	return r.server(ctx, name, func([]string) bool { return false })
}

// server looks up IPv4 addresses, and then IPv6 ones unless those are enough.
func (r Resolver) server(ctx context.Context, name string, enough func(addresses []string) bool) (Server, error) {
	server := Server{Name: name}
	var failed error
	for _, kind := range []uint16{dns.TypeA, dns.TypeAAAA} {
		reply, err := r.askUnchecked(ctx, name, kind)
		if err != nil {
			failed = cmp.Or(failed, err)
			continue
		}
		for _, ip := range Values(reply.Answer, kind) {
			server.Addresses = append(server.Addresses, net.JoinHostPort(ip, cmp.Or(r.Port, "53")))
		}
		// If a signed zone has no AAAA record, the proof of that would deny other names too.
		if hasSignatures(reply.Msg) && enough(server.Addresses) {
			break
		}
	}
	if len(server.Addresses) == 0 {
		return server, cmp.Or(failed, failure(ErrNameServers, "%s has no address", name))
	}
	return server, nil
}

// routable reports whether this device has a route to one of the addresses. It sends nothing.
func routable(addresses []string) bool {
	for _, address := range addresses {
		if conn, err := net.Dial("udp", address); err == nil {
			return conn.Close() == nil
		}
	}
	return false
}
