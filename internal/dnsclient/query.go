// Package dnsclient asks DNS servers questions, and sends them RFC 2136 updates.
//
// A private CA may share its resolver with the device, and would be told whatever that resolver has cached.
// So the resolver is used only to find a zone's name servers, and questions about records go to those.
package dnsclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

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

// send asks over UDP, and over TCP if that brings no whole reply.
func send(ctx context.Context, server string, m *dns.Msg) (*dns.Msg, error) {
	reply, err := Exchange(ctx, &dns.Client{Net: "udp"}, server, m)
	if err != nil || reply.Truncated {
		return Exchange(ctx, &dns.Client{Net: "tcp"}, server, m)
	}
	return reply, nil
}

// answered reports whether a reply says something about the name: only NOERROR and NXDOMAIN do.
func answered(reply *dns.Msg) bool {
	return reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError
}

// Ask asks one server. A reply other than NOERROR or NXDOMAIN is an error.
func Ask(ctx context.Context, server, name string, kind uint16, recursive bool) (*dns.Msg, error) {
	reply, err := send(ctx, server, Question(name, kind, recursive))
	if err == nil && !answered(reply) {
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

// aliasIn returns the target of the reply's CNAME at name, or nothing.
func aliasIn(reply *dns.Msg, name string) string {
	for _, rr := range reply.Answer {
		alias, ok := rr.(*dns.CNAME)
		if ok && Name(alias.Hdr.Name) == name {
			return Name(alias.Target)
		}
	}
	return ""
}

// recordsAt returns the records that have this name and type.
func recordsAt(records []dns.RR, name string, kind uint16) []dns.RR {
	return slices.DeleteFunc(slices.Clone(records), func(rr dns.RR) bool {
		return rr.Header().Rrtype != kind || Name(rr.Header().Name) != name
	})
}

// parent drops a name's first label. The root is the empty name.
func parent(name string) string {
	_, rest, _ := strings.Cut(name, ".")
	return rest
}

func within(name, zone string) bool { return zone == "" || strings.HasSuffix("."+name, "."+zone) }
