package acme

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
)

// KeyType is the algorithm and size of a certificate's key.
type KeyType string

// The key types.
const (
	ECDSAP256 KeyType = "ecdsa-p256"
	ECDSAP384 KeyType = "ecdsa-p384"
	RSA2048   KeyType = "rsa-2048"
	RSA3072   KeyType = "rsa-3072"
	RSA4096   KeyType = "rsa-4096"
)

// KeyPolicy says which key a renewal gets. The key of a revoked certificate is never reused.
type KeyPolicy string

// The key policies. The latter two let DANE records be right before a certificate changes.
const (
	NewKey   KeyPolicy = ""      // a new key, made during the renewal
	ReuseKey KeyPolicy = "reuse" // the live certificate's key
	KeyAhead KeyPolicy = "ahead" // a new key, made as soon as the previous key went live
)

// Check fails unless t is one of the key types.
func (t KeyType) Check() error {
	switch t {
	case ECDSAP256, ECDSAP384, RSA2048, RSA3072, RSA4096:
		return nil
	}
	return errors.New("expected ecdsa-p256, ecdsa-p384, rsa-2048, rsa-3072 or rsa-4096")
}

func (t KeyType) generate() (crypto.Signer, error) {
	switch t {
	case ECDSAP256:
		return ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case ECDSAP384:
		return ecdsa.GenerateKey(elliptic.P384(), rand.Reader)
	case RSA2048:
		return rsa.GenerateKey(rand.Reader, 2048)
	case RSA3072:
		return rsa.GenerateKey(rand.Reader, 3072)
	case RSA4096:
		return rsa.GenerateKey(rand.Reader, 4096)
	}
	return nil, t.Check()
}

// KeyTypeOf describes a key. The result need not be one of the key types.
func KeyTypeOf(key crypto.PublicKey) KeyType {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		return KeyType(fmt.Sprintf("ecdsa-p%d", key.Params().BitSize))
	case *rsa.PublicKey:
		return KeyType(fmt.Sprintf("rsa-%d", key.N.BitLen()))
	}
	return "unknown"
}
