package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/go-acme/lego/v4/acme/api"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

// stepWorld is a world whose CA is step-ca.
type stepWorld struct {
	addressWorld
	process *h.Process
	address string
}

// findStepCA prefers the one that .ci/run has installed.
func findStepCA(t *testing.T) string {
	t.Helper()
	cache, _ := os.UserCacheDir() // without one, nothing is found there
	installed, _ := filepath.Glob(filepath.Join(cache, "certloop", "step-ca-*", "step-ca"))
	if _, err := exec.LookPath("step-ca"); err != nil && len(installed) > 0 {
		return installed[len(installed)-1]
	}
	return h.Need(t, "step-ca")
}

const stepConfig = `{
	"root": "root.pem", "crt": "issuer.pem", "key": "issuer.key",
	"address": %q, "dnsNames": ["127.0.0.1"],
	"logger": {"format": "text"},
	"db": {"type": "badgerv2", "dataSource": "db"},
	"crl": {"enabled": true, "generateOnRevoke": true, "idpURL": %q},
	"authority": {"provisioners": [{"type": "ACME", "name": "acme", "options": {"x509": {"template": %q}}}]}
}`

// stepTemplate is step-ca's own for a server, with a distribution point added.
const stepTemplate = `{
	"subject": {{ toJson .Subject }}, "sans": {{ toJson .SANs }},
	"keyUsage": ["digitalSignature"], "extKeyUsage": ["serverAuth", "clientAuth"],
	"crlDistributionPoints": [%q]
}`

// newStepWorld starts step-ca. Its certificates name its own HTTPS as the place of the CRL, or else crlURL.
func newStepWorld(t *testing.T, crlURL string) *stepWorld {
	t.Helper()
	program := findStepCA(t)
	s := &stepWorld{addressWorld: newAddressWorld(t), address: h.Address(t)}
	if crlURL == "" {
		crlURL = "https://" + s.address + "/1.0/crl"
	}
	s.root = testpki.NewRoot("step root")
	issuer := s.root.Issue("step issuer", testpki.AsCA)
	s.TrustFile = h.Write(t, s.path("step", "root.pem"), s.root.CertPEM())
	h.Write(t, s.path("step", "issuer.pem"), issuer.CertPEM())
	h.Write(t, s.path("step", "issuer.key"), issuer.KeyPEM())
	h.Write(t, s.path("step", "ca.json"), fmt.Sprintf(stepConfig, s.address, crlURL, fmt.Sprintf(stepTemplate, crlURL)))

	cmd := exec.Command(program, "ca.json", "--resolver", s.DNSAddr, "--insecure", "--acme-http-port", h.Port(s.http), "--acme-tls-port", h.Port(s.tls))
	cmd.Dir, cmd.Env = s.path("step"), []string{"STEPPATH=" + s.path("step"), "HOME=" + s.path("step")}
	s.process = h.StartCmd(t, cmd).AwaitPort(s.address)
	s.DirectoryURL = "https://" + s.address + "/acme/acme/directory"
	s.configure(certificate("web", ownNames))
	return s
}

// revokeFromACopy revokes the live certificate from a copy of the device, so that only the CA can tell the device.
func (s *stepWorld) revokeFromACopy() {
	s.t.Helper()
	twin := h.PublicDir(s.t)
	h.StartIn(s.t, s.Dir, "cp", "-a", "state", "certloop.toml", twin).Expect(0)
	h.Start(s.t, binaries.Path(s.t, "certloop"), "--config", filepath.Join(twin, "certloop.toml"), "revoke", "web").Expect(0)
}

func (s *stepWorld) listed(leaf *x509.Certificate) bool {
	client := http.Client{Transport: s.transport(), Timeout: h.Patience}
	resp, err := client.Get("https://" + s.address + "/1.0/crl")
	h.Check(s.t, err)
	defer resp.Body.Close()
	list := testpki.Must(x509.ParseRevocationList(testpki.Must(io.ReadAll(resp.Body))))
	return slices.ContainsFunc(list.RevokedCertificateEntries, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(leaf.SerialNumber) == 0 })
}

func (s *stepWorld) transport() *http.Transport {
	return &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: s.root.Pool()}}
}

func TestStepCAIssuesRenewsAndRevokes(t *testing.T) {
	t.Parallel()
	s := newStepWorld(t, "")
	s.once(0)
	first, status := s.live("web"), s.status().Certificates[0]
	h.Equal(t, "status", fmt.Sprint(status.OK, " ", status.CRL, " ", status.RenewReason), "true good half of its life is left")
	s.expectNoTokens()
	s.once(0)
	h.Equal(t, "the same after another run", s.live("web").Equal(first), true)

	s.certloop("renew", "web").Expect(0)
	expectNewKey(t, first, s.live("web"))
	for _, reason := range []string{"unspecified", "superseded", "keyCompromise"} {
		old := s.live("web")
		s.certloop("revoke", "web", "--reason", reason).Expect(0)
		h.Equal(t, reason+": on the CRL", s.listed(old), true)
		expectNewKey(t, old, s.live("web"))
	}
	s.certloop("revoke", "web", "--serial", pki.Serial(s.live("web"))).Expect(0)
	h.Equal(t, "status is OK", s.status().OK, true)
}

// step-ca fails one of two writes that conflict.
func TestStepCAWithManyOrdersAtOnce(t *testing.T) {
	t.Parallel()
	s := newStepWorld(t, "")
	s.configure(manyCertificates(8, 4)...)
	s.once(0)
	h.Equal(t, "status is OK", s.status().OK, true)
}

// A certificate that is added later is the usual reason to look into the order list.
func TestStepCASpoilsAnAccountWhoseOrderListIsRead(t *testing.T) {
	t.Parallel()
	s := newStepWorld(t, "")
	s.once(0)
	s.configure(certificate("web", ownNames), certificate("later", `"later.{installation}"`))
	s.once(0)

	account := testpki.Must(state.Inspect(s.path("state"))).Account(s.DirectoryURL)
	registration, key, err := account.Load()
	h.Check(t, err)
	otherClient := testpki.Must(api.New(&http.Client{Transport: s.transport()}, "", s.DirectoryURL, registration.URL, key))
	_, _, err = otherClient.Certificates.Get(registration.Orders, true)
	h.Check(t, err)
	s.certloop("renew", "web").Expect(1, "it has spoilt this account")
	s.process.AwaitOutput("error unmarshaling orderIDs")

	folders := testpki.Must(filepath.Glob(s.path("state", "accounts", "*")))
	h.Check(t, os.Rename(folders[0], s.path("spoilt")))
	s.certloop("renew", "web").Expect(0, "created the account")
}

func TestStepCARevokesByItsCRL(t *testing.T) {
	t.Parallel()
	s := newStepWorld(t, "")
	s.configure("[crl]", `max_age = "1s"`, certificate("web", ownNames, `key_policy = "reuse"`))
	s.once(0)
	first := s.live("web")
	s.revokeFromACopy()
	h.Until(t, "the revocation to be seen", func() bool { return strings.Contains(s.once(0).Output(), "it is revoked") })
	second := s.live("web")
	expectNewKey(t, first, second)

	s.revokeFromACopy()
	s.certloop("run")
	expectNewKey(t, second, s.awaitNew("web", second))
}

func TestStepCAWhoseCRLIsUnreachable(t *testing.T) {
	t.Parallel()
	var front tap
	server := httptest.NewUnstartedServer(nil)
	defer server.Close()
	s := newStepWorld(t, "http://"+server.Listener.Addr().String()+"/1.0/crl")
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "https", Host: s.address})
	proxy.Transport = s.transport()
	server.Config.Handler = front.wrap(proxy)
	front.inject("/", answer(502, ""))
	server.Start()

	s.once(0, "no usable CRL")
	status := s.status().Certificates[0]
	h.Equal(t, "at first", fmt.Sprint(status.OK, " ", status.CRL, " ", len(status.Warnings)), "true unavailable 1")
	s.configure("[notify]", `command = ["tee", "-a", "events"]`, `failing_after = "1ms"`, certificate("web", ownNames))
	s.once(0)
	s.once(0)
	s.certloop("status").Expect(1, "HTTP 502")
	h.Contains(t, string(h.Read(t, s.path("events"))), `"event":"failing"`, "HTTP 502")

	front.inject("/", nil)
	s.once(0)
	status = s.status().Certificates[0]
	h.Equal(t, "once it is back", fmt.Sprint(status.OK, " ", status.CRL, " ", len(status.Warnings)), "true good 0")
}

func TestStepCACommonNames(t *testing.T) {
	t.Parallel()
	s := newStepWorld(t, "")
	const names = `["{installation}", "vpn.{installation}"]`
	s.configure(certificate("web", names))
	s.once(0)
	h.Equal(t, "unasked", s.live("web").Subject.CommonName, "")
	s.configure(certificate("web", names, `common_name = "vpn.{installation}"`))
	s.once(0, "lacks the common name")
	named := s.live("web")
	h.Equal(t, "asked for", named.Subject.CommonName, "vpn."+s.status().Installation)

	s.configure(certificate("web", names, `common_name = "Some Device"`))
	s.once(1, "badCSR", "common_name")
	h.Equal(t, "the old one stays", s.live("web").Equal(named), true)
}

func TestStepCAWithOpenVPN(t *testing.T) {
	t.Parallel()
	h.Need(t, "openvpn")
	s := newStepWorld(t, "")
	s.once(0)
	s.configure(certificate("web", ownNames, "[[certificate.deploy]]", `preset = "openvpn"`, `dir = "vpn"`, `reload = ["true"]`))
	s.once(0, "lacks the common name")
	h.Equal(t, "common name", s.live("web").Subject.CommonName, s.status().Installation)

	client := s.root.Issue("client")
	identity := h.Write(t, s.path("client.pem"), append(client.CertPEM(), client.KeyPEM()...))
	server := h.OpenVPN(t, fmt.Sprintf("cert %s\nkey %[1]s\nca %s", s.path("vpn", "web.pem"), s.TrustFile))
	server.OpenVPNClient(t, s.TrustFile, identity).AwaitOutput("Initialization Sequence Completed")
}

func TestStepCAIgnoresMustStaple(t *testing.T) {
	t.Parallel()
	s := newStepWorld(t, "")
	s.configure(certificate("web", ownNames, "must_staple = true"))
	s.once(1, "ignored must_staple")
	first := s.live("web")
	s.once(1, "ignored must_staple")
	s.certloop("status").Expect(1, "ignored must_staple")
	h.Equal(t, "the same after another run", s.live("web").Equal(first), true)
}

func TestStepCARefusesAKeyChange(t *testing.T) {
	t.Parallel()
	s := newStepWorld(t, "")
	s.once(0)
	key := s.accountKey()
	s.certloop("rotate-account-key").Expect(1, "does not change account keys", "stays in use")
	s.certloop("rehearse", "web").Expect(0)
	s.certloop("renew", "web").Expect(0)
	h.Equal(t, "the account key is the same", s.accountKey() == key, true)
}

func TestStepCARehearsal(t *testing.T) {
	t.Parallel()
	s := newStepWorld(t, "")
	h.Write(t, s.config, s.ResolverConfig()+string(h.Read(t, s.config)))
	s.once(0)
	first := s.live("web")
	s.certloop("rehearse", "web").Expect(0, s.DirectoryURL, "/acme/acme/account/", "dns-01 for")
	for _, check := range s.status().Certificates[0].Rehearsal.Checks {
		// The lab's name server is no resolver, so nothing answers for the names above its zone.
		h.Equal(t, check.Name+": "+check.Found, check.Result == state.Passed || strings.HasPrefix(check.Name, "CAA"), true)
	}
	h.Equal(t, "the same after a rehearsal", s.live("web").Equal(first), true)
	s.expectNoTokens()
	s.process.Stop()
	s.certloop("rehearse", "web").Expect(1, "connection refused")
}

func TestStepCAWithAddresses(t *testing.T) {
	t.Parallel()
	newStepWorld(t, "").proveAddress("127.0.0.1", "127.0.0.1", "127.0.0.1")
}
