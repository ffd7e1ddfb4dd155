package pki

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"iter"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
)

// ErrNoCertificate means that a file holds nothing that looks like a certificate.
var ErrNoCertificate = errors.New("it holds no certificate, in PEM or DER")

var (
	errBrokenPEM = errors.New("a PEM block is cut short or broken")
	errMixedText = errors.New("it mixes UTF-16 with another encoding, as PowerShell's >> does: join its parts again in one encoding")
)

// MaxFile is the size limit of a file of keys or certificates.
const MaxFile = 4 << 20

// Load reads a file through read, and names it in any error.
func Load[T any](path string, read func([]byte) (T, error)) (v T, err error) {
	data, err := bounded.ReadFile(path, MaxFile)
	if err != nil {
		return v, err
	}
	if v, err = read(data); err != nil {
		return v, fmt.Errorf("%s: %w", path, err)
	}
	return v, nil
}

// Blocks returns the PEM blocks of a file as people save them: in UTF-8 or UTF-16, with any line ends,
// indented, and with text in between. A broken block is an error.
func Blocks(data []byte) iter.Seq2[*pem.Block, error] {
	return func(yield func(*pem.Block, error) bool) {
		var clean []byte
		for line := range bytes.Lines(bytes.ReplaceAll(text.Decode(data), []byte("----------BEGIN"), []byte("-----\n-----BEGIN"))) {
			if line = bytes.TrimSpace(line); len(line) > 0 {
				clean = append(append(clean, line...), '\n')
			}
		}
		found := 0
		for block, rest := pem.Decode(clean); block != nil; block, rest = pem.Decode(rest) {
			if found++; !yield(block, nil) {
				return
			}
		}
		begin, zero := []byte("-----BEGIN "), []byte{0}
		switch {
		case found != bytes.Count(clean, begin):
			yield(nil, errBrokenPEM)
		case bytes.Contains(data, zero) && found < bytes.Count(bytes.ReplaceAll(data, zero, nil), begin):
			yield(nil, errMixedText)
		}
	}
}

// IsDER reports whether data starts with a whole DER SEQUENCE that is too long to be text.
func IsDER(data []byte) bool {
	s := cryptobyte.String(data)
	return len(data) > 2 && data[1] >= 0x80 && s.SkipASN1(asn1.SEQUENCE)
}

// ReadKey returns the first private key in a file: PEM or DER, in PKCS #8, PKCS #1 or SEC 1.
func ReadKey(data []byte) (crypto.Signer, error) {
	if key := keyFromDER(data); key != nil {
		return key, nil
	}
	for block, err := range Blocks(data) {
		switch {
		case err != nil:
			return nil, err
		case !strings.HasSuffix(block.Type, "PRIVATE KEY"):
			continue
		case strings.Contains(block.Type+block.Headers["Proc-Type"], "ENCRYPTED"):
			return nil, errors.New("the key is encrypted: decrypt it with openssl pkey")
		}
		if key := keyFromDER(block.Bytes); key != nil {
			return key, nil
		}
		return nil, fmt.Errorf("its block %q is not an RSA, ECDSA or Ed25519 key", text.Line(block.Type))
	}
	return nil, errors.New("it holds no private key, in PEM or DER")
}

func keyFromDER(der []byte) crypto.Signer {
	if key, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		signer, _ := key.(crypto.Signer)
		return signer
	}
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key
	}
	return nil
}
