package crl

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"math/big"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

const day = 24 * time.Hour

func tagged(tag int, compound bool, content ...byte) asn1.RawValue {
	return asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: tag, IsCompound: compound, Bytes: content}
}

func pointName(url string) asn1.RawValue {
	return tagged(0, true, testpki.Must(asn1.Marshal(tagged(0, true, testpki.Must(asn1.Marshal(tagged(6, false, []byte(url)...)))...)))...)
}

type edit func(*x509.RevocationList)

func extension(critical bool, value []byte, id ...int) edit {
	return func(l *x509.RevocationList) {
		l.ExtraExtensions = append(l.ExtraExtensions, pkix.Extension{Id: id, Critical: critical, Value: value})
	}
}

func idp(fields ...asn1.RawValue) edit {
	return extension(true, testpki.Must(asn1.Marshal(fields)), 2, 5, 29, 28)
}

func number(n int64) edit  { return func(l *x509.RevocationList) { l.Number = big.NewInt(n) } }
func deltaOf(n int64) edit { return extension(true, testpki.Must(asn1.Marshal(n)), 2, 5, 29, 27) }

func deltasAt(url string) edit {
	return extension(false, testpki.Must(asn1.Marshal([][]asn1.RawValue{{pointName(url)}})), 2, 5, 29, 46)
}

func valid(from, to time.Duration) edit {
	return func(l *x509.RevocationList) { l.ThisUpdate, l.NextUpdate = time.Now().Add(from), time.Now().Add(to) }
}

func listing(cert *x509.Certificate, reason int, extensions ...pkix.Extension) edit {
	return func(l *x509.RevocationList) {
		entry := testpki.Listing(reason, cert)[0]
		entry.ExtraExtensions = extensions
		l.RevokedCertificateEntries = append(l.RevokedCertificateEntries, entry)
	}
}

func signed(by *testpki.Identity, edits ...edit) []byte {
	var l x509.RevocationList
	for _, e := range edits {
		e(&l)
	}
	return by.CRL(l)
}

func TestJudge(t *testing.T) {
	const shard = "http://crl.test/1"
	root := testpki.NewRoot("root")
	ca := root.Issue("ca", testpki.AsCA)
	leaf, other := ca.Issue("leaf", testpki.WithCRL(shard)).Cert, ca.Issue("other").Cert
	forCRLs := func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCRLSign }
	separate, stranger, unfit := root.Issue("ca", forCRLs), testpki.NewRoot("root").Issue("ca", forCRLs), root.Issue("ca")
	dates := x509.RevocationList{ThisUpdate: time.Now().Add(-time.Minute), NextUpdate: time.Now().Add(day)}
	by := func(edits ...edit) []byte {
		return signed(ca, append([]edit{func(l *x509.RevocationList) { *l = dates }}, edits...)...)
	}
	compromised, held, lifted, expired := listing(leaf, 1), listing(leaf, pki.Hold), listing(leaf, pki.RemoveFromCRL), valid(-2*day, -day)
	someReasons, otherReasons := idp(tagged(3, false, 5, 0x60)), idp(tagged(3, false, 7, 0x1f, 0x80))
	withDeltas := deltasAt("http://delta")
	invalid := func(ago time.Duration) edit {
		return listing(leaf, 1, pkix.Extension{Id: []int{2, 5, 29, 24}, Value: testpki.Must(asn1.MarshalWithParams(time.Now().Add(-ago).UTC(), "generalized"))})
	}
	for name, test := range map[string]struct {
		lists  [][]byte
		want   Status
		why    string
		signed time.Duration // ago
	}{
		"empty":                       {lists: [][]byte{by()}, want: Good},
		"another listed":              {lists: [][]byte{by(listing(other, 1))}, want: Good},
		"listed":                      {lists: [][]byte{by(compromised)}, want: Revoked},
		"none":                        {want: Unavailable, why: "no CRL"},
		"another issuer":              {lists: [][]byte{signed(root)}, want: Unavailable, why: `no CRL from its issuer, "CN=ca"; list: it is from another issuer`},
		"forged":                      {lists: [][]byte{signed(testpki.NewRoot("ca"), compromised)}, want: Unavailable, why: "signature"},
		"expired":                     {lists: [][]byte{by(expired)}, want: Unavailable, why: "expired"},
		"expired, listed":             {lists: [][]byte{by(expired, compromised)}, want: Revoked},
		"expired, on hold":            {lists: [][]byte{by(expired, held)}, want: Unavailable, why: "expired"},
		"from the future":             {lists: [][]byte{by(valid(time.Hour, day))}, want: Unavailable, why: "which is after"},
		"on hold":                     {lists: [][]byte{by(held)}, want: Revoked},
		"released":                    {lists: [][]byte{by(held), by(number(2))}, want: Good},
		"held later":                  {lists: [][]byte{by(held, number(2)), by()}, want: Revoked},
		"dropped later":               {lists: [][]byte{by(compromised), by(number(2))}, want: Revoked},
		"its shard":                   {lists: [][]byte{by(idp(pointName(shard), tagged(1, false, 0xff)))}, want: Good},
		"another shard":               {lists: [][]byte{by(idp(pointName(shard + "0")))}, want: Unavailable, why: "another distribution point"},
		"only CAs":                    {lists: [][]byte{by(idp(tagged(2, false, 0xff)))}, want: Unavailable, why: "only CA"},
		"only attributes":             {lists: [][]byte{by(idp(tagged(5, false, 0xff)))}, want: Unavailable, why: "attribute"},
		"indirect":                    {lists: [][]byte{by(idp(tagged(4, false, 0xff)))}, want: Good},
		"another issuer's entry":      {lists: [][]byte{by(listing(other, 1, pkix.Extension{Id: []int{2, 5, 29, 29}}))}, want: Unavailable, why: "indirect"},
		"some reasons":                {lists: [][]byte{by(someReasons)}, want: Unavailable, why: "only some reasons"},
		"some reasons, listed":        {lists: [][]byte{by(someReasons, compromised)}, want: Revoked},
		"all reasons, in two":         {lists: [][]byte{by(someReasons), by(otherReasons)}, want: Good},
		"held in the second of two":   {lists: [][]byte{by(someReasons, number(2)), by(otherReasons, held)}, want: Revoked},
		"critical extension":          {lists: [][]byte{by(extension(true, nil, 1, 2, 3))}, want: Unavailable, why: "critical"},
		"listed in an unusable list":  {lists: [][]byte{by(), by(number(2), compromised, extension(true, nil, 1, 2, 3))}, want: Unavailable, why: "critical"},
		"harmless extension":          {lists: [][]byte{by(extension(false, nil, 1, 2, 3))}, want: Good},
		"critical entry extension":    {lists: [][]byte{by(listing(other, 1, pkix.Extension{Id: []int{1, 2, 3}, Critical: true}))}, want: Unavailable, why: "critical"},
		"a delta alone":               {lists: [][]byte{by(deltaOf(1), number(2))}, want: Unavailable, why: "base is missing"},
		"without its delta":           {lists: [][]byte{by(withDeltas)}, want: Unavailable, why: "may be in a delta CRL"},
		"without its LDAP delta":      {lists: [][]byte{by(deltasAt("ldap:///delta"))}, want: Unavailable, why: "may be in a delta CRL"},
		"with its LDAP delta":         {lists: [][]byte{by(deltasAt("ldap:///delta")), by(deltaOf(1), number(2))}, want: Good},
		"with a delta as new as it":   {lists: [][]byte{by(withDeltas, number(2)), by(deltaOf(1), number(2))}, want: Good},
		"with an expired delta":       {lists: [][]byte{by(withDeltas), by(deltaOf(1), number(2), expired)}, want: Unavailable, why: "may be in a delta CRL"},
		"with a later base's delta":   {lists: [][]byte{by(withDeltas), by(deltaOf(2), number(3))}, want: Unavailable, why: "may be in a delta CRL"},
		"with another key's delta":    {lists: [][]byte{by(withDeltas), signed(separate, deltaOf(1), number(2))}, want: Unavailable, why: "may be in a delta CRL"},
		"held, without its delta":     {lists: [][]byte{by(withDeltas, held)}, want: Revoked},
		"listed in the delta":         {lists: [][]byte{by(), by(deltaOf(1), number(2), compromised)}, want: Revoked},
		"held in the delta":           {lists: [][]byte{by(), by(deltaOf(1), number(2), held)}, want: Revoked},
		"held in the base":            {lists: [][]byte{by(held), by(deltaOf(1), number(2))}, want: Revoked},
		"lifted by the delta":         {lists: [][]byte{by(held, withDeltas), by(deltaOf(1), number(2), lifted)}, want: Good},
		"lifted by an unnamed delta":  {lists: [][]byte{by(held), by(deltaOf(1), number(2), lifted)}, want: Revoked},
		"lifted by a later delta":     {lists: [][]byte{by(withDeltas), by(deltaOf(1), number(2), held), by(deltaOf(1), number(3), lifted)}, want: Good},
		"held by a later delta":       {lists: [][]byte{by(withDeltas), by(deltaOf(1), number(3), held), by(deltaOf(1), number(2))}, want: Revoked},
		"released by number alone":    {lists: [][]byte{by(held), by(number(2), valid(-time.Hour, day))}, want: Revoked},
		"released in two minutes":     {lists: [][]byte{by(held), by(number(2), valid(2*time.Minute, day))}, want: Revoked},
		"held, and a new key's list":  {lists: [][]byte{by(held), signed(separate, number(900))}, want: Revoked},
		"held under the new key":      {lists: [][]byte{by(number(900)), signed(separate, held)}, want: Revoked},
		"lifted under another key":    {lists: [][]byte{by(held, withDeltas), signed(separate, deltaOf(1), number(2), lifted)}, want: Revoked},
		"a later hold has run out":    {lists: [][]byte{by(valid(-3*day, day)), signed(separate, held, expired)}, want: Unavailable, why: "expired"},
		"not a hold to lift":          {lists: [][]byte{by(compromised, withDeltas), by(deltaOf(1), number(2), lifted)}, want: Revoked},
		"lifted for another base":     {lists: [][]byte{by(held, withDeltas), by(deltaOf(2), number(3), lifted)}, want: Revoked},
		"held for another base":       {lists: [][]byte{by(), by(deltaOf(2), number(3), held)}, want: Unavailable, why: "later list"},
		"lifted by an older delta":    {lists: [][]byte{by(held, withDeltas, number(5)), by(deltaOf(1), number(2), lifted)}, want: Revoked},
		"lifted by an expired delta":  {lists: [][]byte{by(held, withDeltas), by(deltaOf(1), number(2), lifted, expired)}, want: Revoked},
		"expired, with a fresh delta": {lists: [][]byte{by(expired), by(deltaOf(1), number(2))}, want: Good},
		"separate signer":             {lists: [][]byte{signed(separate)}, want: Good},
		"signer from another anchor":  {lists: [][]byte{signed(stranger)}, want: Unavailable, why: "own anchor"},
		"signer without cRLSign":      {lists: [][]byte{signed(unfit)}, want: Unavailable, why: "signature"},
		"signed before it was lost":   {lists: [][]byte{by(invalid(day))}, signed: 2 * day, want: Good},
		"signed after it was revoked": {lists: [][]byte{by(invalid(time.Minute))}, signed: 30 * time.Minute, want: Revoked},
		"signed after it was lost":    {lists: [][]byte{by(invalid(2 * day))}, signed: day, want: Revoked},
		"signed, no invalidity date":  {lists: [][]byte{by(compromised)}, signed: 9 * day, want: Revoked},
	} {
		t.Run(name, func(t *testing.T) {
			q := Query{Cert: leaf, Issuer: ca.Cert, Anchor: root.Cert, Others: []*x509.Certificate{unfit.Cert, stranger.Cert, separate.Cert}}
			if test.signed != 0 {
				q.SignedAt = time.Now().Add(-test.signed)
			}
			var sources []Source
			for _, der := range test.lists {
				sources = append(sources, Source{testpki.Must(Parse(der)), "list"})
			}
			for range 2 {
				r := Judge(q, sources)
				h.Equal(t, "status, with "+r.Why, r.Status, test.want)
				h.Contains(t, r.Why, test.why)
				slices.Reverse(sources)
			}
		})
	}
	namesDeltas := ca.Issue("leaf", func(c *x509.Certificate) {
		c.ExtraExtensions = []pkix.Extension{{Id: []int{2, 5, 29, 46}, Value: testpki.Must(asn1.Marshal([][]asn1.RawValue{{pointName("http://delta")}}))}}
	})
	h.Contains(t, Judge(Query{Cert: namesDeltas.Cert, Issuer: ca.Cert}, []Source{{testpki.Must(Parse(by())), ""}}).Why, "may be in a delta CRL")
	weak := root.Issue("weak", testpki.AsCA, func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCertSign })
	h.Contains(t, Judge(Query{Cert: weak.Issue("x").Cert, Issuer: weak.Cert}, []Source{{testpki.Must(Parse(signed(weak))), ""}}).Why, "cRLSign")
	h.Contains(t, Judge(Query{Cert: ca.Cert, Issuer: root.Cert}, []Source{{testpki.Must(Parse(signed(root, idp(tagged(1, false, 0xff))))), ""}}).Why, "only end-entity")
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	ca := testpki.NewRoot("ca")
	one := string(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: signed(ca, listing(ca.Cert, 1))}))
	for name, save := range h.Spellings() {
		lists, err := ParseAll(save("Certificate Revocation List:\n" + one + string(ca.CertPEM()) + one))
		h.Check(t, err)
		h.Equal(t, name, fmt.Sprint(len(lists), lists[1].Len()), "2 1")
	}
	_, err := ParseAll([]byte(one + one[:len(one)/2]))
	h.Fails(t, err, "cut short")
}

func TestFilesThatWereJoinedFromTwoEncodings(t *testing.T) {
	der := signed(testpki.NewRoot("ca"))
	plain := pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der})
	wide := h.Spellings()["UTF-16"](string(plain))
	for _, test := range []struct {
		first, second []byte
		why           string
	}{{plain, wide, "mixes UTF-16"}, {wide, plain, "mixes UTF-16"}, {plain, der, "mixes PEM and DER"}, {der, plain, "other data follows"}} {
		_, err := ParseAll(slices.Concat(test.first, test.second))
		h.Fails(t, err, test.why)
	}
	h.Equal(t, "lists in two files in UTF-16", len(testpki.Must(ParseAll(slices.Concat(wide, wide)))), 2)
}

func TestIndexAgreesWithCryptoX509(t *testing.T) {
	ca := testpki.NewRoot("ca")
	serial := rapid.Custom(func(t *rapid.T) *big.Int {
		return new(big.Int).SetBytes(rapid.SliceOfN(rapid.Byte(), 0, 70).Draw(t, "serial"))
	})
	h.Property(t, func(t *rapid.T) {
		var template x509.RevocationList
		for _, s := range rapid.SliceOfNDistinct(serial, 0, 200, (*big.Int).String).Draw(t, "listed") {
			template.RevokedCertificateEntries = append(template.RevokedCertificateEntries, x509.RevocationListEntry{
				SerialNumber: s, RevocationTime: time.Unix(rapid.Int64Range(-5e8, 5e9).Draw(t, "time"), 0), ReasonCode: rapid.IntRange(0, 10).Draw(t, "reason"),
			})
		}
		der := ca.CRL(template)
		ours, theirs, want := testpki.Must(Parse(der)), testpki.Must(x509.ParseRevocationList(der)), map[string]Entry{}
		probes := rapid.SliceOf(serial).Draw(t, "others")
		for _, e := range theirs.RevokedCertificateEntries {
			probes, want[e.SerialNumber.String()] = append(probes, e.SerialNumber), Entry{RevokedAt: e.RevocationTime, Reason: e.ReasonCode}
		}
		for _, s := range probes {
			got, ok := ours.Lookup(s)
			if expected, listed := want[s.String()]; ok != listed || got != expected {
				t.Fatalf("serial %x: got %v, want %v", s, got, expected)
			}
		}
		if ours.Len() != len(want) || !ours.NextUpdate.Equal(theirs.NextUpdate) || ours.CheckSignatureFrom(ca.Cert) != nil {
			t.Fatal("the header differs")
		}
	})
}

func TestLookupDoesNotAllocate(t *testing.T) {
	ca := testpki.NewRoot("ca")
	l, absent := testpki.Must(Parse(signed(ca, listing(ca.Cert, 1)))), big.NewInt(1)
	h.Equal(t, "allocations", testing.AllocsPerRun(100, func() {
		l.Lookup(ca.Cert.SerialNumber)
		l.Lookup(absent)
	}), 0)
}

func FuzzParse(f *testing.F) {
	ca := testpki.NewRoot("ca")
	leaf := ca.Issue("leaf", testpki.WithCRL("http://crl.test")).Cert
	f.Add(signed(ca, listing(leaf, 1), listing(ca.Cert, 6), idp(pointName("http://crl.test"), tagged(3, false, 5, 0x60))))
	f.Add(signed(ca, listing(leaf, 1), deltaOf(1), extension(false, testpki.Must(asn1.Marshal([][]asn1.RawValue{{pointName("http://a")}})), 2, 5, 29, 46)))
	f.Fuzz(func(t *testing.T, data []byte) {
		l, err := Parse(data)
		if err != nil {
			return
		}
		_, _ = l.covers(leaf)
		h.Equal(t, "good, by lists that all have it", Judge(Query{Cert: leaf, Issuer: ca.Cert}, []Source{{l, ""}}).Status == Good, false)
		if theirs, err := x509.ParseRevocationList(l.Raw); err == nil {
			for _, e := range theirs.RevokedCertificateEntries {
				_, ok := l.Lookup(e.SerialNumber)
				h.Equal(t, "an entry that crypto/x509 finds", ok || e.SerialNumber.Sign() < 0, true)
			}
		}
	})
}
