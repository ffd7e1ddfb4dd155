package dnsclient

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/miekg/dns"
)

const (
	updateTimeout = 15 * time.Second
	updateSize    = 150 // records, which keeps a message below 64 KiB
	tokenTTL      = 1
	addressTTL    = 60
)

// TSIG is a key for signing updates (RFC 8945).
type TSIG struct {
	Name      string
	Algorithm string // such as "hmac-sha256", the default
	Secret    []byte
}

// Update adds and deletes single records at a primary server (RFC 2136). Other values at the same names stay.
// With nothing to do it sends an empty update, which tests the server and the key.
func Update(ctx context.Context, server, zone string, key TSIG, add, remove []Record) error {
	type edit struct {
		record Record
		apply  func(*dns.Msg, []dns.RR)
	}
	var edits []edit
	for _, r := range remove {
		edits = append(edits, edit{r, (*dns.Msg).Remove})
	}
	for _, r := range add {
		edits = append(edits, edit{r, (*dns.Msg).Insert})
	}
	chunks := slices.Collect(slices.Chunk(edits, updateSize))
	if len(chunks) == 0 {
		chunks = append(chunks, nil)
	}
	for _, chunk := range chunks {
		m := new(dns.Msg).SetUpdate(dns.Fqdn(zone))
		for _, e := range chunk {
			e.apply(m, []dns.RR{toRR(e.record)})
		}
		if err := key.send(ctx, server, m); err != nil {
			return fmt.Errorf("update the zone %s at %s: %w", zone, server, err)
		}
	}
	return nil
}

// UpdateAt is Update for records at one name. If zone is empty, the server is asked which of its zones holds the name.
func UpdateAt(ctx context.Context, server, zone, name string, key TSIG, add, remove []Record) (err error) {
	if zone == "" {
		if zone, err = ZoneAt(ctx, server, name); err != nil {
			return err
		}
	}
	return Update(ctx, server, zone, key, add, remove)
}

func (k TSIG) send(ctx context.Context, server string, m *dns.Msg) error {
	name := dns.CanonicalName(k.Name)
	m.SetTsig(name, dns.Fqdn(cmp.Or(k.Algorithm, "hmac-sha256")), 300, time.Now().Unix())
	client := &dns.Client{Net: "tcp", Timeout: updateTimeout, TsigSecret: map[string]string{name: base64.StdEncoding.EncodeToString(k.Secret)}}
	reply, err := Exchange(ctx, client, server, m)
	switch {
	case reply == nil:
		return err
	case reply.IsTsig() != nil && reply.IsTsig().Error == dns.RcodeBadTime:
		return errors.New("BADTIME: this machine's clock and the server's differ by more than five minutes")
	case reply.Rcode != dns.RcodeSuccess:
		return fmt.Errorf("%s: check the zone's name, the TSIG key's name, algorithm and secret, and that the key may update the zone", dns.RcodeToString[reply.Rcode])
	case err == nil && reply.IsTsig() == nil:
		return errors.New("the reply is not signed")
	}
	return err
}

func toRR(r Record) dns.RR {
	h := dns.RR_Header{Name: dns.Fqdn(r.Name), Rrtype: dns.StringToType[r.Type], Class: dns.ClassINET, Ttl: addressTTL}
	switch h.Rrtype {
	case dns.TypeA:
		return &dns.A{Hdr: h, A: net.ParseIP(r.Value)}
	case dns.TypeAAAA:
		return &dns.AAAA{Hdr: h, AAAA: net.ParseIP(r.Value)}
	case dns.TypeTLSA:
		h.Ttl = uint32(r.TTL.Seconds())
		return &dns.TLSA{Hdr: h, Usage: 3, Selector: 1, MatchingType: 1, Certificate: r.Value}
	}
	h.Rrtype, h.Ttl = dns.TypeTXT, tokenTTL
	return &dns.TXT{Hdr: h, Txt: []string{r.Value}}
}

// Record is one DNS record. Name is normalized, and Type is "TXT", "A", "AAAA" or "TLSA".
// A TLSA record is of the kind "3 1 1", and its Value is the digest.
type Record struct {
	Name, Type, Value string
	TTL               time.Duration // of a TLSA record; the other types have their own
}
