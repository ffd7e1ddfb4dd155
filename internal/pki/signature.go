package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
)

// HashByOID returns the hash whose object identifier has this DER content, or 0.
func HashByOID(content []byte) crypto.Hash {
	const sha2 = "\x60\x86\x48\x01\x65\x03\x04\x02"
	switch string(content) {
	case "\x2b\x0e\x03\x02\x1a":
		return crypto.SHA1
	case sha2 + "\x01":
		return crypto.SHA256
	case sha2 + "\x02":
		return crypto.SHA384
	case sha2 + "\x03":
		return crypto.SHA512
	}
	return 0
}

// HashOID is a hash's object identifier.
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

// Algorithm is a way to sign.
type Algorithm struct {
	Hash crypto.Hash // 0 for Ed25519
	DER  []byte      // its AlgorithmIdentifier
}

// AlgorithmFor returns the algorithm that crypto/x509 uses with a key.
func AlgorithmFor(key crypto.PublicKey) (a Algorithm, err error) {
	var id pkix.AlgorithmIdentifier
	switch key := key.(type) {
	case *rsa.PublicKey:
		a.Hash, id.Algorithm, id.Parameters = crypto.SHA256, asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 11}, asn1.NullRawValue
	case *ecdsa.PublicKey:
		a.Hash, id.Algorithm = crypto.SHA256, asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2}
		switch key.Params().BitSize {
		case 384:
			a.Hash, id.Algorithm[6] = crypto.SHA384, 3
		case 521:
			a.Hash, id.Algorithm[6] = crypto.SHA512, 4
		}
	case ed25519.PublicKey:
		id.Algorithm = asn1.ObjectIdentifier{1, 3, 101, 112}
	default:
		return a, errors.New("expected an RSA, ECDSA or Ed25519 key")
	}
	a.DER, err = asn1.Marshal(id)
	return a, err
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
		Hash    struct{ OID asn1.RawValue } `asn1:"explicit,tag:0"`
		Mask    pkix.AlgorithmIdentifier    `asn1:"explicit,tag:1"`
		Salt    int                         `asn1:"optional,explicit,tag:2,default:20"`
		Trailer int                         `asn1:"optional,explicit,tag:3,default:1"`
	}
	_, err := asn1.Unmarshal(parameters, &params)
	hash := HashByOID(params.Hash.OID.Bytes)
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
