package agent

import (
	"crypto/tls"
	"errors"
	"net"
	"slices"
)

// TLSConfig returns a server configuration whose certificates and staples follow the agent's, with no reload.
// Each client gets the first certificate that suits its server name and algorithms, or else the first of all.
// A client that connects to an IP address sends no name, and gets a certificate for that address if there is one.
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
			cert.OCSPStaple = w.staple()
			if k.watcher.snapshot.Load() == w {
				return &cert, nil
			}
		}
	}}
}

// choose returns the certificate that suits the client best. Of equals, it is the first.
func (a *Agent) choose(hello *tls.ClientHelloInfo, names []string) (owner *keeper, best *watched) {
	bestFit := -1
	for _, k := range a.keepers {
		w := k.watcher.snapshot.Load()
		if w == nil || len(names) > 0 && !slices.Contains(names, k.config.Name) {
			continue
		}
		f := fit(hello, &w.pair)
		if f == exactFit {
			return k, w
		}
		if f > bestFit {
			owner, best, bestFit = k, w, f
		}
	}
	return owner, best
}

// How well a certificate suits a client.
const (
	noFit      = iota
	usable     // the client named nothing, and can use its algorithms
	forAddress // it is for an IP address too, which behind NAT may be the one that the client dialled
	exactFit
)

func fit(hello *tls.ClientHelloInfo, cert *tls.Certificate) int {
	switch {
	case hello.SupportsCertificate(cert) != nil:
		return noFit
	case hello.ServerName != "":
		return exactFit
	case len(cert.Leaf.IPAddresses) == 0:
		return usable
	case hello.Conn == nil:
		return forAddress
	}
	if local, ok := hello.Conn.LocalAddr().(*net.TCPAddr); ok && slices.ContainsFunc(cert.Leaf.IPAddresses, local.IP.Equal) {
		return exactFit
	}
	return forAddress
}
