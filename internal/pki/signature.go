package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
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
