package main

import (
	"fmt"
	"net"
	"strings"
	"sync/atomic"

	"github.com/go-acme/lego/v4/challenge/dns01"
	"github.com/miekg/dns"
)

// standInResolver answers lego's questions on loopback, from what certloop has found out.
// Left to a real resolver, lego would make it cache the token's absence, and would follow a wildcard's CNAME.
type standInResolver struct {
	server  *dns.Server
	current atomic.Pointer[request]
}

// startResolver also makes it the only resolver that lego asks.
func startResolver() (*standInResolver, error) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("listen on loopback: %w", err)
	}
	r := &standInResolver{}
	r.current.Store(&request{})
	started := make(chan error, 2)
	r.server = &dns.Server{PacketConn: conn, Handler: r, NotifyStartedFunc: func() { started <- nil }}
	go func() { started <- r.server.ActivateAndServe() }()
	if err := <-started; err != nil {
		return nil, err
	}
	return r, dns01.AddRecursiveNameservers([]string{conn.LocalAddr().String()})(nil)
}

// Close waits until the server has stopped.
func (r *standInResolver) Close() error { return r.server.Shutdown() }

// describe sets the request that questions are about.
func (r *standInResolver) describe(current request) {
	r.current.Store(&current)
	dns01.ClearFqdnCache()
}

// ServeDNS knows two records: the CNAME to the token's place, and the SOA of its zone.
func (r *standInResolver) ServeDNS(w dns.ResponseWriter, question *dns.Msg) {
	answer := new(dns.Msg).SetReply(question)
	current := r.current.Load()
	challenge, target, zone := "_acme-challenge."+current.Domain+".", dns.Fqdn(current.Name), dns.Fqdn(current.Zone)
	for _, q := range question.Question {
		header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}
		switch name := strings.ToLower(q.Name); {
		case q.Qtype == dns.TypeCNAME && name == challenge && target != challenge:
			answer.Answer = append(answer.Answer, &dns.CNAME{Hdr: header, Target: target})
		case q.Qtype == dns.TypeSOA && name == zone:
			answer.Answer = append(answer.Answer, &dns.SOA{Hdr: header, Ns: zone, Mbox: zone})
		}
	}
	_ = w.WriteMsg(answer) // if it is lost, lego reports that
}
