package dnsclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"
)

const maxAddresses = 32 // asked for one zone

// Server is a name server: its name, for messages, and its addresses with ports.
type Server struct {
	Name      string
	Addresses []string
}

// Listed makes Servers of addresses.
func Listed(addresses []string) (servers []Server) {
	for _, a := range addresses {
		servers = append(servers, Server{a, []string{a}})
	}
	return servers
}

// Serves fails unless every server answers with every token, and names one that does not.
func Serves(ctx context.Context, servers []Server, tokens []Record) error {
	byName := map[string][]string{}
	for _, t := range tokens {
		byName[t.Name] = append(byName[t.Name], t.Value)
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(maxQueries)
	for _, server := range servers {
		for name, want := range byName {
			g.Go(func() error { return server.serves(ctx, name, want) })
		}
	}
	return g.Wait()
}

// serves passes over addresses that cannot be reached from here, such as IPv6 ones, as long as one can.
func (s Server) serves(ctx context.Context, name string, want []string) error {
	unreachable := errors.New("it has no address")
	for _, address := range s.Addresses {
		reply, err := Ask(ctx, address, name, dns.TypeTXT, false)
		if _, network := errors.AsType[net.Error](err); network {
			if unreachable != nil {
				unreachable = err
			}
			continue
		}
		if unreachable = nil; err != nil {
			return fmt.Errorf("the name server %s fails: %w", s.Name, err)
		}
		have := Values(reply.Answer, dns.TypeTXT)
		if slices.ContainsFunc(want, func(v string) bool { return !slices.Contains(have, v) }) {
			return fmt.Errorf("the name server %s does not have the token at %s yet", s.Name, name)
		}
	}
	if unreachable != nil {
		return fmt.Errorf("the name server %s does not answer: %w", s.Name, unreachable)
	}
	return nil
}

// ServesNone fails unless every server that can be reached, and at least one, answers without the token.
func ServesNone(ctx context.Context, servers []Server, token Record) error {
	replies, err := askAll(ctx, servers, Question(token.Name, dns.TypeTXT, false))
	if err != nil {
		return err
	}
	for _, reply := range replies {
		if slices.Contains(Values(reply.Answer, dns.TypeTXT), token.Value) {
			return fmt.Errorf("the name server %s still has the token at %s", reply.server, token.Name)
		}
	}
	return nil
}

// serverReply is what one address of a name server said.
type serverReply struct {
	*dns.Msg
	server string
	err    error
}

// askEach asks every address at once, and hands each outcome to take until that returns false.
func askEach(ctx context.Context, servers []Server, question *dns.Msg, take func(serverReply) bool) {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, count := make(chan serverReply, maxAddresses), 0
	for _, server := range servers {
		for _, address := range server.Addresses[:min(len(server.Addresses), maxAddresses-count)] {
			count++
			own := question.Copy()
			asking.Go(func() { outcomes <- askAuthority(ctx, server.Name, address, own) })
		}
	}
	for range count {
		if !take(<-outcomes) {
			return
		}
	}
}

// askAuthority fails with ErrCannotAsk if the server cannot be reached, and with ErrNameServers if it is lame.
func askAuthority(ctx context.Context, server, address string, question *dns.Msg) serverReply {
	name := Name(question.Question[0].Name)
	reply, err := send(ctx, address, question)
	switch {
	case err != nil:
		err = failure(ErrCannotAsk, "the name server %s does not answer: %s", server, err)
	case aliasIn(reply, name) != "" && reply.Rcode == dns.RcodeServerFailure:
		// BIND has followed the CNAME into a loop, which the caller will find for itself.
	case !answered(reply):
		err = failure(ErrNameServers, "the name server %s answers %s for %s: it is lame, or its zone is not loaded", server, dns.RcodeToString[reply.Rcode], name)
	case reply.Authoritative || referral(reply, name) != "":
	case reply.RecursionAvailable:
		err = errIntercepted(server)
	default:
		err = failure(ErrNameServers, "the name server %s is lame: it is not authoritative for %s", server, name)
	}
	return serverReply{reply, server, err}
}

// askAny returns the first good reply.
func askAny(ctx context.Context, servers []Server, question *dns.Msg) ([]serverReply, error) {
	var replies []serverReply
	err := errNoAddress
	askEach(ctx, servers, question, func(reply serverReply) bool {
		if reply.err == nil {
			replies, err = []serverReply{reply}, nil
		} else if errors.Is(err, ErrCannotAsk) {
			err = reply.err
		}
		return err != nil
	})
	return replies, err
}

// askAll returns the reply of each address that can be reached. A lame one is an error.
func askAll(ctx context.Context, servers []Server, question *dns.Msg) ([]serverReply, error) {
	var replies []serverReply
	var lame error
	unreachable := errNoAddress
	askEach(ctx, servers, question, func(reply serverReply) bool {
		switch {
		case reply.err == nil:
			replies = append(replies, reply)
		case errors.Is(reply.err, ErrCannotAsk):
			unreachable = reply.err
		default:
			lame = reply.err
		}
		return lame == nil
	})
	if lame != nil || len(replies) == 0 {
		return nil, cmp.Or(lame, unreachable)
	}
	return replies, nil
}

// referral returns the zone to which a reply sends the question about name, or nothing.
func referral(reply *dns.Msg, name string) string {
	if reply.Authoritative || len(reply.Answer) > 0 {
		return ""
	}
	for _, rr := range reply.Ns {
		zone := Name(rr.Header().Name)
		if rr.Header().Rrtype == dns.TypeNS && within(name, zone) {
			return zone
		}
	}
	return ""
}
