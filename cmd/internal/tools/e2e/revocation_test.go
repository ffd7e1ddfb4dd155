package e2e

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/text"
)

// authority configures certloop-server for a CA whose files are in the world's folder.
func (w *world) authority(name, address string, settings ...string) *h.Node {
	return h.NewNode(w.t, binaries.Path(w.t, "certloop-server"), w.path(name+".toml"),
		fmt.Sprintf("database = \"ca.db\"\n[authority]\nlisten = %q\nissuer = \"issuers/ca.pem\"\n%s\n", address, strings.Join(settings, "\n")))
}

// reissue makes Pebble's certificates come from another issuer, after an edit.
func (w *world) reissue(issuer *testpki.Identity, edit testpki.Edit) {
	w.ca.inject(directoryPath, hide("renewalInfo"))
	w.ca.inject(certPath, rewrite(func(body []byte) []byte {
		leaf := testpki.Must(pki.ParseCertificates(body))[0]
		return pki.EncodeCertificates(issuer.Certify("x", leaf.PublicKey, func(c *x509.Certificate) {
			c.SerialNumber, c.DNSNames, c.IPAddresses = leaf.SerialNumber, leaf.DNSNames, nil
		}, edit), issuer.Cert)
	}))
}

func TestAuthorityAgainstOpenSSL(t *testing.T) {
	t.Parallel()
	h.Need(t, "openssl")
	c := newPrivateCA(t)
	leaf := c.issue("leaf.pem", testpki.WithOCSP("http://"+c.listen), testpki.WithCRL("http://"+c.listen+"/crl"))
	serial, node := pki.Serial(leaf), c.authority("server", c.listen, `key = "ca.key"`).Start()
	expect := func(status string, parts ...string) {
		t.Helper()
		h.Until(t, status, func() bool {
			return strings.Contains(c.ask("-issuer", "issuers/ca.pem", "-cert", "leaf.pem").Expect(0).Output(), ": "+status)
		})
		for _, hash := range []string{"-sha1", "-sha256", "-sha384", "-sha512"} {
			output := c.ask("-issuer", "issuers/ca.pem", hash, "-cert", "leaf.pem").Expect(0, append(parts, "Response verify OK", ": "+status)...).Output()
			h.Equal(t, "a warning about the nonce", strings.Contains(output, "WARNING"), false)
		}
		h.Write(t, c.path("crl.pem"), node.Command("authority", "crl").Expect(0).Stdout.String())
		verify := h.StartIn(t, c.Dir, "openssl", "verify", "-crl_check", "-CRLfile", "crl.pem", "-CAfile", "issuers/ca.pem", "leaf.pem")
		h.Equal(t, "openssl verify accepts it", verify.Wait() == 0, status == "good")
		for _, args := range [][]string{{}, {"--crl", c.path("crl.pem")}} {
			check := c.certloop(append([]string{"check", c.path("leaf.pem")}, args...)...).Expect(map[string]int{"revoked": 3}[status], parts...)
			h.Equal(t, "first word", strings.Fields(check.Stdout.String())[0], status)
		}
	}
	expect("good")
	node.Command("authority", "revoke", serial, "--reason", "certificateHold").Expect(0)
	expect("revoked", "certificateHold")
	node.Command("authority", "release", "0x"+strings.ToUpper(serial)).Expect(0)
	expect("good")
	lost := time.Now().Add(-time.Hour)
	node.Command("authority", "revoke", serial, "--reason", "keyCompromise", "--invalid-at", text.Time(lost), "--comment", "left on a train").Expect(0)
	expect("revoked", "keyCompromise")
	node.Command("authority", "release", serial).Expect(1, "not on hold")
	node.Command("authority", "revoke", "xyz").Expect(2, "hexadecimal")
	node.Command("authority", "list").Expect(0, serial, "left on a train")
	c.certloop("check", c.path("leaf.pem"), "--signed-at", text.Time(lost.Add(-time.Minute))).Expect(0, "for that signature")
	c.certloop("check", c.path("leaf.pem"), "--signed-at", text.Time(lost.Add(time.Minute)), "--json").Expect(3, `"status": "revoked"`, `"method": "ocsp"`)

	node.Command("authority", "delegate", c.path("signer.pem"), c.path("signer.key")).Expect(0)
	node.Command("authority", "delegate", c.path("signer.pem"), c.path("signer.key")).Expect(1, "exists")
	h.StartIn(t, c.Dir, "openssl", "x509", "-in", "signer.pem", "-noout", "-text").Expect(0, "OCSP Signing", "OCSP No Check")
	node.Stop()
	c.certloop("check", c.path("leaf.pem")).Expect(4, "unavailable", "connection refused")
	c.authority("unfit", c.listen, `signer_certificate = "leaf.pem"`, `signer_key = "leaf.pem"`).Command("run").Expect(2, "OCSPSigning")
	c.authority("delegate", c.listen, `signer_certificate = "signer.pem"`, `signer_key = "signer.key"`).Start()
	expect("revoked", "keyCompromise")
}

func TestWhatOpenSSLsCAWrites(t *testing.T) {
	t.Parallel()
	h.Need(t, "openssl")
	c := newPrivateCA(t)
	lost, kept := c.issue("lost.pem", func(c *x509.Certificate) { c.Subject.CommonName = "lost" }), c.issue("kept.pem")
	h.Write(t, c.path("index.txt"), "")
	h.Write(t, c.path("ca.cnf"), "[ca]\ndefault_ca = x\n[x]\ndatabase = index.txt\ncertificate = issuers/ca.pem\nprivate_key = ca.key\ndefault_md = sha256\ndefault_crl_days = 1\n")
	h.StartIn(t, c.Dir, "openssl", "ca", "-config", "ca.cnf", "-revoke", "lost.pem").Expect(0)
	h.StartIn(t, c.Dir, "openssl", "ca", "-config", "ca.cnf", "-gencrl", "-out", "v1.pem").Expect(0)
	h.StartIn(t, c.Dir, "openssl", "crl", "-in", "v1.pem", "-noout", "-text").Expect(0, "Version 1")
	check := func(name string, args ...string) *h.Process {
		return c.certloop(append([]string{"check", c.path(name), "--issuer", c.path("issuers", "ca.pem"), "--crl", c.path("v1.pem")}, args...)...)
	}
	check("lost.pem").Expect(3, "revoked lost")
	check("kept.pem").Expect(0, "good localhost", "this holds until")
	check("kept.pem", "--at", text.Time(time.Now().Add(2*day))).Expect(4, "unavailable", "expired")
	check("kept.pem", "--at", "tomorrow").Expect(2)
	check("ca.cnf").Expect(2, "no certificate")
	check("kept.pem", "--crl", c.path("ca.key")).Expect(2, "not a CRL")

	node := c.authority("server", c.listen, `key = "ca.key"`)
	node.Command("authority", "import", c.path("index.txt")).Expect(0, "1 imported")
	node.Command("authority", "import", c.path("index.txt")).Expect(0, "0 imported, 1 already here")
	node.Command("authority", "import", c.path("ca.cnf")).Expect(1, "line 1")
	listed := node.Command("authority", "list", "--json").Expect(0, pki.Serial(lost)).Output()
	h.Equal(t, "a valid one listed", strings.Contains(listed, pki.Serial(kept)), false)
}

func TestKeyInSoftHSM(t *testing.T) {
	t.Parallel()
	tool, util := h.Need(t, "pkcs11-tool"), h.Need(t, "softhsm2-util")
	for mechanism, key := range map[string]crypto.Signer{"SHA256-RSA-PKCS": testpki.Must(rsa.GenerateKey(rand.Reader, 2048)), "ECDSA": testpki.NewKey()} {
		c := newPrivateCA(t)
		c.issuer = testpki.NewRootWithKey("HSM CA", key)
		h.Write(t, c.path("issuers", "ca.pem"), c.issuer.CertPEM())
		c.issue("leaf.pem")
		env := "SOFTHSM2_CONF=" + h.Write(t, c.path("tokens", "conf"), "directories.tokendir = "+c.path("tokens")+"\n")
		h.Start(t, "env", env, util, "--init-token", "--free", "--label", "ca", "--pin", "1234", "--so-pin", "1234").Expect(0)
		h.Start(t, "env", env, util, "--import", h.Write(t, c.path("ca.key"), c.issuer.KeyPEM()), "--token", "ca", "--label", "ca", "--id", "01", "--pin", "1234").Expect(0)
		h.Check(t, os.Remove(c.path("ca.key")))
		sign := fmt.Sprintf("%s %s --module /usr/lib/softhsm/libsofthsm2.so --pin 1234 --sign --id 01 --mechanism %s", env, tool, mechanism)
		if mechanism == "ECDSA" {
			sign = "openssl dgst -$CERTLOOP_HASH -binary | " + sign
		}
		c.authority("wrong", c.listen, `key_command = ["echo", "no signature"]`).Command("run").Expect(1, "not a signature")
		c.authority("server", c.listen, "key_command = ["+config.Quote("sh", "-c", sign)+"]").Start()
		c.ask("-issuer", "issuers/ca.pem", "-cert", "leaf.pem").Expect(0, "Response verify OK", ": good")
		h.Write(t, c.path("crl.pem"), h.Get(t, "http://"+c.listen+"/crl.pem"))
		h.StartIn(t, c.Dir, "openssl", "verify", "-crl_check", "-CRLfile", "crl.pem", "-CAfile", "issuers/ca.pem", "leaf.pem").Expect(0)
	}
}

func TestCAWithCRLsAndNoOCSP(t *testing.T) {
	t.Parallel()
	w, address := newWorld(t, lab.PebbleOptions{}), h.Address(t)
	w.root = testpki.NewRoot("CRL CA")
	h.Write(t, w.path("issuers", "ca.pem"), append(w.root.CertPEM(), w.root.KeyPEM()...))
	node := w.authority("ca", address, `key = "issuers/ca.pem"`).Start()
	w.reissue(w.root, testpki.WithCRL("http://"+address+"/crl"))
	w.configure("[crl]", `max_age = "1s"`, certificate("web", ownNames, `key_policy = "reuse"`))
	w.once(0)
	first := w.live("web")
	h.Equal(t, "preloaded", w.status().Certificates[0].CRL, "good")

	node.Command("authority", "revoke", pki.Serial(first)).Expect(0)
	h.Until(t, "the revocation to be seen", func() bool { return strings.Contains(w.once(0).Output(), "it is revoked") })
	second := w.live("web")
	expectNewKey(t, first, second)

	daemon := w.certloop("run").AwaitOutput("msg=running")
	node.Command("authority", "revoke", pki.Serial(second)).Expect(0)
	expectNewKey(t, second, w.awaitNew("web", second))
	node.Stop()
	daemon.Stop()
	w.once(0)
	w.expectIssued(3, 3)
}

func TestRevokedIssuerIsReplaced(t *testing.T) {
	t.Parallel()
	w, address := newWorld(t, lab.PebbleOptions{}), h.Address(t)
	w.root = w.HTTPS
	h.Write(t, w.path("issuers", "ca.pem"), append(w.root.CertPEM(), w.root.KeyPEM()...))
	node := w.authority("ca", address, `key = "issuers/ca.pem"`).Start()
	issuer := func() *testpki.Identity {
		return w.root.Issue("issuer", testpki.AsCA, testpki.WithCRL("http://"+address+"/crl"))
	}
	lost := issuer()
	w.reissue(lost, testpki.WithOCSP())
	w.once(0)
	w.reissue(issuer(), testpki.WithOCSP())
	node.Command("authority", "revoke", pki.Serial(lost.Cert), "--reason", "cACompromise").Expect(0)
	h.Until(t, "the revocation to be seen", func() bool { return strings.Contains(w.once(0).Output(), "cACompromise") })
	w.expectIssued(2, 2)
}

func TestBundleKeepsRevokedClientsOut(t *testing.T) {
	t.Parallel()
	h.Need(t, "openvpn")
	h.Need(t, "nginx")
	c := newPrivateCA(t)
	ca, server, bundle := c.path("issuers", "ca.pem"), c.path("server.pem"), c.path("out", "crls.pem")
	c.issue("server.pem")
	c.issue("kept.pem", testpki.WithCRL("http://"+c.listen+"/crl"))
	lost, node := c.issue("lost.pem"), c.authority("server", c.listen, `key = "ca.key"`).Start()
	configure := func(reload ...string) {
		h.Write(t, c.config, "state_dir = \"state\"\n[crl]\nmax_age = \"1s\"\n[[crl.bundle]]\npath = \"out/crls.pem\"\nmode = \"0640\"\nca = \"issuers/ca.pem\"\ncertificates = \"kept.pem\"\nreload = ["+config.Quote(reload...)+"]\n")
	}
	configure("false")
	c.once(1, "reload: false")
	c.certloop("status").Expect(1, "attention")
	h.Equal(t, "mode", testpki.Must(os.Stat(bundle)).Mode(), 0o640)
	nginx := h.Nginx(t, "ssl", fmt.Sprintf("ssl_certificate %s; ssl_certificate_key %[1]s; ssl_verify_client on; ssl_client_certificate %s; ssl_crl %s; location / { return 204; }", server, ca, bundle))
	vpn := h.OpenVPN(t, fmt.Sprintf("cert %s\nkey %[1]s\nca %s\ncrl-verify %s", server, ca, bundle))
	configure(nginx.Reload...)
	c.certloop("run")
	admitted := func(name string) bool {
		pair := testpki.Must(tls.LoadX509KeyPair(c.path(name), c.path(name)))
		client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: c.issuer.Pool(), Certificates: []tls.Certificate{pair}}}}
		resp, err := client.Get("https://" + nginx.Address)
		return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusNoContent
	}
	h.Equal(t, "before", admitted("lost.pem"), true)
	node.Command("authority", "revoke", pki.Serial(lost)).Expect(0)
	h.Until(t, "nginx to refuse it", func() bool { return !admitted("lost.pem") })
	h.Equal(t, "the good one", admitted("kept.pem"), true)
	// Without a tunnel device OpenVPN serves one client at a time, and reads the file before the client comes.
	earlier := vpn.OpenVPNClient(t, ca, c.path("kept.pem")).AwaitOutput("Initialization Sequence Completed")
	earlier.Stop()
	refused := vpn.OpenVPNClient(t, ca, c.path("lost.pem"))
	vpn.AwaitOutput("certificate revoked")
	refused.Stop()
	vpn.OpenVPNClient(t, ca, c.path("kept.pem")).AwaitOutput("Initialization Sequence Completed")
}

func TestBundleWarnsLongBeforeExpiry(t *testing.T) {
	t.Parallel()
	c := newPrivateCA(t)
	var served atomic.Pointer[[]byte]
	served.Store(new(c.issuer.CRL(x509.RevocationList{ThisUpdate: time.Now().Add(-21 * day), NextUpdate: time.Now().Add(9 * day)})))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(*served.Load()) }))
	defer server.Close()
	h.Write(t, c.config, fmt.Sprintf("state_dir = \"state\"\n[notify]\ncommand = [\"tee\", \"-a\", \"events\"]\n[[crl.bundle]]\npath = \"out/crls.pem\"\nca = \"issuers/ca.pem\"\nurls = %q\n", server.URL))
	c.once(1, "locks every client out")
	before := snapshot(t, c.path("out"))
	served.Store(new(testpki.NewRoot("Private CA").CRL(x509.RevocationList{Number: big.NewInt(2)})))
	c.once(1, "signature")
	expectUnchanged(t, c.path("out"), before)
	h.Equal(t, "events", strings.Count(string(h.Read(t, c.path("events"))), `"event":"expiring"`), 1)
}
