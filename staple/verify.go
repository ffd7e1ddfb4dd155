package staple

import (
	"crypto"
	"crypto/x509"
	"errors"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// Verify checks an OCSP response that a server has stapled to leaf, and returns when it expires.
// It fails unless the response is about leaf, signed with issuer's authority, current at now, and not "unknown".
// A response that says "revoked" passes: package revocation gives the verdict.
func Verify(response []byte, leaf, issuer *x509.Certificate, now time.Time) (expires time.Time, err error) {
	answer, err := ocspmsg.Verify(response, ocspmsg.NewCertID(crypto.SHA1, issuer, leaf.SerialNumber), issuer, now)
	switch {
	case err != nil:
		return time.Time{}, err
	case !now.Before(answer.Expires):
		return time.Time{}, errors.New("it expired at " + text.Time(answer.Expires))
	case answer.Status == ocsp.Unknown:
		return time.Time{}, ErrUnknown
	}
	return answer.Expires, nil
}
