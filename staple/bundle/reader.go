package bundle

import (
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple/crl"
)

// Reader is the way in which a server reads the file.
type Reader string

// The readers.
const (
	OpenSSL     Reader = "openssl"      // wants a list for each certificate in a client's chain, as nginx, HAProxy and OpenVPN do
	OpenSSLLeaf Reader = "openssl-leaf" // wants one for the client's own certificate only
	StrongSwan  Reader = "strongswan"   // reads one list from each file
)

func (b Bundle) reader() Reader {
	switch {
	case b.Reader != "":
		return b.Reader
	case filepath.Base(filepath.Dir(b.Path)) == "x509crl":
		return StrongSwan
	}
	return OpenSSL
}

// client is a certificate that the reader must find a list for: a real one, or a stand-in for many.
type client struct {
	cert, ca *x509.Certificate
	name     string // for a person; it also tells clients apart
}

// clients returns whom the file is for: the configured certificates, a stand-in for those that each known list
// is about, and every CA in their chains.
func (b Bundle) clients(known []*list) (clients []client) {
	add := func(c client) {
		if !slices.ContainsFunc(clients, func(other client) bool { return other.name == c.name && other.ca == c.ca }) {
			clients = append(clients, c)
		}
	}
	for _, cert := range b.Of {
		if ca := pki.FindIssuer(cert, b.CAs); ca != nil && !cert.IsCA && !pki.SelfSigned(cert) {
			add(client{cert, ca, fmt.Sprintf("the client %q, serial %s", pki.Subject(cert), pki.Serial(cert))})
		}
	}
	for _, ca := range b.CAs {
		for _, l := range known {
			if c := standIn(ca, l.Point()); l.CheckSignatureFrom(ca) == nil && l.CoversPlainly(c.cert) {
				add(c)
			}
		}
		hasClients := slices.ContainsFunc(clients, func(c client) bool { return c.ca == ca })
		hasSubCA := slices.ContainsFunc(b.CAs, func(sub *x509.Certificate) bool { return !pki.SelfSigned(sub) && pki.CheckIssued(sub, ca) == nil })
		if !hasClients && !hasSubCA {
			add(standIn(ca, nil))
		}
		if issuer := b.issuerOf(ca); issuer != nil && b.reader() == OpenSSL {
			add(client{ca, issuer, fmt.Sprintf("the certificate of the CA %q, and so for every client under it", pki.Subject(ca))})
		}
	}
	return clients
}

func (b Bundle) issuerOf(ca *x509.Certificate) *x509.Certificate {
	if pki.SelfSigned(ca) {
		return ca
	}
	return pki.FindIssuer(ca, b.CAs)
}

// standIn is a client of ca that names a distribution point, or none for nil.
func standIn(ca *x509.Certificate, point []byte) client {
	c := client{&x509.Certificate{RawIssuer: ca.RawSubject}, ca, fmt.Sprintf("the clients of %q", pki.Subject(ca))}
	if point == nil {
		return c
	}
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1(pki.Explicit(0), func(b *cryptobyte.Builder) { b.AddBytes(point) })
		})
	})
	c.cert.Extensions = []pkix.Extension{{Id: []int{2, 5, 29, 31}, Value: b.BytesOrPanic()}}
	if urls := crl.URLs(c.cert); len(urls) > 0 {
		c.name += " that name " + text.Line(urls[0])
	} else {
		c.name += fmt.Sprintf(" that name the distribution point %.8x", sha256.Sum256(point))
	}
	return c
}

// choose returns the one list that OpenSSL would use for the client, or nil: of those in scope, the latest current one.
func (c client) choose(file []*list, now time.Time) (chosen *list) {
	for _, l := range file {
		if l.CheckPlain(c.ca) != nil || !l.CoversPlainly(c.cert) {
			continue
		}
		if chosen == nil || l.current(now) && !chosen.current(now) || l.current(now) == chosen.current(now) && l.ThisUpdate.After(chosen.ThisUpdate) {
			chosen = l
		}
	}
	return chosen
}

// lockedOut fails if the reader of this file would refuse the client for want of a list.
func (c client) lockedOut(file []*list, now time.Time) error {
	switch l := c.choose(file, now); {
	case l == nil && c.cert.IsCA:
		return fmt.Errorf("the server would find no CRL from %q for %s\n  add its URL to urls; %s", pki.Subject(c.ca), c.name, leafAdvice)
	case l == nil:
		return fmt.Errorf("the server would find no CRL for %s, and refuse them", c.name)
	case !l.current(now):
		return fmt.Errorf("the CRL for %s is valid only from %s to %s, so the server refuses them", c.name, text.Time(l.ThisUpdate), text.Time(l.NextUpdate))
	case l.CheckSignatureFrom(c.ca) != nil:
		return fmt.Errorf("for %s, the server would take the CRL of another CA of that name, which has no authority key identifier", c.name)
	}
	return nil
}

const leafAdvice = `if the server checks only the client's own certificate, set reader = "openssl-leaf"`

// faults returns the ways in which the reader of this file would refuse good clients.
func (b Bundle) faults(clients []client, file []*list, now time.Time) (faults []error) {
	for _, c := range clients {
		faults = append(faults, c.lockedOut(file, now))
	}
	for _, ca := range b.CAs {
		faults = append(faults, b.checkCA(ca, file, now))
	}
	for _, cert := range b.Of {
		if !cert.IsCA && !pki.SelfSigned(cert) && pki.FindIssuer(cert, b.CAs) == nil {
			faults = append(faults, fmt.Errorf("%q, in certificates, is from %q, which is not in ca", pki.Subject(cert), pki.NameText(cert.RawIssuer)))
		}
	}
	if b.reader() == StrongSwan && len(file) > 1 {
		faults = append(faults, fmt.Errorf("strongSwan reads one CRL from a file, and this has %d: make one bundle for each", len(file)))
	}
	return faults
}

func (b Bundle) checkCA(ca *x509.Certificate, file []*list, now time.Time) error {
	issuer := b.issuerOf(ca)
	switch {
	case now.After(ca.NotAfter) && !b.renewed(ca, now):
		return fmt.Errorf("the CA %q expired at %s, so the server refuses its clients: renew it, or take it out of ca", pki.Subject(ca), text.Time(ca.NotAfter))
	case issuer == nil && b.reader() == OpenSSL:
		return fmt.Errorf("the server also wants a CRL from %q, the issuer of %q, and refuses every client without it\n  add that CA to ca; %s",
			pki.NameText(ca.RawIssuer), pki.Subject(ca), leafAdvice)
	case issuer == nil:
		return nil
	}
	if l := (client{cert: ca, ca: issuer}).choose(file, now); l != nil && l.revokes(ca.SerialNumber) {
		return fmt.Errorf("the CA %q is revoked: take it out of ca, and out of the server's configuration", pki.Subject(ca))
	}
	return nil
}

// renewed reports whether the CA has another certificate for the same key that is valid now.
func (b Bundle) renewed(ca *x509.Certificate, now time.Time) bool {
	return slices.ContainsFunc(b.CAs, func(other *x509.Certificate) bool {
		return pki.ValidAt(other, now) && pki.SameName(other.RawSubject, ca.RawSubject) && pki.SameKey(other.PublicKey, ca.PublicKey)
	})
}

// locksOutMore reports whether the new file would refuse a good client that the old one admits.
func locksOutMore(clients []client, old, file []*list, now time.Time) bool {
	return slices.ContainsFunc(clients, func(c client) bool { return c.lockedOut(old, now) == nil && c.lockedOut(file, now) != nil })
}
