package service

import (
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/internal/web"
)

// readAdmin refuses a listener at which tokens would cross a network in the clear.
func readAdmin(t *config.Table, api *server.API) *server.Admin {
	a := &server.Admin{Listen: t.Listen("127.0.0.1:8081")}
	a.CertificateFile, a.KeyFile = readKeyPair(t)
	if a.Listen == "" || t.Has("tls_certificate") || web.IsLoopback(a.Listen) {
		return a
	}
	if api != nil && !api.Secure() {
		t.Fail("listen", `%q is not a loopback address, so it needs TLS: expected tls_certificate and tls_key, `+
			`or an [api] with a certificate, or listen = "127.0.0.1:8081"`, a.Listen)
	}
	a.UseAPICertificate = true
	return a
}

func readKeyPair(t *config.Table) (certificateFile, keyFile string) {
	if t.Has("tls_certificate") != t.Has("tls_key") {
		t.Fail("tls_key", "expected tls_certificate and tls_key together")
	}
	return t.Path("tls_certificate"), t.Path("tls_key")
}
