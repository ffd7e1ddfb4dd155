package pki

import (
	"cmp"
	"crypto"
	"crypto/dsa" //nolint:staticcheck // only to verify what old CAs have signed
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	_ "crypto/sha3" // registers its hashes
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
)

const oidPSS = "1.2.840.113549.1.1.10"

var (
	// ErrUnsupported means that a signature is neither right nor wrong: it cannot be checked.
	ErrUnsupported = errors.New("which certloop does not support")

	errWrongSignature = errors.New("the signature does not match the key")
)

// scheme is a signature algorithm: the kind of key, and the hash.
type scheme struct {
	key  x509.PublicKeyAlgorithm
	hash crypto.Hash
}

func schemeByOID(oid string) (s scheme, ok bool) {
	const pkcs1, ansi, nist = "1.2.840.113549.1.1.", "1.2.840.10045.4.", "2.16.840.1.101.3.4.3."
	s, ok = map[string]scheme{
		pkcs1 + "5":     {x509.RSA, crypto.SHA1},
		"1.3.14.3.2.29": {x509.RSA, crypto.SHA1},
		pkcs1 + "14":    {x509.RSA, crypto.SHA224},
		pkcs1 + "11":    {x509.RSA, crypto.SHA256},
		pkcs1 + "12":    {x509.RSA, crypto.SHA384},
		pkcs1 + "13":    {x509.RSA, crypto.SHA512},
		pkcs1 + "15":    {x509.RSA, crypto.SHA512_224},
		pkcs1 + "16":    {x509.RSA, crypto.SHA512_256},
		nist + "13":     {x509.RSA, crypto.SHA3_224},
		nist + "14":     {x509.RSA, crypto.SHA3_256},
		nist + "15":     {x509.RSA, crypto.SHA3_384},
		nist + "16":     {x509.RSA, crypto.SHA3_512},

		ansi + "1":   {x509.ECDSA, crypto.SHA1},
		ansi + "3.1": {x509.ECDSA, crypto.SHA224},
		ansi + "3.2": {x509.ECDSA, crypto.SHA256},
		ansi + "3.3": {x509.ECDSA, crypto.SHA384},
		ansi + "3.4": {x509.ECDSA, crypto.SHA512},
		nist + "9":   {x509.ECDSA, crypto.SHA3_224},
		nist + "10":  {x509.ECDSA, crypto.SHA3_256},
		nist + "11":  {x509.ECDSA, crypto.SHA3_384},
		nist + "12":  {x509.ECDSA, crypto.SHA3_512},

		"1.2.840.10040.4.3": {x509.DSA, crypto.SHA1},
		nist + "1":          {x509.DSA, crypto.SHA224},
		nist + "2":          {x509.DSA, crypto.SHA256},

		"1.3.101.112": {key: x509.Ed25519},
	}[oid]
	return s, ok
}

// unsupportedName is the usual name of an algorithm or a curve that is not supported, or else its identifier.
func unsupportedName(oid string) string {
	return cmp.Or(map[string]string{
		"1.2.840.113549.1.1.2":  "MD2",
		"1.2.840.113549.1.1.4":  "MD5",
		"1.3.36.3.3.1.2":        "RIPEMD-160",
		"1.3.101.113":           "Ed448",
		"1.2.156.10197.1.501":   "SM2",
		"1.2.840.10045.2.1":     "ECDSA with explicit curve parameters",
		"1.2.840.10045.3.1.1":   "prime192v1",
		"1.3.132.0.10":          "secp256k1",
		"1.3.36.3.3.2.8.1.1.7":  "brainpoolP256r1",
		"1.3.36.3.3.2.8.1.1.11": "brainpoolP384r1",
		"1.3.36.3.3.2.8.1.1.13": "brainpoolP512r1",
	}[oid], oid)
}

// CheckSignature verifies signer's signature over signed. algorithm is a DER AlgorithmIdentifier.
func CheckSignature(signer *x509.Certificate, algorithm, signed, signature []byte) error {
	var id pkix.AlgorithmIdentifier
	if rest, err := asn1.Unmarshal(algorithm, &id); err != nil || len(rest) > 0 {
		return errors.New("malformed signature algorithm")
	}
	oid := id.Algorithm.String()
	s, known := schemeByOID(oid)
	if !known && oid != oidPSS {
		return fmt.Errorf("it is signed with %s, %w", unsupportedName(oid), ErrUnsupported)
	}
	if err := checkKey(signer); err != nil {
		return err
	}
	if oid == oidPSS {
		return checkPSS(signer.PublicKey, id.Parameters.FullBytes, signed, signature)
	}
	if !s.verify(signer.PublicKey, signed, signature) {
		return errWrongSignature
	}
	return nil
}

func checkKey(signer *x509.Certificate) error {
	if key, ok := signer.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() < 1024 {
		return fmt.Errorf("it is signed by an RSA key of only %d bits, %w", key.N.BitLen(), ErrUnsupported)
	}
	if signer.PublicKey == nil {
		var info keyInfo
		_, _ = asn1.Unmarshal(signer.RawSubjectPublicKeyInfo, &info) // at worst the kind has no name
		return fmt.Errorf("it is signed by a key of the kind %s, %w", unsupportedName(info.kind()), ErrUnsupported)
	}
	return nil
}

func (s scheme) verify(key crypto.PublicKey, signed, signature []byte) bool {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return s.key == x509.RSA && rsa.VerifyPKCS1v15(key, s.hash, digest(s.hash, signed), signature) == nil
	case *ecdsa.PublicKey:
		return s.key == x509.ECDSA && ecdsa.VerifyASN1(key, digest(s.hash, signed), signature)
	case ed25519.PublicKey:
		return s.key == x509.Ed25519 && ed25519.Verify(key, signed, signature)
	case *dsa.PublicKey:
		return s.key == x509.DSA && verifyDSA(key, digest(s.hash, signed), signature)
	}
	return false
}

func digest(hash crypto.Hash, data []byte) []byte {
	h := hash.New()
	h.Write(data)
	return h.Sum(nil)
}

func verifyDSA(key *dsa.PublicKey, hashed, signature []byte) bool {
	// The sizes are those of FIPS 186, and bound the work that a key from outside can cause.
	if key.P.BitLen() > 3072 || key.Q.BitLen() > 256 {
		return false
	}
	var pair struct{ R, S *big.Int }
	if rest, err := asn1.Unmarshal(signature, &pair); err != nil || len(rest) > 0 {
		return false
	}
	return dsa.Verify(key, hashed[:min(len(hashed), key.Q.BitLen()/8)], pair.R, pair.S)
}

// checkPSS takes any salt length (RFC 4055). crypto/x509 takes only the hash's, and OpenSSL signs with the longest.
func checkPSS(key crypto.PublicKey, parameters, signed, signature []byte) error {
	type hashID struct{ OID asn1.RawValue }
	var params struct {
		Hash hashID `asn1:"optional,explicit,tag:0"`
		Mask struct {
			OID  asn1.ObjectIdentifier
			Hash hashID
		} `asn1:"optional,explicit,tag:1"`
		Salt    int `asn1:"optional,explicit,tag:2,default:20"`
		Trailer int `asn1:"optional,explicit,tag:3,default:1"`
	}
	if _, err := asn1.Unmarshal(parameters, &params); err != nil || params.Salt < 0 || params.Trailer != 1 {
		return errors.New("malformed RSA-PSS parameters")
	}
	hash := pssHash(params.Hash.OID.Bytes)
	if hash == 0 || hash != pssHash(params.Mask.Hash.OID.Bytes) {
		return fmt.Errorf("it is signed with RSA-PSS under a rare hash, or with another hash for the mask, %w", ErrUnsupported)
	}
	rsaKey, ok := key.(*rsa.PublicKey)
	if !ok || rsa.VerifyPSS(rsaKey, hash, digest(hash, signed), signature, &rsa.PSSOptions{SaltLength: params.Salt}) != nil {
		return errWrongSignature
	}
	return nil
}

func pssHash(oid []byte) crypto.Hash {
	switch string(oid) {
	case "":
		return crypto.SHA1
	case "\x60\x86\x48\x01\x65\x03\x04\x02\x04":
		return crypto.SHA224
	}
	return HashByOID(oid)
}
