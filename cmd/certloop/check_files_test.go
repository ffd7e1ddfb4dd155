package main

import (
	"crypto/x509"
	"fmt"
	"math/big"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/revocation"
)

func TestCheckJudgesEveryLeaf(t *testing.T) {
	root, dir := testpki.NewRoot("root"), t.TempDir()
	good, lost, stranger := root.Issue("good").Cert, root.Issue("lost").Cert, testpki.NewRoot("other").Issue("stranger").Cert
	kept, lostCA := root.Issue("kept CA", testpki.AsCA).Cert, root.Issue("lost CA", testpki.AsCA).Cert
	f := checkUnder(t, root)
	f.crls = []string{h.Write(t, filepath.Join(dir, "crl"), root.CRL(x509.RevocationList{RevokedCertificateEntries: testpki.Listing(1, lost, lostCA)}))}
	for want, certs := range map[string][]*x509.Certificate{
		"good good":                         {good, good, root.Cert},
		"revoked lost good good":            {good, lost},
		"unavailable stranger: good good":   {good, stranger},
		"revoked lost unavailable stranger": {stranger, root.Cert, lost},
		"revoked lost good kept":            {kept, lostCA, root.Cert},
	} {
		var out strings.Builder
		err := f.print(&out, testpki.Must(f.check(t.Context(), h.Write(t, filepath.Join(dir, "file"), pki.EncodeCertificates(certs...)))))
		h.Equal(t, "exit status 0", err == nil, strings.HasPrefix(want, "good"))
		var words []string
		for line := range strings.Lines(out.String()) {
			words = append(words, strings.Fields(strings.ReplaceAll(line, ",", ""))[:2]...)
		}
		h.Equal(t, "lines", strings.TrimSuffix(strings.Join(words, " "), ":"), want)
	}
}

func TestCheckUsesTheSystemsRootsUnlessOneIsGiven(t *testing.T) {
	root, dir := testpki.NewRoot("root"), t.TempDir()
	ca := root.Issue("ca", testpki.AsCA)
	t.Setenv("SSL_CERT_FILE", h.Write(t, filepath.Join(dir, "system.pem"), root.CertPEM()))
	t.Setenv("SSL_CERT_DIR", t.TempDir())
	cert := h.Write(t, filepath.Join(dir, "cert.pem"), ca.Issue("leaf").CertPEM())
	crls := h.Write(t, filepath.Join(dir, "crls"), slices.Concat(root.CRL(x509.RevocationList{}), ca.CRL(x509.RevocationList{})))
	crossSigned := testpki.NewRoot("older").Certify("root", root.Key.Public(), testpki.AsCA)
	for _, test := range []struct {
		chain []*x509.Certificate
		want  revocation.Status
	}{
		{[]*x509.Certificate{ca.Cert}, revocation.Good},
		{[]*x509.Certificate{ca.Cert, crossSigned}, revocation.Good},
		{[]*x509.Certificate{ca.Cert, testpki.NewRoot("private").Cert}, revocation.Unavailable},
	} {
		chain := h.Write(t, filepath.Join(dir, "chain.pem"), pki.EncodeCertificates(test.chain...))
		r := testpki.Must((&checkFlags{issuers: []string{chain}, crls: []string{crls}, timeout: h.Patience, maxCRL: "1MiB"}).check(t.Context(), cert))
		h.Equal(t, r.Why, r.Status, test.want)
	}
}

// oddity is how a CA that OpenSSL makes differs from an ordinary one.
type oddity struct {
	key, sign, root, leaf string // arguments to genpkey, to each command that signs, and for the two certificates
	then                  string // shell commands that change the files
	cause                 string // if certloop cannot judge it
}

// The script leaves ca.pem, leaf.pem, and two CRLs, of which the second has the leaf.
const oddityScript = `set -e
printf '[req]\ndistinguished_name=dn\n[dn]\n[ca]\ndefault_ca=x\n[x]\ndatabase=index.txt\ndefault_md=default\ndefault_crl_days=1\n[rel]\nrelativename=rdn\n[rdn]\nCN=one\n' > cnf
export OPENSSL_CONF=cnf
touch index.txt
KEY="%s" SIGN="%s"
case "$KEY" in
DSA) openssl dsaparam -genkey -noout -out ca.key 1024 ;;
*) openssl genpkey -algorithm ${KEY:-EC -pkeyopt ec_paramgen_curve:P-256} -out ca.key ;;
esac
openssl req -new -x509 -key ca.key -subj /CN=root $SIGN %s -out ca.pem
openssl req -new -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout leaf.key -subj /CN=leaf -CA ca.pem -CAkey ca.key $SIGN %s -out leaf.pem
ca() { openssl ca -cert ca.pem -keyfile ca.key $(echo "$SIGN" | sed 's/^-\(sha\|md5\)/-md \1/') "$@"; }
ca -gencrl -out clean.crl
ca -revoke leaf.pem
ca -gencrl -out listed.crl
%s
`

func TestCheckReadsWhatOpenSSLWrites(t *testing.T) {
	h.Need(t, "openssl")
	const rsa, isCA = "RSA -pkeyopt rsa_keygen_bits:1280", "-addext basicConstraints=critical,CA:true"
	forCRLs := func(command string) string {
		return "for c in clean.crl listed.crl; do " + command + "; mv new $c; done"
	}
	for name, o := range map[string]oddity{
		"version 1":              {},
		"RSA and SHA-1":          {key: rsa, sign: "-sha1", root: isCA},
		"ECDSA and SHA-1":        {sign: "-sha1"},
		"SHA-224":                {sign: "-sha224"},
		"SHA3":                   {key: rsa, sign: "-sha3-256"},
		"PSS":                    {key: rsa, sign: "-sigopt rsa_padding_mode:pss"},
		"PSS and SHA-1":          {key: rsa, sign: "-sha1 -sigopt rsa_padding_mode:pss"},
		"a PSS key":              {key: "RSA-PSS -pkeyopt rsa_keygen_bits:1280"},
		"DSA":                    {key: "DSA"},
		"Ed25519":                {key: "ED25519"},
		"a compressed key":       {then: "openssl ec -in ca.key -conv_form compressed -out small.key; openssl req -new -x509 -key small.key -subj /CN=root -out ca.pem"},
		"a root with MD5":        {key: rsa, root: "-md5"},
		"only a key usage":       {root: "-addext keyUsage=keyCertSign,cRLSign"},
		"another spelling":       {then: "openssl req -new -x509 -key ca.key -subj '/CN= ROOT' -out ca.pem"},
		"a root's odd serial":    {root: "-set_serial -1"},
		"serial 0":               {leaf: "-set_serial 0"},
		"a rare curve's leaf":    {leaf: "-pkeyopt ec_paramgen_curve:brainpoolP256r1"},
		"a relative point":       {leaf: "-addext crlDistributionPoints=rel"},
		"odd extensions":         {leaf: "-addext subjectAltName=URI:http://%zz,DNS:bücher.test -addext subjectKeyIdentifier=critical,hash"},
		"trust settings":         {then: "for c in ca.pem leaf.pem; do openssl x509 -in $c -addtrust clientAuth -out new; mv new $c; done"},
		"DER and a line end":     {then: "openssl x509 -in leaf.pem -outform DER -out new; echo >> new; mv new leaf.pem; " + forCRLs("openssl crl -in $c -outform DER -out new; echo >> new")},
		"PKCS #7":                {then: forCRLs("openssl crl2pkcs7 -in $c -certfile ca.pem -out new") + "; cp clean.crl ca.pem"},
		"with text":              {then: "openssl x509 -in leaf.pem -text -out new; mv new leaf.pem; " + forCRLs("openssl crl -in $c -text -out new")},
		"MD5":                    {key: rsa, sign: "-md5", cause: "signed with MD5"},
		"Ed448":                  {key: "ED448", cause: "signed with Ed448"},
		"a rare curve":           {key: "EC -pkeyopt ec_paramgen_curve:brainpoolP256r1", cause: "brainpoolP256r1"},
		"a short key":            {key: "RSA -pkeyopt rsa_keygen_bits:512", cause: "only 512 bits"},
		"an issuer that's no CA": {root: "-addext basicConstraints=CA:false", cause: "not marked as a CA's"},
		"PKCS #12":               {then: "openssl pkcs12 -export -in leaf.pem -inkey leaf.key -passout pass: -out new; mv new leaf.pem", cause: "PKCS #12"},
		"DER that is cut short":  {then: "openssl x509 -in leaf.pem -outform DER | head -c 200 > new; mv new leaf.pem", cause: "cut short"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			h.StartIn(t, dir, "sh", "-c", fmt.Sprintf(oddityScript, o.key, o.sign, o.root, o.leaf, o.then)).Expect(0)
			for crl, want := range map[string]revocation.Status{"clean.crl": revocation.Good, "listed.crl": revocation.Revoked} {
				f := checkFlags{issuers: []string{filepath.Join(dir, "ca.pem")}, crls: []string{filepath.Join(dir, crl)}, timeout: h.Patience, maxCRL: "1MiB"}
				r, err := f.check(t.Context(), filepath.Join(dir, "leaf.pem"))
				if o.cause != "" {
					h.Equal(t, "no verdict", err != nil || r.Status == revocation.Unavailable, true)
					h.Contains(t, fmt.Sprint(err, r.Why), o.cause)
					continue
				}
				h.Check(t, err)
				h.Equal(t, r.Why, r.Status, want)
			}
		})
	}
}

func TestCheckReadsANegativeSerial(t *testing.T) {
	h.Need(t, "openssl")
	root, dir := testpki.NewRoot("root"), t.TempDir()
	h.Write(t, filepath.Join(dir, "ca.pem"), append(root.CertPEM(), root.KeyPEM()...))
	h.StartIn(t, dir, "openssl", "req", "-new", "-x509", "-key", "ca.pem", "-subj", "/CN=leaf", "-CA", "ca.pem", "-set_serial", "-5", "-out", "leaf.pem").Expect(0)
	for listed, want := range map[int64]revocation.Status{-5: revocation.Revoked, 5: revocation.Good, 251: revocation.Good} {
		entry := x509.RevocationListEntry{SerialNumber: big.NewInt(listed), RevocationTime: time.Now()}
		f := checkUnder(t, root)
		f.crls = []string{h.Write(t, filepath.Join(dir, "crl"), root.CRL(x509.RevocationList{RevokedCertificateEntries: []x509.RevocationListEntry{entry}}))}
		r := testpki.Must(f.check(t.Context(), filepath.Join(dir, "leaf.pem")))
		h.Equal(t, fmt.Sprint("with ", listed, " listed"), fmt.Sprint(r.Status, " ", r.Serial), fmt.Sprint(want, " -05"))
	}
}
