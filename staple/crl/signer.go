package crl

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
)

// Signers returns the certificates, besides the issuer's, that could sign a CRL about q.Cert: those of the issuer's
// name under another key, and those that it names as cRLIssuer. Judge does not ask whether they are revoked.
func (q Query) Signers() (signers []*x509.Certificate) {
	if q.Anchor == nil {
		return nil
	}
	for _, c := range append([]*x509.Certificate{q.Anchor}, q.Others...) {
		isIssuer := pki.SameName(c.RawSubject, q.Issuer.RawSubject) && pki.SameKey(c.PublicKey, q.Issuer.PublicKey)
		forCRLs := c.KeyUsage&x509.KeyUsageCRLSign != 0
		if isIssuer && maySignCRLs(q.Issuer) || c.Equal(q.Issuer) || slices.ContainsFunc(signers, c.Equal) {
			continue
		}
		// Without a key usage, only a CA may sign CRLs: any other key was certified for something else.
		if (forCRLs || c.KeyUsage == 0 && (c.IsCA || c.Equal(q.Anchor))) && mayIssue(c.RawSubject, q.Cert) {
			signers = append(signers, c)
		}
	}
	return signers
}

func maySignCRLs(c *x509.Certificate) bool {
	return c.KeyUsage == 0 || c.KeyUsage&x509.KeyUsageCRLSign != 0
}

// signer returns the certificate that vouches for l (RFC 5280, section 6.3.3, steps f and g).
func (q Query) signer(l *List) (*x509.Certificate, error) {
	err := l.CheckSignatureFrom(q.Issuer)
	if err == nil {
		return q.Issuer, nil
	}
	if !mayIssue(l.issuer, q.Cert) {
		return nil, errOtherIssuer
	}
	if errors.Is(err, errOtherIssuer) {
		err = fmt.Errorf("it is from the cRLIssuer %q, and no certificate of that name with the key usage cRLSign was given", pki.NameText(l.issuer))
	}
	for _, c := range q.Signers() {
		wrong := l.CheckSignatureFrom(c)
		if wrong == nil {
			if err = q.checkPath(c); err == nil {
				return c, nil
			}
		} else if pki.SameName(l.issuer, c.RawSubject) && !pki.SameName(l.issuer, q.Issuer.RawSubject) {
			err = wrong
		}
	}
	return nil, err
}

// SignerPath returns the chain from one of the Signers to the anchor.
func (q Query) SignerPath(signer *x509.Certificate) ([]*x509.Certificate, error) {
	// Another root vouches for nothing, and must not hide a cross-certificate of its key.
	others := slices.DeleteFunc(append([]*x509.Certificate{q.Issuer}, q.Others...), pki.SelfSigned)
	path, err := pki.ChainAt(signer, append(others, q.Anchor), q.time())
	if err != nil || !pki.SameKey(path[len(path)-1].PublicKey, q.Anchor.PublicKey) && !path[len(path)-1].Equal(q.Anchor) {
		return nil, errors.New("its signer does not chain to the certificate's own anchor")
	}
	return path, nil
}

// checkPath fails unless a separate signer has the anchor's authority at the time in question.
func (q Query) checkPath(signer *x509.Certificate) error {
	if slices.ContainsFunc(q.Barred, signer.Equal) {
		return errors.New("its signer cannot be relied on")
	}
	path, err := q.SignerPath(signer)
	if err != nil {
		return err
	}
	below := 0 // CAs between the signer and this certificate
	for n, c := range path {
		switch {
		case !pki.ValidAt(c, q.time()):
			return fmt.Errorf("its signer depends on %q, which is valid only from %s to %s", pki.Subject(c), text.Time(c.NotBefore), text.Time(c.NotAfter))
		case len(c.UnhandledCriticalExtensions) > 0:
			return fmt.Errorf("its signer depends on %q, whose critical extension %s certloop cannot apply", pki.Subject(c), c.UnhandledCriticalExtensions[0])
		case n > 0 && c.IsCA && c.MaxPathLen >= 0 && below > c.MaxPathLen:
			return fmt.Errorf("its signer is further below %q than that CA allows", pki.Subject(c))
		case n > 0 && !pki.SameName(c.RawIssuer, c.RawSubject):
			below++
		}
	}
	return nil
}
