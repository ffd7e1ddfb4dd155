package bundle

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/internal/crltest"
)

// shard is one URL of a generated PKI, with the clients that it is about.
type shard struct {
	host    string
	ca      *testpki.Identity
	point   []byte
	clients []*x509.Certificate
	revoked []crltest.Entry
}

// world is a generated PKI, and a bundle for it.
type world struct {
	*fixture
	*rand.Rand
	shards  []*shard
	clients []*x509.Certificate
	sound   bool // its configuration can work at all
	story   []string
}

func (w *world) oneIn(n int) bool { return w.IntN(n) == 0 }

func (w *world) addShard(ca *testpki.Identity, named bool, clients int) {
	s := &shard{host: fmt.Sprint("crl", len(w.shards)), ca: ca}
	if named {
		s.point = crltest.URI("http://" + s.host)
	}
	for range clients {
		s.clients = append(s.clients, ca.Issue("client", testpki.WithCRL("http://"+s.host)).Cert)
	}
	if clients > 0 && w.oneIn(3) {
		w.Of = append(w.Of, s.clients[0])
	} else {
		w.URLs = append(w.URLs, "http://"+s.host)
	}
	w.shards, w.clients = append(w.shards, s), append(w.clients, s.clients...)
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{fixture: newFixture(t), Rand: rand.New(rand.NewPCG(seed, 6)), sound: true}
	w.CAs, w.URLs = nil, nil
	for range 1 + w.IntN(2) {
		root := testpki.NewRoot([]string{"one", "two"}[w.IntN(2)])
		w.CAs = append(w.CAs, root.Cert)
		if w.oneIn(3) {
			named := w.oneIn(5) // and so not about the root itself
			w.addShard(root, named, 3)
			w.sound = w.sound && !named
			continue
		}
		ca := root.Issue(fmt.Sprint("issuing ", len(w.CAs)), testpki.AsCA)
		w.CAs = append(w.CAs, ca.Cert)
		if w.oneIn(8) {
			w.sound = false // the root's list is forgotten
		} else {
			w.addShard(root, false, 0)
		}
		sharded := !w.oneIn(3)
		w.addShard(ca, sharded, 3)
		if sharded {
			w.addShard(ca, true, 3)
		}
	}
	return w
}

func (s *shard) list(round int) crltest.List {
	return crltest.List{Now: time.Now(), Number: int64(10 * round), From: time.Duration(round-60) * time.Minute, To: day, Point: s.point, Entries: s.revoked}
}

// publish serves a shard's next list, or a fault in its place. It reports whether all is as it should be.
func (w *world) publish(s *shard, round int, faulty bool) (honest bool) {
	l, before := s.list(round), s.revoked
	revokeOne := func() {
		if len(s.revoked) < len(s.clients)-1 {
			s.revoked = append(s.revoked, crltest.Entry{Cert: s.clients[len(s.revoked)+1], Reason: []int{pki.KeyCompromise, pki.Hold}[w.IntN(2)]})
		}
		l.Entries = s.revoked
	}
	signer, fault := s.ca, "none"
	if faulty {
		faults := []string{"another's list", "ahead", "far ahead", "only in the delta", "delta is down", "delta for base", "indirect", "some reasons",
			"only CAs", "only users", "critical", "critical but known", "no key id", "other serial", "expired", "older", "forged", "down"}
		fault = faults[w.IntN(len(faults))]
	}
	w.story = append(w.story, fmt.Sprintf("round %d, %s: %s", round, s.host, fault))
	// Where a fault keeps the CA from being heard at all, nobody can know of a revocation, so there is none.
	if !slices.Contains([]string{"another's list", "older", "forged", "down"}, fault) && w.oneIn(2) {
		revokeOne()
	}
	switch fault {
	case "another's list":
		other := w.shards[w.IntN(len(w.shards))]
		l, signer = other.list(round), other.ca
	case "ahead":
		l.From = 2 * time.Minute
	case "far ahead":
		l.From = time.Hour
	case "only in the delta", "delta is down":
		delta := l
		delta.Number, delta.DeltaOf = l.Number+1, l.Number
		l.Entries, l.DeltasAt = before, fmt.Sprintf("http://delta-%s-%d", s.host, round)
		if fault == "only in the delta" {
			w.ServeBytes(strings.TrimPrefix(l.DeltasAt, "http://"), delta.Sign(signer))
		}
	case "delta for base":
		l.DeltaOf = 1
	case "indirect":
		l.Indirect = true
	case "some reasons":
		l.Reasons = crltest.Compromises
	case "only CAs":
		l.OnlyCAs = true
	case "only users":
		l.OnlyUsers = true
	case "critical":
		l.Extra = []pkix.Extension{{Id: []int{1, 2, 3}, Critical: true}}
	case "critical but known":
		l.Extra = []pkix.Extension{{Id: []int{2, 5, 29, 18}, Critical: true, Value: []byte("\x30\x03\x82\x01x")}}
	case "no key id":
		l.NoKeyID = true
	case "other serial":
		l.SignerSerial = big.NewInt(7)
	case "expired":
		l.To = -time.Minute
	case "older":
		l.Number, l.From, l.Entries = 1, -2*time.Hour, nil
	case "forged":
		signer, l.Entries = testpki.NewRoot(s.ca.Cert.Subject.CommonName), nil
	}
	w.ServeBytes(s.host, l.Sign(signer))
	if fault == "down" {
		w.Serve(s.host, nil)
	}
	return !faulty
}

func (w *world) isRevoked(cert *x509.Certificate) bool {
	return slices.ContainsFunc(w.shards, func(s *shard) bool {
		return slices.ContainsFunc(s.revoked, func(e crltest.Entry) bool { return e.Cert == cert })
	})
}

// TestAgainstOpenSSL holds three things over generated PKIs whose CRLs go wrong in many ways:
//   - while the status is OK, OpenSSL admits each good client and refuses each revoked one;
//   - no update locks out a good client that OpenSSL has admitted;
//   - once all lists are right again, so is the status.
func TestAgainstOpenSSL(t *testing.T) {
	t.Parallel()
	openssl := crltest.NewOpenSSL(t)
	outcomes := map[bool]int{}
	for seed := range uint64(h.Size(30, 600)) {
		w, admitted := newWorld(t, seed), map[*x509.Certificate]bool{}
		for round := 1; round <= 5; round++ {
			honest := true
			for _, s := range w.shards {
				honest = w.publish(s, round, round < 5 && w.oneIn(2*len(w.shards))) && honest
			}
			status := w.update()
			outcomes[status.OK]++
			fail := func(format, detail string) {
				t.Fatalf("seed %d: "+format+"\nstatus: %+v\n%s", seed, detail, status, strings.Join(w.story, "\n"))
			}
			if honest && status.OK != w.sound {
				fail("all lists are right, and the status is wrong%s", "")
			}
			file, _ := os.ReadFile(w.Path) // there may be none yet
			for n, verdict := range openssl.Verify(w.clients, w.CAs, file, "-crl_check_all") {
				cert := w.clients[n]
				switch revoked := w.isRevoked(cert); {
				case status.OK && revoked && verdict != crltest.Revoked:
					fail("OK, but of a revoked client OpenSSL says: %s", verdict)
				case !revoked && (status.OK || admitted[cert]) && verdict != crltest.OK:
					fail("a good client is locked out: %s", verdict)
				}
				admitted[cert] = verdict == crltest.OK
			}
		}
	}
	t.Logf("OK %d times, and not OK %d times", outcomes[true], outcomes[false])
	h.Equal(t, "both outcomes are common", min(outcomes[true], outcomes[false]) > 20, true)
}
