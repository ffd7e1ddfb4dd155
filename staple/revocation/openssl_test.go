package revocation

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/staple/internal/crltest"
)

// A quirk is something in a generated PKI on which OpenSSL and we are known to differ.
type quirk string

const (
	droppedListing   quirk = "a revocation for good stands, although a later list has dropped it"
	staleListing     quirk = "a revocation for good counts even from a list that has expired, or is dated ahead"
	secondKey        quirk = "the lists under both of a CA's keys count; OpenSSL reads one list only"
	unnamedDelta     quirk = "a delta that is given counts, though neither the certificate nor the base names deltas"
	strayDelta       quirk = "a delta for a later base still revokes, or leaves a hold in doubt"
	expiredDelta     quirk = "an expired delta lifts no hold, and vouches for nothing; OpenSSL applies it as if it were current"
	missingDelta     quirk = "a base that names deltas is not good without one; OpenSSL reads it alone"
	numberAgainstDay quirk = "the later list is the one with the higher number; OpenSSL goes by the date"
	partialPoint     quirk = "a complete list covers all reasons, whichever the certificate's point names (RFC 5280, 6.3.3)"
	unusableNewest   quirk = "a listing in a list with an unknown critical extension leaves doubt, and other lists can still settle it"
	namelessPoint    quirk = "a point with only a cRLIssuer does not match a list for one named point (RFC 5280, 6.3.3); OpenSSL lets it"
	uncoveredRoot    quirk = "the anchor needs no CRL"
)

// differences lists, for each pair of answers that differ, the quirks that explain it.
// There is none for a "good" where OpenSSL says revoked.
func differences(ours Status, theirs string) []quirk {
	switch {
	case ours == Revoked && theirs == crltest.OK:
		return []quirk{droppedListing, staleListing, secondKey, unnamedDelta, strayDelta, numberAgainstDay, expiredDelta}
	case ours == Revoked:
		return []quirk{droppedListing, staleListing, secondKey, unnamedDelta, strayDelta, expiredDelta, unusableNewest, partialPoint}
	case ours == Unavailable && theirs == crltest.OK:
		return []quirk{secondKey, unnamedDelta, strayDelta, numberAgainstDay, unusableNewest, namelessPoint, expiredDelta, missingDelta}
	case ours == Unavailable:
		return []quirk{unusableNewest, numberAgainstDay, strayDelta, expiredDelta}
	case theirs != crltest.Revoked:
		return []quirk{expiredDelta, partialPoint, uncoveredRoot, unnamedDelta, unusableNewest, secondKey}
	}
	return nil
}

// generated is a root, a CA under it, the CA's leaves, and CRLs.
type generated struct {
	*rand.Rand
	now     time.Time
	issuers []*x509.Certificate
	leaves  []*x509.Certificate
	lists   [][]byte
	quirks  []quirk
	story   []string
}

func (g *generated) oneIn(n int) bool { return g.IntN(n) == 0 }

// rarely decides whether the PKI gets a quirk. It gets one at most, so that none can hide behind another.
func (g *generated) rarely(q quirk) bool {
	if len(g.quirks) > 0 || !g.oneIn(14) {
		return false
	}
	g.quirks = append(g.quirks, q)
	return true
}

func (g *generated) add(by *testpki.Identity, l crltest.List) {
	l.Now = g.now
	g.lists = append(g.lists, l.Sign(by))
	var entries []string
	for _, e := range l.Entries {
		entries = append(entries, fmt.Sprintf("%s/%s %s", e.Cert.Issuer.CommonName, e.Cert.SerialNumber, pki.ReasonName(e.Reason)))
	}
	l.Entries, l.Now = nil, time.Time{}
	g.story = append(g.story, fmt.Sprintf("%s signs %+v with %q", by.Cert.Subject.CommonName, l, entries))
}

func (g *generated) entries(certs []*x509.Certificate, reasons ...int) (entries []crltest.Entry) {
	for _, n := range g.Perm(len(certs)) {
		if g.oneIn(3) {
			entries = append(entries, crltest.Entry{Cert: certs[n], Reason: reasons[g.IntN(len(reasons))]})
		}
	}
	return entries
}

// pointName draws a name in one of its forms, as a certificate has it and as a list does.
func (g *generated) pointName(crlIssuer []byte, shard string) (inCert, inList []byte) {
	directory, relative := crltest.Directory(crlIssuer, shard), crltest.Relative(shard)
	forms := [][2][]byte{
		{crltest.URI("http://crl.test/" + shard), crltest.URI("http://crl.test/" + shard)},
		{crltest.DNS(shard + ".test"), crltest.DNS(shard + ".test")},
		{directory, crltest.Directory(crlIssuer, strings.ToUpper(shard))},
		{relative, relative}, {relative, directory}, {directory, relative},
	}
	form := forms[g.IntN(len(forms))]
	return form[0], form[1]
}

func serial(n int) testpki.Edit {
	return func(c *x509.Certificate) { c.SerialNumber = big.NewInt(int64(n)) }
}

func asCRLSigner(c *x509.Certificate) {
	c.KeyUsage, c.ExtKeyUsage, c.SubjectKeyId = x509.KeyUsageCRLSign, nil, c.SerialNumber.Bytes()
}

func generate(seed uint64) *generated {
	g := &generated{Rand: rand.New(rand.NewPCG(seed, 5280)), now: time.Now()}
	root := testpki.NewRoot("root", serial(100))
	ca := root.Issue("ca", testpki.AsCA, serial(1))
	g.issuers = []*x509.Certificate{root.Cert, ca.Cert}

	// The leaves' lists come from the CA, from another key of the CA's, or from a third party.
	signer, indirect := ca, g.oneIn(3)
	switch {
	case indirect && g.oneIn(4):
		signer = root
	case indirect && !g.oneIn(4):
		signer = root.Issue("third party", serial(2), asCRLSigner)
	case g.oneIn(5):
		signer = root.Issue("ca", serial(2), asCRLSigner)
	}
	if signer != ca && signer != root {
		g.issuers = append(g.issuers, signer.Cert)
	}
	rootList := crltest.List{Number: 1, From: -time.Hour, To: time.Hour}
	if g.oneIn(10) {
		rootList.Entries = []crltest.Entry{{Cert: g.issuers[g.IntN(len(g.issuers))], Reason: ocsp.CACompromise}}
	} else if len(g.issuers) == 2 && signer == ca && g.rarely(uncoveredRoot) {
		ca = &testpki.Identity{Cert: root.Certify("ca", ca.Key.Public(), testpki.AsCA, serial(1), testpki.WithCRL("http://root")), Key: ca.Key}
		signer, g.issuers[1], rootList.Point = ca, ca.Cert, crltest.URI("http://root")
	}
	g.add(root, rootList)

	stranger := testpki.NewRoot("stranger")
	for n, shard := range []string{"a", "b"} {
		inCert, inList := g.pointName(signer.Cert.RawSubject, shard)
		point, scope := crltest.Point{Name: inCert}, crltest.List{Point: inList, Indirect: indirect, OnlyUsers: g.oneIn(4)}
		if signer.Cert.Subject.CommonName != "ca" {
			point.CRLIssuer = signer.Cert.RawSubject
		}
		unsharded := n == 0 && g.oneIn(3)
		if unsharded {
			scope.Point, scope.OnlyUsers = nil, true
			if point.CRLIssuer != nil && g.oneIn(2) {
				point.Name = nil
			}
			if point.CRLIssuer == nil && g.rarely(partialPoint) {
				point.Reasons = crltest.Compromises
			}
		}
		var certs []*x509.Certificate
		for i := range 4 {
			leaf := ca.Issue("leaf", serial(10*n+10+i), crltest.WithPoints(point)).Cert
			certs, g.leaves = append(certs, leaf), append(g.leaves, leaf)
			if indirect {
				certs = append(certs, stranger.Issue("namesake", serial(10*n+10+i)).Cert)
			}
		}
		g.addShard(root, signer, scope, certs)
		if unsharded {
			break
		}
	}
	g.Shuffle(len(g.lists), func(i, j int) { g.lists[i], g.lists[j] = g.lists[j], g.lists[i] })
	return g
}

// addShard adds the lists of one distribution point.
func (g *generated) addShard(root, signer *testpki.Identity, base crltest.List, certs []*x509.Certificate) {
	base.Number, base.From, base.To = 10, -5*time.Hour, 5*time.Hour
	base.Entries = g.entries(certs, ocsp.KeyCompromise, ocsp.CertificateHold)
	holds := slices.DeleteFunc(slices.Clone(base.Entries), func(e crltest.Entry) bool { return e.Reason != pki.Hold })
	other := base
	switch g.IntN(14) {
	case 0: // missing
		return
	case 1: // forged
		signer = testpki.NewRoot(signer.Cert.Subject.CommonName)
	case 2:
		base.OnlyUsers, base.OnlyCAs, base.Entries = false, true, nil
		base.Point = crltest.URI("http://cas")
	case 3:
		if base.Point != nil || !base.Indirect || g.rarely(namelessPoint) {
			base.Point = crltest.URI("http://elsewhere")
		}
	case 4: // expired, or dated ahead
		shift := []time.Duration{-6 * time.Hour, 6 * time.Hour}[g.IntN(2)]
		base.From, base.To = base.From+shift, base.To+shift
		if !g.rarely(staleListing) {
			base.Entries = holds
		}
	case 5: // split by reasons, sometimes with a part missing
		base.Reasons, other.Reasons = crltest.Compromises, crltest.OtherReasons
		base.Entries, other.Entries = g.entries(certs, ocsp.KeyCompromise), holds
		if !g.oneIn(3) {
			g.add(signer, other)
		}
	case 6: // with an earlier list, whose holds are over
		other.Number, other.From, other.Entries = 9, -6*time.Hour, g.entries(certs, ocsp.CertificateHold)
		g.add(signer, other)
	case 7, 8, 9:
		base.DeltasAt = "http://delta"
		g.addDelta(signer, &base, certs, holds)
	default:
		g.addOddOne(root, signer, other, certs)
	}
	g.add(signer, base)
}

func (g *generated) addDelta(signer *testpki.Identity, base *crltest.List, certs []*x509.Certificate, holds []crltest.Entry) {
	delta := *base
	delta.Number, delta.DeltaOf, delta.From, delta.DeltasAt, delta.Entries = 12, 9+g.Int64N(2), -2*time.Hour, "", nil
	for _, cert := range certs {
		is := func(e crltest.Entry) bool { return e.Cert == cert }
		switch {
		case slices.ContainsFunc(holds, is) && g.oneIn(2):
			delta.Entries = append(delta.Entries, crltest.Entry{Cert: cert, Reason: pki.RemoveFromCRL})
		case !slices.ContainsFunc(base.Entries, is):
			delta.Entries = append(delta.Entries, g.entries([]*x509.Certificate{cert}, ocsp.Superseded, ocsp.CertificateHold)...)
		}
	}
	switch {
	case g.rarely(unnamedDelta):
		base.DeltasAt = ""
	case g.rarely(strayDelta):
		delta.DeltaOf = 11
	case g.rarely(expiredDelta):
		delta.To = -time.Hour
	case g.rarely(missingDelta):
		return
	}
	g.add(signer, delta)
}

// addOddOne may add a second list of the same scope.
func (g *generated) addOddOne(root, signer *testpki.Identity, l crltest.List, certs []*x509.Certificate) {
	l.Entries = g.entries(certs, ocsp.KeyCompromise, ocsp.CertificateHold)
	switch {
	case g.rarely(droppedListing):
		l.Number, l.From = 9, -6*time.Hour
	case g.rarely(numberAgainstDay):
		l.Number, l.From = 9, -4*time.Hour
	case g.rarely(unusableNewest):
		l.Number, l.From, l.Extra = 11, -4*time.Hour, []pkix.Extension{{Id: []int{1, 2, 3}, Critical: true}}
	case signer != root && g.rarely(secondKey):
		signer = root.Issue(signer.Cert.Subject.CommonName, testpki.AsCA, serial(3))
		g.issuers = append(g.issuers, signer.Cert)
		l.Number, l.From = 1+900*g.Int64N(2), -time.Duration(4+2*g.IntN(2))*time.Hour
	default:
		return
	}
	g.add(signer, l)
}

func TestAgainstOpenSSL(t *testing.T) {
	t.Parallel()
	openssl := crltest.NewOpenSSL(t)
	agreed, explained := map[Status]int{}, map[quirk]int{}
	for seed := range uint64(h.Size(150, 1500)) {
		g := generate(seed)
		var lists []crl.Source
		for n, der := range g.lists {
			lists = append(lists, crl.Source{List: testpki.Must(crl.Parse(der)), Name: fmt.Sprint("list ", n)})
		}
		verdicts := openssl.Verify(g.leaves, g.issuers, crltest.PEM(g.lists...), "-crl_check_all", "-extended_crl", "-use_deltas")
		for n, theirs := range verdicts {
			ours := testpki.Must(Checker{}.Check(t.Context(), Query{Cert: g.leaves[n], Issuers: g.issuers, Lists: lists}))
			same := map[string]Status{crltest.OK: Good, crltest.Revoked: Revoked}[theirs]
			switch {
			case ours.Status == same, ours.Status == Unavailable && same == "":
				agreed[ours.Status]++
			case ours.Status == Revoked && same == "" && slices.ContainsFunc(ours.Chain[1:], func(a Answer) bool { return a.Status == Revoked }):
				explained["OpenSSL stops at a fault in the leaf's list, and we go on to the revoked CA"]++
			case len(g.quirks) > 0 && slices.Contains(differences(ours.Status, theirs), g.quirks[0]):
				explained[g.quirks[0]]++
			default:
				t.Fatalf("seed %d, serial %s: OpenSSL says %q, and we %s: %s\nquirks: %q\n%s",
					seed, g.leaves[n].SerialNumber, theirs, ours.Status, ours.Why, g.quirks, strings.Join(g.story, "\n"))
			}
		}
	}
	t.Logf("agreed: %v", agreed)
	for q, n := range explained {
		t.Logf("%d times: %s", n, q)
	}
	for _, status := range []Status{Good, Revoked, Unavailable} {
		h.Equal(t, "many agreements on "+string(status), agreed[status] > 50, true)
	}
}
