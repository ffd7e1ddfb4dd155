package ocspmsg

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
)

const (
	// Skew is how far the responder's clock may be from ours.
	Skew = 5 * time.Minute
	// OpenEndedLife is how long after thisUpdate a response without nextUpdate is used.
	OpenEndedLife = time.Hour

	oidNonce   = "1.3.6.1.5.5.7.48.1.2"
	oidNoCheck = "1.3.6.1.5.5.7.48.1.5"
)

// Answer is what a verified response says about one certificate.
type Answer struct {
	DER       []byte
	Status    int // ocsp.Good, ocsp.Revoked or ocsp.Unknown
	RevokedAt time.Time
	Reason    int
	InvalidAt time.Time // when the key is thought to have been lost, if it says

	Hash        crypto.Hash       // of its CertID
	Nonce       []byte            // if it has one
	NextPublish time.Time         // if it says
	Delegate    *x509.Certificate // its signer, if that is a delegate whose own revocation must be checked
	ThisUpdate  time.Time
	Expires     time.Time // nextUpdate, or sooner if the delegate that signed expires first
}

// Verify checks a response about the certificate id, of this issuer, as RFC 6960, section 3.2, asks.
// A response that is not "successful" gives an ocsp.ResponseError.
func Verify(der []byte, id CertID, issuer *x509.Certificate, now time.Time) (*Answer, error) {
	r, err := parseResponse(der)
	if err != nil {
		return nil, err
	}
	one := r.about(id, issuer)
	if one == nil {
		return nil, errors.New("the response is about another certificate")
	}
	signer, err := r.signer(issuer, now)
	if err != nil {
		return nil, err
	}
	a := &Answer{DER: der, Status: one.status, RevokedAt: one.revokedAt, Reason: one.reason, Hash: one.id.Hash, ThisUpdate: one.thisUpdate, Expires: one.nextUpdate}
	for _, e := range slices.Concat(r.extensions, one.extensions) {
		switch id := e.Id.String(); {
		case id == oidNonce:
			a.Nonce = append([]byte{}, nonceIn(e)...)
		case id == pki.OIDNextPublish:
			a.NextPublish = pki.TimeIn(e.Value)
		case id == pki.OIDInvalidityDate:
			a.InvalidAt = pki.TimeIn(e.Value)
		case e.Critical:
			return nil, fmt.Errorf("the response has the unknown critical extension %s", id)
		}
	}
	if a.Expires.IsZero() {
		a.Expires = a.ThisUpdate.Add(OpenEndedLife)
	}
	switch {
	case a.Expires.Before(a.ThisUpdate):
		return nil, errors.New("the response's nextUpdate is before its thisUpdate")
	case a.ThisUpdate.After(now.Add(Skew)):
		return nil, fmt.Errorf("the response is from %s, but the clock says %s", text.Time(a.ThisUpdate), text.Time(now))
	case a.Expires.Before(now.Add(-Skew)):
		return nil, fmt.Errorf("the response expired at %s, and the clock says %s", text.Time(a.Expires), text.Time(now))
	}
	if signer != issuer {
		a.Expires = wait.Earlier(a.Expires, signer.NotAfter)
		if !slices.ContainsFunc(signer.Extensions, func(e pkix.Extension) bool { return e.Id.String() == oidNoCheck }) {
			a.Delegate = signer
		}
	}
	return a, nil
}

// Subjects returns the certificates that a response claims to be about. It verifies nothing.
func Subjects(der []byte) (ids []CertID, err error) {
	r, err := parseResponse(der)
	if err != nil {
		return nil, err
	}
	for _, one := range r.singles {
		ids = append(ids, one.id)
	}
	return ids, nil
}

// about finds the status of id, under whichever hash the responder used. Of several, the worst counts.
func (r *response) about(id CertID, issuer *x509.Certificate) (found *single) {
	for n := range r.singles {
		one := &r.singles[n]
		if one.id.Serial != id.Serial || one.id.Hash == 0 || one.id != id.Under(one.id.Hash, issuer) {
			continue
		}
		if found == nil || one.gravity() > found.gravity() || one.gravity() == found.gravity() && one.id.Hash == id.Hash {
			found = one
		}
	}
	return found
}

func (s *single) gravity() int {
	if s.status == ocsp.Revoked && s.reason != ocsp.CertificateHold {
		return 3
	}
	return slices.Index([]int{ocsp.Good, ocsp.Unknown, ocsp.Revoked}, s.status)
}

// signer returns the issuer or its delegate, whichever the response names and was signed by.
func (r *response) signer(issuer *x509.Certificate, now time.Time) (*x509.Certificate, error) {
	err := errors.New("the response's signer is neither the issuer nor a certificate that came with it")
	for _, c := range append([]*x509.Certificate{issuer}, r.embedded...) {
		if !pki.SameName(r.responderName, c.RawSubject) && string(r.responderKey) != sum(crypto.SHA1, pki.PublicKeyBits(c.RawSubjectPublicKeyInfo)) {
			continue
		}
		if bad := pki.CheckSignature(c, r.algorithm, r.signed, r.signature); bad != nil {
			err = fmt.Errorf("the response's signature is wrong: %w", bad)
			continue
		}
		if c == issuer {
			return c, nil
		}
		if err = CheckDelegate(c, issuer, now); err == nil {
			return c, nil
		}
	}
	return nil, err
}

// CheckDelegate fails unless cert may sign responses for issuer now (RFC 6960, section 4.2.2.2).
func CheckDelegate(cert, issuer *x509.Certificate, now time.Time) error {
	if err := pki.CheckIssued(cert, issuer); err != nil {
		return fmt.Errorf("the OCSP signer is from another CA: %w", err)
	}
	switch {
	case !slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning):
		return errors.New("the OCSP signer lacks the extended key usage OCSPSigning")
	case cert.KeyUsage != 0 && cert.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) == 0:
		return errors.New("the OCSP signer's key usage does not allow signatures")
	case now.After(cert.NotAfter) || now.Add(Skew).Before(cert.NotBefore):
		return fmt.Errorf("the OCSP signer is valid from %s to %s, but the clock says %s",
			text.Time(cert.NotBefore), text.Time(cert.NotAfter), text.Time(now))
	}
	for _, oid := range cert.UnhandledCriticalExtensions {
		if oid.String() != oidNoCheck {
			return fmt.Errorf("the OCSP signer has the unknown critical extension %s", oid)
		}
	}
	return nil
}
