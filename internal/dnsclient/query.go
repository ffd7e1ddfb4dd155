// Package dnsclient asks DNS servers questions, and sends them RFC 2136 updates.
package dnsclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/internal/text"
)

const (
	queryTimeout = 3 * time.Second
	maxQueries   = 16 // at a time
)

// Exchange sends one message over "udp" or "tcp".
func Exchange(ctx context.Context, client *dns.Client, server string, m *dns.Msg) (*dns.Msg, error) {
	client.Timeout = cmp.Or(client.Timeout, queryTimeout)
	conn, err := client.DialContext(ctx, server)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	reply, _, err := client.ExchangeWithConnContext(ctx, m, conn)
	return reply, err
}

// Question makes a query. recursive says whether it is for a resolver.
func Question(name string, kind uint16, recursive bool) *dns.Msg {
	m := new(dns.Msg).SetQuestion(dns.Fqdn(name), kind).SetEdns0(1232, false)
	m.RecursionDesired = recursive
	return m
}

// Ask asks over UDP, and over TCP if that brings no whole reply. Only NOERROR and NXDOMAIN are answers.
func Ask(ctx context.Context, server, name string, kind uint16, recursive bool) (*dns.Msg, error) {
	m := Question(name, kind, recursive)
	reply, err := Exchange(ctx, &dns.Client{Net: "udp"}, server, m)
	if err != nil || reply.Truncated {
		reply, err = Exchange(ctx, &dns.Client{Net: "tcp"}, server, m)
	}
	if err == nil && reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		err = errors.New(dns.RcodeToString[reply.Rcode])
	}
	if err != nil {
		return nil, fmt.Errorf("ask %s for %s of %s: %w", server, dns.TypeToString[kind], name, err)
	}
	return reply, nil
}

// Name normalizes a name from a reply.
func Name(name string) string { return strings.ToLower(strings.TrimSuffix(name, ".")) }

// Values returns the data of the records of one type, sorted. Names are normalized and TXT strings joined.
func Values(records []dns.RR, kind uint16) []string {
	var values []string
	for _, rr := range records {
		if rr.Header().Rrtype != kind {
			continue
		}
		value := strings.TrimPrefix(rr.String(), rr.Header().String())
		if txt, ok := rr.(*dns.TXT); ok {
			value = strings.Join(txt.Txt, "")
		} else if kind == dns.TypeNS || kind == dns.TypeCNAME {
			value = Name(value)
		}
		values = append(values, text.Line(value))
	}
	slices.Sort(values)
	return values
}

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
