package pki

import (
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
)

// HashByOID returns the hash that an algorithm identifier names, or 0.
func HashByOID(oid asn1.ObjectIdentifier) crypto.Hash {
	for _, h := range []crypto.Hash{crypto.SHA1, crypto.SHA256, crypto.SHA384, crypto.SHA512} {
		if HashOID(h).Equal(oid) {
			return h
		}
	}
	return 0
}

// HashOID is the inverse of HashByOID.
func HashOID(h crypto.Hash) asn1.ObjectIdentifier {
	switch h {
	case crypto.SHA1:
		return asn1.ObjectIdentifier{1, 3, 14, 3, 2, 26}
	case crypto.SHA256:
		return asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 2, 1}
	case crypto.SHA384:
		return asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 2, 2}
	case crypto.SHA512:
		return asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 2, 3}
	}
	return nil
}

// CheckSignature verifies signer's signature over signed. algorithm is a DER AlgorithmIdentifier.
func CheckSignature(signer *x509.Certificate, algorithm, signed, signature []byte) error {
	var id pkix.AlgorithmIdentifier
	if rest, err := asn1.Unmarshal(algorithm, &id); err != nil || len(rest) > 0 {
		return errors.New("malformed signature algorithm")
	}
	var known x509.SignatureAlgorithm
	switch id.Algorithm.String() {
	case "1.2.840.113549.1.1.10":
		return checkPSS(signer, id.Parameters.FullBytes, signed, signature)
	case "1.2.840.113549.1.1.5":
		known = x509.SHA1WithRSA
	case "1.2.840.113549.1.1.11":
		known = x509.SHA256WithRSA
	case "1.2.840.113549.1.1.12":
		known = x509.SHA384WithRSA
	case "1.2.840.113549.1.1.13":
		known = x509.SHA512WithRSA
	case "1.2.840.10045.4.1":
		known = x509.ECDSAWithSHA1
	case "1.2.840.10045.4.3.2":
		known = x509.ECDSAWithSHA256
	case "1.2.840.10045.4.3.3":
		known = x509.ECDSAWithSHA384
	case "1.2.840.10045.4.3.4":
		known = x509.ECDSAWithSHA512
	case "1.3.101.112":
		known = x509.PureEd25519
	default:
		return fmt.Errorf("unsupported signature algorithm %s", id.Algorithm)
	}
	return signer.CheckSignature(known, signed, signature)
}

// checkPSS takes any salt length (RFC 4055). crypto/x509 takes only the hash's, and OpenSSL signs with the longest.
func checkPSS(signer *x509.Certificate, parameters, signed, signature []byte) error {
	var params struct {
		Hash    pkix.AlgorithmIdentifier `asn1:"explicit,tag:0"`
		Mask    pkix.AlgorithmIdentifier `asn1:"explicit,tag:1"`
		Salt    int                      `asn1:"optional,explicit,tag:2,default:20"`
		Trailer int                      `asn1:"optional,explicit,tag:3,default:1"`
	}
	_, err := asn1.Unmarshal(parameters, &params)
	hash := HashByOID(params.Hash.Algorithm)
	if err != nil || hash == 0 || params.Salt < 0 || params.Trailer != 1 {
		return errors.New("unsupported RSA-PSS parameters")
	}
	key, ok := signer.PublicKey.(*rsa.PublicKey)
	if !ok {
		return errors.New("an RSA-PSS signature from a key that is not RSA")
	}
	h := hash.New()
	h.Write(signed)
	return rsa.VerifyPSS(key, hash, h.Sum(nil), signature, &rsa.PSSOptions{SaltLength: params.Salt})
}
