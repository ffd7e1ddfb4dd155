package pki

import (
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
)

// Names returns the domains and then the IP addresses that a certificate is for.
func Names(cert *x509.Certificate) []string {
	names := slices.Clone(cert.DNSNames)
	for _, ip := range cert.IPAddresses {
		names = append(names, ip.String())
	}
	return names
}

// Linked returns the start of a chain in which each certificate is issued by the next.
// What follows may be a second path, to another root.
func Linked(chain []*x509.Certificate) []*x509.Certificate {
	for n := 1; n < len(chain); n++ {
		if SelfSigned(chain[n-1]) || CheckIssued(chain[n-1], chain[n]) != nil {
			return chain[:n]
		}
	}
	return chain
}

// ACMEIdentifier is the extension that answers a tls-alpn-01 challenge (RFC 8737, section 3).
func ACMEIdentifier(keyAuthorization string) pkix.Extension {
	sum := sha256.Sum256([]byte(keyAuthorization))
	return pkix.Extension{
		Id:       asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 31},
		Critical: true,
		Value:    append([]byte{asn1.TagOctetString, sha256.Size}, sum[:]...),
	}
}
