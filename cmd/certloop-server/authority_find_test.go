package main

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"math/big"
	"os"
	"slices"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

const (
	abesSerial  = "c8fb8a5480ecac7511e9c366edfd89c2"
	abesDecimal = "267151717896548937612417327209178892738"
)

// operator runs authority commands in a folder with the CA "ca.pem" and an index.txt.
type operator struct {
	t  *testing.T
	ca *testpki.Identity
}

func newOperator(t *testing.T, settings string) operator {
	t.Helper()
	t.Chdir(t.TempDir())
	o := operator{t, testpki.NewRoot("Clients")}
	h.Write(t, "ca.pem", append(o.ca.CertPEM(), o.ca.KeyPEM()...))
	h.Write(t, "server.toml", "database = \"db\"\n[authority]\nlisten = \"127.0.0.1:8091\"\nissuer = \"ca.pem\"\nkey = \"ca.pem\"\n"+settings)
	var index string
	for serial, subject := range map[string]string{
		abesSerial: "/CN=abe", "10": "/CN=sixteen", "16": "/CN=twenty-two", "1001": "/CN=four thousand", "123456789012": "/CN=digits",
		"A1": "/CN=renewed", "A2": "/CN=renewed", "B1": "/OU=a/CN=kim", "B2": "/OU=b/CN=kim", "C1": "/CN=a1", "D1": `/CN=J\xC3\xB6rg`,
	} {
		index += fmt.Sprintf("V\t491231000000Z\t\t%s\tunknown\t%s\n", serial, subject)
	}
	h.Write(t, "index.txt", index+"E\t200101000000Z\t\tA0\tunknown\t/CN=renewed\nR\t491231000000Z\t250101000000Z,holdInstruction,holdInstructionNone\tE1\tunknown\t/CN=held\n")
	return o
}

func (o operator) run(args ...string) (string, error) {
	var out bytes.Buffer
	root := newRoot()
	root.SetArgs(append([]string{"--config", "server.toml", "authority"}, args...))
	root.SetOut(&out)
	root.SetErr(new(bytes.Buffer))
	root.SilenceUsage = true
	err := root.ExecuteContext(o.t.Context())
	return out.String(), err
}

func (o operator) must(args ...string) string {
	o.t.Helper()
	out, err := o.run(args...)
	h.Check(o.t, err)
	return out
}

func (o operator) refused(args []string, parts ...string) {
	o.t.Helper()
	before := o.revoked()
	_, err := o.run(args...)
	h.Fails(o.t, err, parts...)
	h.Equal(o.t, fmt.Sprint("revoked after ", args), o.revoked(), before)
}

// revoked returns the serials in the list of revocations, apart from the index's hold.
func (o operator) revoked() string {
	o.t.Helper()
	var serials []string
	for line := range strings.Lines(o.must("list", "--json")) {
		var row struct{ Serial string }
		h.Check(o.t, json.Unmarshal([]byte(line), &row))
		serials = append(serials, row.Serial)
	}
	return strings.Join(slices.DeleteFunc(serials, func(s string) bool { return s == "e1" }), " ")
}

func (o operator) issue(by *testpki.Identity, name string, serial int64, edits ...testpki.Edit) *testpki.Identity {
	id := by.Issue(name, append(edits, func(c *x509.Certificate) { c.SerialNumber = big.NewInt(serial) })...)
	h.Write(o.t, name+".crt", append(id.CertPEM(), by.CertPEM()...))
	return id
}

func TestRevokeFindsWhatIsMeant(t *testing.T) {
	for _, test := range []struct{ word, serials, name string }{
		{"abe", abesSerial, "abe"}, {"ABE", abesSerial, "abe"}, {"/CN=abe", abesSerial, "abe"}, {"serial=" + strings.ToUpper(abesSerial), abesSerial, "abe"},
		{"0x16", "16", "twenty-two"}, {"10", "10", "sixteen"}, {"123456789012", "123456789012", "digits"}, {"Jörg", "d1", "Jörg"},
		{"renewed", "a1 a2", "renewed"}, {"/OU=b/CN=kim", "b2", "kim"}, {"file.crt", "77", "file"},
		{"CN=abe", abesSerial, "abe"}, {"OU=b, CN=kim", "b2", "kim"}, {"CN=kim,OU=a", "b1", "kim"}, {"subject=OU = b, CN = kim", "b2", "kim"},
		{"sixteen\r", "10", "sixteen"}, {"\u200e" + abesSerial, abesSerial, "abe"},
	} {
		o := newOperator(t, `index = "index.txt"`)
		o.issue(o.ca, "file", 0x77)
		h.Contains(t, o.must("revoke", test.word), "revoked: unspecified", "the certificate of "+test.name, "index.txt too")
		h.Equal(t, test.word, o.revoked(), test.serials)
		h.Contains(t, o.must("list"), test.name)
	}
}

func TestRevokeRefusesWhatMayBeAnother(t *testing.T) {
	o := newOperator(t, `index = "index.txt"`)
	decimal, _ := new(big.Int).SetString(abesSerial, 16)
	o.issue(testpki.NewRoot("Clients"), "stranger", 0x10)
	h.Write(t, "two.crt", append(o.ca.Issue("one").CertPEM(), o.ca.Issue("two").CertPEM()...))
	for word, parts := range map[string][]string{
		decimal.String():             {"ambiguous", "give 0x" + abesSerial, "/CN=abe"},
		"serial=" + decimal.String(): {"ambiguous"},
		"4097":                       {"ambiguous", "four thousand"},
		"16":                         {"ambiguous", "sixteen", "twenty-two"},
		"a1":                         {"ambiguous", "/CN=a1", "/CN=renewed"},
		"kim":                        {"ambiguous", "/OU=a/CN=kim", "/OU=b/CN=kim"},
		"OU=c, CN=kim":               {"knows no such certificate"},
		"\u200e" + decimal.String():  {"ambiguous"},
		"ada":                        {"knows no such certificate"},
		"":                           {"knows no such certificate"},
		"0x4f2a":                     {"knows no such certificate", "--force"},
		"stranger.crt":               {"not issued by Clients"},
		"issued/none.crt":            {"no such file"},
		"index.txt":                  {"no certificate"},
		"two.crt":                    {"several holders"},
		"ca.pem":                     {"self-signed"},
	} {
		o.refused([]string{"revoke", word}, parts...)
	}
	o.refused([]string{"revoke", "renewed", "--reason", "superseded"}, "ambiguous")
	o.refused([]string{"release", "held"}, "index.txt has it on hold")
	h.Contains(t, o.must("revoke", "0x4f2a", "--force"), "4f2a revoked", "knows no such certificate")
}

func TestRevokeWithoutKnowingWhatWasIssued(t *testing.T) {
	o := newOperator(t, "")
	o.must("revoke", "0xabe")
	o.must("revoke", "0x"+abesDecimal)
	for word, part := range map[string]string{"abe": "knows no names yet", "Dede": "give 0xDede", abesDecimal: "ambiguous", "4294967295": "give 0xffffffff"} {
		o.refused([]string{"revoke", word}, part)
	}
	for _, serial := range []string{"01", "1000", "4f2a", "FF", "fe", "ABCD", "12:34:56:78:90:12", abesSerial} {
		h.Contains(t, o.must("revoke", serial), " revoked: unspecified since ", "knows no such certificate")
	}
	h.Contains(t, o.must("import", "index.txt"), "1 imported, 0 already here\n", "certificates known: 13 (13 new)")
	h.Contains(t, o.must("revoke", "abe"), abesSerial+" was revoked already")
	o.must("release", "held")
	h.Contains(t, strings.Join(strings.Fields(o.must("certificates")), " "), "abe "+abesSerial+" revoked", "held e1 valid", "renewed a0 expired")
}

func TestBrokenIndexDoesNotStopARevocation(t *testing.T) {
	o := newOperator(t, `index = "index.txt"`)
	o.must("list")
	h.Write(t, "index.txt", "junk\n")
	out, err := o.run("revoke", "abe")
	h.Contains(t, out, abesSerial+" revoked")
	h.Fails(t, err, "index.txt: line 1")
	_, err = o.run("crl")
	h.Fails(t, err, "index.txt: line 1")
}

func TestLostDatabaseGivesNoCRL(t *testing.T) {
	o := newOperator(t, `unlisted = "unknown"`)
	o.issue(o.ca, "one", 1)
	o.issue(testpki.NewRoot("Others"), "stranger", 2)
	o.refused([]string{"import", "one.crt", "stranger.crt"}, "nothing was imported", "stranger")
	h.Contains(t, o.must("import", "one.crt"), "certificates known: 1 (1 new)")
	h.Contains(t, o.must("crl"), "BEGIN X509 CRL")
	h.Check(t, os.Remove("db"))
	o.must("revoke", "one.crt")
	o.refused([]string{"crl"}, "has been lost")
}

func TestCommandsWithSeveralCAs(t *testing.T) {
	o := newOperator(t, "name = \"root\"\n[[authority.ca]]\nname = \"sub\"\nissuer = \"sub.crt\"\nkey = \"sub.key\"\n")
	sub := o.issue(o.ca, "sub", 1, testpki.AsCA)
	h.Write(t, "sub.key", sub.KeyPEM())
	o.issue(sub, "leaf", 1)
	h.Contains(t, o.must("import", "leaf.crt"), "root: certificates known: 1", "sub: certificates known: 1")
	for _, args := range [][]string{{"revoke", "01"}, {"revoke", "02"}, {"crl"}, {"import", "index.txt"}, {"delegate", "a", "b"}} {
		o.refused(args, "--ca")
	}
	o.refused([]string{"revoke", "01", "--ca", "other"}, "root, sub")
	o.refused([]string{"revoke", "leaf.crt", "--ca", "root"}, "not issued by root")
	h.Contains(t, o.must("revoke", "leaf"), "from sub")
	h.Equal(t, "the root's list", o.must("list", "--json", "--ca", "root"), "")
	h.Contains(t, o.must("revoke", "sub.crt"), "from root")
}
