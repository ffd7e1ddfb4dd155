package agent

import (
	"cmp"
	"crypto/tls"
	"errors"
	"slices"
)

// TLSConfig returns a server configuration whose certificates and staples follow the agent's, with no reload.
// Each client gets the first certificate that suits its server name and algorithms, or else the first of all.
// With names, only those certificates are offered. Handshakes fail until there is one.
func (a *Agent) TLSConfig(names ...string) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		for {
			k, w := a.choose(hello, names)
			if w == nil {
				return nil, errors.New("certloop has no certificate yet")
			}
			// A generation that is replaced just now has lost its staple, and its successor has one.
			cert := w.pair
			if cert.OCSPStaple = w.staple(); k.served.Load() == w {
				return &cert, nil
			}
		}
	}}
}

func (a *Agent) choose(hello *tls.ClientHelloInfo, names []string) (first *keeper, fallback *watched) {
	for _, k := range a.keepers {
		w := k.served.Load()
		if w == nil || len(names) > 0 && !slices.Contains(names, k.Name) {
			continue
		}
		if hello.SupportsCertificate(&w.pair) == nil {
			return k, w
		}
		first, fallback = cmp.Or(first, k), cmp.Or(fallback, w)
	}
	return first, fallback
}
