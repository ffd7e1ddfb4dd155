package acme

import (
	"crypto/x509"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// testChains is a PKI whose one issuer is certified by two roots.
type testChains struct {
	leaf  *testpki.Identity
	roots *x509.CertPool
	certs map[string]*x509.Certificate
}

func newTestChains() testChains {
	rootA, rootB := testpki.NewRoot("A"), testpki.NewRoot("B")
	issuer := rootA.Issue("issuer", testpki.AsCA)
	leaf := issuer.Issue("a.test")
	named := func(names ...string) *x509.Certificate {
		return issuer.Certify("a.test", leaf.Key.Public(), func(c *x509.Certificate) { c.DNSNames = names })
	}
	expired := func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }
	return testChains{leaf: leaf, roots: rootA.Pool(), certs: map[string]*x509.Certificate{
		"leaf":     leaf.Cert,
		"with-www": named("a.test", "www.a.test"),
		"capitals": named("A.Test"),
		"only-www": named("www.a.test"),
		"direct":   rootA.Certify("a.test", leaf.Key.Public()),
		"another":  issuer.Issue("a.test").Cert,
		"intA":     issuer.Cert,
		"intB":     rootB.Certify("issuer", issuer.Key.Public(), testpki.AsCA),
		"expired":  rootA.Certify("issuer", issuer.Key.Public(), testpki.AsCA, expired),
		"namesake": rootA.Issue("issuer", testpki.AsCA).Cert,
		"rootA":    rootA.Cert,
		"rootB":    rootB.Cert,
		"A-by-B":   rootB.Certify("A", rootA.Key.Public(), testpki.AsCA),
		"B-by-A":   rootA.Certify("B", rootB.Key.Public(), testpki.AsCA),
	}}
}

func (c testChains) pick(names string) (certs []*x509.Certificate) {
	for name := range strings.FieldsSeq(names) {
		certs = append(certs, c.certs[name])
	}
	return certs
}

// arrange returns the names of the chain to install, or the error.
func (c testChains) arrange(sent []*x509.Certificate) string {
	chain, err := arrangeChain(sent, c.leaf.Key, []string{"a.test", "::1"}, c.roots, time.Now())
	if err != nil {
		return err.Error()
	}
	var names []string
	for _, cert := range chain {
		for name, known := range c.certs {
			if known.Equal(cert) {
				names = append(names, name)
			}
		}
	}
	return strings.Join(names, " ")
}

func TestArrangeChain(t *testing.T) {
	c := newTestChains()
	for sent, want := range map[string]string{
		"leaf intA":                  "leaf intA",
		"leaf intA rootA":            "leaf intA rootA",
		"leaf intA rootA intB rootB": "leaf intA rootA intB rootB",
		"leaf intA intB rootA rootB": "leaf intA rootA intB rootB",
		"rootA intA leaf":            "leaf intA rootA",
		"leaf leaf intA intA":        "leaf intA",
		"leaf expired intB":          "leaf intB expired",
		"leaf namesake intA":         "leaf intA namesake",
		"leaf intA A-by-B B-by-A":    "leaf intA A-by-B B-by-A",
		"with-www intA":              "with-www intA",
		"capitals intA":              "capitals intA",
		"direct":                     "direct rootA",
	} {
		h.Equal(t, sent, c.arrange(c.pick(sent)), want)
	}
	for sent, want := range map[string]string{
		"leaf":          "does not link",
		"leaf rootA":    "does not link",
		"leaf namesake": "does not link",
		"another intA":  "not for our key",
		"only-www intA": "it lacks a.test",
	} {
		h.Contains(t, c.arrange(c.pick(sent)), want)
	}
}

func TestPathToThePreferredRoot(t *testing.T) {
	c := newTestChains()
	for _, test := range []struct{ sent, root, want string }{
		{"leaf intA", "A", "leaf intA"},
		{"leaf intA", "B", ""},
		{"rootA intA leaf", "A", "leaf intA rootA"},
		{"leaf intA A-by-B", "A", ""},
		{"leaf intA A-by-B", "B", "leaf intA A-by-B"},
		{"leaf intA rootA intB rootB", "A", "leaf intA rootA intB rootB"},
		{"leaf intA rootA intB rootB", "B", "leaf intB rootB rootA intA"},
		{"leaf intA rootB", "B", ""},
		{"another intA", "A", ""},
	} {
		got := ""
		if found := viaRoot(c.pick(test.sent), c.leaf.Cert, test.root, time.Now()); found != nil {
			got = c.arrange(found)
		}
		h.Equal(t, test.sent+", to "+test.root, got, test.want)
	}
}
