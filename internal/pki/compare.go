package pki

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
)

// SameKey reports whether two public keys are equal.
func SameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}

// CheckIssued fails unless issuer is a CA that issued cert, by name and by signature.
func CheckIssued(cert, issuer *x509.Certificate) error {
	if !bytes.Equal(cert.RawIssuer, issuer.RawSubject) {
		return errors.New("the issuer's name differs")
	}
	return cert.CheckSignatureFrom(issuer)
}

// Serial is a certificate's serial number in lower-case hexadecimal, in whole bytes as OpenSSL prints it.
func Serial(cert *x509.Certificate) string {
	if cert.SerialNumber.Sign() == 0 {
		return "00"
	}
	return fmt.Sprintf("%x", cert.SerialNumber.Bytes())
}
