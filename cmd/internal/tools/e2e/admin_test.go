package e2e

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/server"
	serverconfig "github.com/certloop/certloop/cmd/internal/server/service"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// askAdmin returns the status and the body. The token may be empty.
func askAdmin(t *testing.T, c *http.Client, method, url, token string) string {
	t.Helper()
	r := testpki.Must(http.NewRequestWithContext(t.Context(), method, url, nil))
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := c.Do(r)
	h.Check(t, err)
	defer response.Body.Close()
	return response.Status + " " + string(testpki.Must(io.ReadAll(response.Body)))
}

func TestAdminPresentsTheAPIsCertificate(t *testing.T) {
	t.Parallel()
	s, ca := newService(t, `tls_certificate = "api.pem"`, `tls_key = "api.pem"`, "[admin]", `listen = "127.0.0.1:0"`), testpki.NewRoot("ca")
	leaf := ca.Issue("api")
	h.Write(t, filepath.Join(s.dir, "api.pem"), append(leaf.KeyPEM(), leaf.CertPEM()...))
	options := testpki.Must(serverconfig.Load(s.Config)).Server
	options.Admin.UseAPICertificate = true // as for an address other than loopback, where no test listens
	running := testpki.Must(server.Start(t.Context(), options, slog.New(slog.DiscardHandler)))
	h.Background(t, func(ctx context.Context) { _ = running.Run(ctx) })
	state, err := handshake(running.AdminAddr.String(), &tls.Config{RootCAs: ca.Pool()})
	h.Check(t, err)
	h.Equal(t, "the API's certificate", state.PeerCertificates[0].Equal(leaf.Cert), true)
}

// One node has everything, and plain HTTP. The other reaches its sender through a socket, and has TLS.
func TestAdminOnTwoNodes(t *testing.T) {
	t.Parallel()
	plain, secure := h.Address(t), h.Address(t)
	s := newService(t, "[kvpsend]", `listen = "kvpsend.sock"`, "[admin]", fmt.Sprintf("listen = %q", plain))
	root := testpki.NewRoot("admin root")
	leaf := root.Issue("localhost")
	h.Write(t, filepath.Join(s.dir, "admin.pem"), leaf.CertPEM())
	h.Write(t, filepath.Join(s.dir, "admin.key"), leaf.KeyPEM())
	other := h.NewNode(t, binaries.Path(t, "certloop-server"), filepath.Join(s.dir, "admin.toml"), fmt.Sprintf(
		"zone = \"dev.certloop.test\"\ndatabase = \"server.db\"\n[api]\nlisten = %q\nkvpsend = \"kvpsend.sock\"\n"+
			"[admin]\nlisten = %q\ntls_certificate = \"admin.pem\"\ntls_key = \"admin.key\"\n", h.Address(t), secure))

	token, readOnly := s.Line("admin-token", "create", "ops"), s.Line("admin-token", "create", "--read-only", "support")
	s.Command("admin-token", "create", "ops").Expect(1, "already")
	s.Start()
	other.Start()
	awaitHealthy(t, s.url)
	i := enrol(t, s.url, s.Line("enroll-code"))
	published := i.mustPublish(s.url, s.dns)

	roots := x509.NewCertPool()
	roots.AddCert(root.Cert)
	c := &http.Client{Jar: testpki.Must(cookiejar.New(nil)), Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, ServerName: "localhost"}}}
	defer c.CloseIdleConnections()
	plain, secure = "http://"+plain, "https://"+secure
	h.Contains(t, askAdmin(t, c, "GET", plain+"/v1/installations", ""), "401")
	h.Contains(t, askAdmin(t, c, "GET", s.url+"/v1/installations", token), "405")
	h.Contains(t, askAdmin(t, c, "GET", secure+"/v1/installations", readOnly), "200 OK", i.ID)
	awaitSummary := func(node, part string) {
		h.Until(t, part, func() bool { return strings.Contains(askAdmin(t, c, "GET", node+"/v1/summary", readOnly), part) })
	}
	awaitSummary(plain, `"name_servers":[{"name":"local","ok":true}]`)
	awaitSummary(secure, `"name_servers":[{"name":"local","ok":true}]`)

	h.Contains(t, askAdmin(t, c, "POST", secure+"/v1/installations/"+i.ID+"/disable", token), "204")
	other.AwaitOutput(`actor="token ops"`)
	h.Until(t, "the disabled device's token to go", func() bool { return !strings.Contains(fmt.Sprint(h.TXT(t, s.dns, i.Name)), published) })

	response, err := c.PostForm(secure+"/login", url.Values{"token": {token}})
	h.Check(t, err)
	h.Check(t, response.Body.Close())
	h.Contains(t, response.Request.Response.Header.Get("Set-Cookie"), "__Host-", "Secure")
	h.Contains(t, askAdmin(t, c, "GET", secure, ""), "Expiries by week")

	listed := s.Command("admin-token", "list", "--json").Expect(0, `"access":"read-only"`, `"last_used":"20`).Output()
	refused := s.Command("admin-token", "revoke", token).Expect(1, "no admin token").Output()
	s.Command("admin-token", "revoke", "ops").Expect(0, "revoked an admin token")
	h.Contains(t, askAdmin(t, c, "GET", plain+"/v1/summary", token), "401")
	h.Contains(t, askAdmin(t, c, "GET", secure, ""), "Log in to certloop")
	s.Stop()
	awaitSummary(secure, `"ok":false,"error":"kvpsend is down`)
	h.Equal(t, "the token in some output", strings.Contains(listed+refused+s.Output()+other.Output(), token), false)
}
