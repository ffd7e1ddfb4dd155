package authority

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// IssueDelegate certifies a key to sign OCSP responses for issuer, and nothing else. The certificate is marked
// ocsp-nocheck, so it cannot be revoked: keep its life short. It ends no later than the issuer's.
func IssueDelegate(issuer *x509.Certificate, issuerKey crypto.Signer, key crypto.PublicKey, life time.Duration) (*x509.Certificate, error) {
	now := time.Now()
	if !now.Before(issuer.NotAfter) {
		return nil, fmt.Errorf("the CA's certificate expired at %s", text.Time(issuer.NotAfter))
	}
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		Subject:   pkix.Name{CommonName: fmt.Sprintf("%.48s OCSP signer", pki.Subject(issuer))},
		NotBefore: now.Add(-ocspmsg.Skew), NotAfter: wait.Earlier(now.Add(life), issuer.NotAfter),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}, BasicConstraintsValid: true,
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 5}, Value: asn1.NullBytes}},
	}, issuer, key, issuerKey)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	return cert, ocspmsg.CheckDelegate(cert, issuer, now)
}
