package agent

import (
	"cmp"
	"crypto/tls"
	"errors"
	"slices"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
)

// served is a live generation as handshakes use it.
type served struct {
	cert  tls.Certificate
	entry *staple.Entry
}

// serve hands the live generation to handshakes. If its files are damaged, the last good one stays in use.
func (k *keeper) serve() {
	if k.live == nil {
		return
	}
	k.served.Store(&served{pki.KeyPair(k.live.Chain, k.live.Key), k.stapled.entry})
}

// TLSConfig returns a server configuration whose certificates and staples follow the agent's, with no reload.
// Each client gets the first certificate that suits its server name and algorithms, or else the first of all.
// With names, only those certificates are offered. Handshakes fail until there is one.
func (a *Agent) TLSConfig(names ...string) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		var chosen *served
		for _, k := range a.keepers {
			s := k.served.Load()
			if s == nil || len(names) > 0 && !slices.Contains(names, k.Name) {
				continue
			}
			if chosen = cmp.Or(chosen, s); hello.SupportsCertificate(&s.cert) == nil {
				chosen = s
				break
			}
		}
		if chosen == nil {
			return nil, errors.New("certloop has no certificate yet")
		}
		cert := chosen.cert
		if chosen.entry != nil {
			cert.OCSPStaple = chosen.entry.Status().Response
		}
		return &cert, nil
	}}
}
