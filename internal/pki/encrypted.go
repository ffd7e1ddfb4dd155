package pki

import (
	"bytes"
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/pbkdf2"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/crypto/scrypt"

	"github.com/certloop/certloop/internal/text"
)

// These bound the time and the memory that a key file can ask for.
const (
	maxIterations = 10_000_000
	maxScryptCost = 1 << 23 // N·r·p, each of which stands for 128 bytes
)

var (
	errPassphrase   = errors.New("the passphrase is wrong, or the key is damaged")
	errEncryptedKey = errors.New("the encrypted key is damaged")
)

// decrypter returns a key's DER. After a wrong passphrase it returns errPassphrase, or bytes that mean nothing.
type decrypter func(passphrase []byte) ([]byte, error)

// IsEncryptedKey reports whether the first private key in a file needs a passphrase.
func IsEncryptedKey(data []byte) bool { return findEncryptedKey(data) != nil }

// DecryptKey is ReadKey for a key that may be encrypted: as PKCS #8 with PBES2 (RFC 8018), or in OpenSSL's
// traditional PEM. The passphrase is the first line of passphraseFile, as with OpenSSL's "-passin file:".
func DecryptKey(data, passphraseFile []byte) (crypto.Signer, error) {
	decrypt := findEncryptedKey(data)
	if decrypt == nil {
		return ReadKey(data)
	}
	// OpenSSL takes a byte-order mark and a carriage return as part of the passphrase. A person does not.
	exact, _, _ := bytes.Cut(passphraseFile, []byte("\n"))
	meant, _, _ := bytes.Cut(bytes.TrimSpace(text.Decode(passphraseFile)), []byte("\n"))
	for _, passphrase := range slices.CompactFunc([][]byte{exact, bytes.TrimSpace(meant)}, bytes.Equal) {
		der, err := decrypt(passphrase)
		if err != nil && !errors.Is(err, errPassphrase) {
			return nil, err
		}
		if key := keyFromDER(der); key != nil {
			return key, nil
		}
		if IsDER(der) {
			return nil, errors.New("it is not an RSA, ECDSA or Ed25519 key")
		}
	}
	return nil, errPassphrase
}

// encryptedKey is an EncryptedPrivateKeyInfo (RFC 5958, section 3).
type encryptedKey struct {
	Scheme pkix.AlgorithmIdentifier
	Data   []byte
}

// findEncryptedKey returns nil unless the first private key in a file is encrypted.
func findEncryptedKey(data []byte) decrypter {
	var key encryptedKey
	if unmarshal(data, &key) {
		return key.decrypt
	}
	for block, err := range Blocks(data) {
		switch {
		case err != nil:
			return nil
		case block.Type == "ENCRYPTED PRIVATE KEY" && unmarshal(block.Bytes, &key):
			return key.decrypt
		case !strings.HasSuffix(block.Type, "PRIVATE KEY"):
			continue
		case block.Headers["DEK-Info"] != "":
			return func(passphrase []byte) ([]byte, error) { return decryptTraditional(block, passphrase) }
		}
		return nil
	}
	return nil
}

func unmarshal[T any](der []byte, into *T) bool {
	rest, err := asn1.Unmarshal(der, into)
	return err == nil && len(rest) == 0
}

func unsupportedEncryption(name string) error {
	return fmt.Errorf("the key is encrypted with %s, which is not supported: encrypt it again with openssl pkey -aes256", name)
}

func decryptTraditional(block *pem.Block, passphrase []byte) ([]byte, error) {
	name, _, _ := strings.Cut(block.Headers["DEK-Info"], ",")
	if !slices.Contains([]string{"DES-CBC", "DES-EDE3-CBC", "AES-128-CBC", "AES-192-CBC", "AES-256-CBC"}, name) {
		return nil, unsupportedEncryption(text.Line(name))
	}
	der, err := x509.DecryptPEMBlock(block, passphrase) //nolint:staticcheck // the format is weak, but CAs have such keys
	if err != nil {
		return nil, errPassphrase
	}
	return der, nil
}

func (k encryptedKey) decrypt(passphrase []byte) ([]byte, error) {
	const pbes2 = "1.2.840.113549.1.5.13"
	if k.Scheme.Algorithm.String() != pbes2 {
		return nil, unsupportedEncryption("the scheme " + k.Scheme.Algorithm.String())
	}
	var scheme struct{ Derivation, Cipher pkix.AlgorithmIdentifier }
	if !unmarshal(k.Scheme.Parameters.FullBytes, &scheme) {
		return nil, errEncryptedKey
	}
	newCipher := aes.NewCipher
	var keySize int
	switch id := scheme.Cipher.Algorithm.String(); id {
	case "2.16.840.1.101.3.4.1.2":
		keySize = 16
	case "2.16.840.1.101.3.4.1.22":
		keySize = 24
	case "2.16.840.1.101.3.4.1.42":
		keySize = 32
	case "1.2.840.113549.3.7":
		newCipher, keySize = des.NewTripleDESCipher, 24
	default:
		return nil, unsupportedEncryption("the cipher " + id)
	}
	secret, err := deriveKey(scheme.Derivation, passphrase, keySize)
	if err != nil {
		return nil, err
	}
	block, err := newCipher(secret)
	if err != nil {
		return nil, err
	}
	return decryptCBC(block, scheme.Cipher.Parameters.Bytes, k.Data)
}

func decryptCBC(block cipher.Block, iv, data []byte) ([]byte, error) {
	size := block.BlockSize()
	if len(iv) != size || len(data) == 0 || len(data)%size != 0 {
		return nil, errEncryptedKey
	}
	plain := make([]byte, len(data))
	cipher.NewCBCDecrypter(block, iv).CryptBlocks(plain, data)
	padding := int(plain[len(plain)-1])
	if padding == 0 || padding > size {
		return nil, errPassphrase
	}
	return plain[:len(plain)-padding], nil
}

func deriveKey(method pkix.AlgorithmIdentifier, passphrase []byte, size int) ([]byte, error) {
	switch id := method.Algorithm.String(); id {
	case "1.2.840.113549.1.5.12":
		return derivePBKDF2(method.Parameters.FullBytes, passphrase, size)
	case "1.3.6.1.4.1.11591.4.11":
		return deriveScrypt(method.Parameters.FullBytes, passphrase, size)
	default:
		return nil, unsupportedEncryption("the key derivation " + id)
	}
}

func derivePBKDF2(parameters, passphrase []byte, size int) ([]byte, error) {
	var p struct {
		Salt       []byte
		Iterations int
		KeySize    int                      `asn1:"optional"`
		HMAC       pkix.AlgorithmIdentifier `asn1:"optional"`
	}
	if !unmarshal(parameters, &p) || p.Iterations < 1 {
		return nil, errEncryptedKey
	}
	if p.Iterations > maxIterations {
		return nil, unsupportedEncryption(fmt.Sprintf("more than %d iterations", maxIterations))
	}
	hash, known := map[string]crypto.Hash{
		"":                    crypto.SHA1,
		"1.2.840.113549.2.7":  crypto.SHA1,
		"1.2.840.113549.2.8":  crypto.SHA224,
		"1.2.840.113549.2.9":  crypto.SHA256,
		"1.2.840.113549.2.10": crypto.SHA384,
		"1.2.840.113549.2.11": crypto.SHA512,
	}[p.HMAC.Algorithm.String()]
	if !known {
		return nil, unsupportedEncryption("the HMAC " + p.HMAC.Algorithm.String())
	}
	return pbkdf2.Key(hash.New, string(passphrase), p.Salt, p.Iterations, size)
}

func deriveScrypt(parameters, passphrase []byte, size int) ([]byte, error) {
	var p struct {
		Salt    []byte
		N, R, P int
	}
	if !unmarshal(parameters, &p) || min(p.N, p.R, p.P) < 1 {
		return nil, errEncryptedKey
	}
	if p.N > maxScryptCost/p.R/p.P {
		return nil, unsupportedEncryption("a scrypt cost of more than 1 GiB")
	}
	return scrypt.Key(passphrase, p.Salt, p.N, p.R, p.P, size)
}
