package agent_test

import (
	"crypto/x509"
	"encoding/base64"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
	"github.com/miekg/dns"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/testpki"
)

// exampleLab stands in for a CA and a name server on loopback, so that the examples run.
type exampleLab struct {
	dir        string
	ca         acme.CA
	httpAddr   string // where the CA validates http-01
	nameServer string // the primary for example.test, and the resolver
	tsigSecret []byte // of the key "certloop"

	stops []func()

	mu  sync.Mutex
	txt []dns.RR
}

func startExampleLab() *exampleLab {
	l := &exampleLab{dir: testpki.Must(os.MkdirTemp("", "example")), tsigSecret: []byte("not a secret")}
	l.startNameServer()
	free := testpki.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	l.httpAddr = free.Addr().String()
	must(free.Close())

	must(os.Setenv("PEBBLE_VA_NOSLEEP", "1"))
	quiet, store := log.New(io.Discard, "", 0), db.NewMemoryStore()
	validator := va.New(quiet, free.Addr().(*net.TCPAddr).Port, 0, true, l.nameServer, store)
	issuer := ca.New(quiet, store, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {}})
	front := wfe.New(quiet, store, validator, issuer, nil, true, false, 0, 0)
	pebble, turn := front.Handler(), new(sync.Mutex)
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		turn.Lock() // Pebble's handlers race with each other
		defer turn.Unlock()
		pebble.ServeHTTP(w, r)
	}))
	l.ca = acme.CA{Directory: server.URL + "/dir", AcceptTerms: true, Roots: x509.NewCertPool()}
	l.ca.Roots.AddCert(server.Certificate())
	l.stops = append(l.stops, server.Close)
	return l
}

func (l *exampleLab) close() {
	for _, stop := range l.stops {
		stop()
	}
	must(os.RemoveAll(l.dir))
}

func (l *exampleLab) startNameServer() {
	var stream net.Listener
	var packets net.PacketConn
	for packets == nil {
		stream = testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
		packets, _ = net.ListenPacket("udp", stream.Addr().String())
		if packets == nil {
			must(stream.Close())
		}
	}
	l.nameServer = stream.Addr().String()
	for _, server := range []*dns.Server{{Listener: stream}, {PacketConn: packets}} {
		server.Handler = l
		server.TsigSecret = map[string]string{"certloop.": base64.StdEncoding.EncodeToString(l.tsigSecret)}
		server.MsgAcceptFunc = func(dns.Header) dns.MsgAcceptAction { return dns.MsgAccept }
		go func() { _ = server.ActivateAndServe() }()
		l.stops = append(l.stops, func() { _ = server.Shutdown() })
	}
}

// ServeDNS gives every name the address 127.0.0.1, and keeps the TXT records of signed updates.
func (l *exampleLab) ServeDNS(w dns.ResponseWriter, q *dns.Msg) {
	l.mu.Lock()
	defer l.mu.Unlock()
	reply, question := new(dns.Msg).SetReply(q), q.Question[0]
	reply.Authoritative, reply.RecursionAvailable = true, true
	if q.IsTsig() != nil && w.TsigStatus() == nil {
		l.update(q.Ns)
		_ = w.WriteMsg(reply.SetTsig("certloop.", dns.HmacSHA256, 300, time.Now().Unix()))
		return
	}
	soa := testpki.Must(dns.NewRR("example.test. 1 SOA ns.example.test. root.example.test. 1 1 1 1 1"))
	zone := []dns.RR{soa, testpki.Must(dns.NewRR("example.test. 1 NS ns.example.test.")), testpki.Must(dns.NewRR(question.Name + " 1 A 127.0.0.1"))}
	for _, rr := range append(zone, l.txt...) {
		if rr.Header().Rrtype == question.Qtype && rr.Header().Name == question.Name {
			reply.Answer = append(reply.Answer, rr)
		}
	}
	if reply.Answer == nil {
		reply.Ns = []dns.RR{soa}
	}
	_ = w.WriteMsg(reply)
}

func (l *exampleLab) update(records []dns.RR) {
	for _, rr := range records {
		add := rr.Header().Class == dns.ClassINET
		rr.Header().Class = dns.ClassINET
		l.txt = slices.DeleteFunc(l.txt, func(old dns.RR) bool { return dns.IsDuplicate(old, rr) })
		if add {
			l.txt = append(l.txt, rr)
		}
	}
}

func must(err error) {
	if err != nil {
		log.Panic(err)
	}
}
