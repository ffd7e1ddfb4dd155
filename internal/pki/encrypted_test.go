package pki_test

import (
	"crypto/rand"
	"crypto/rsa"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

const passphrase = "twö words"

// encrypt has an openssl command encrypt a key.
func encrypt(t *testing.T, keyPEM []byte, command string) []byte {
	t.Helper()
	dir := t.TempDir()
	h.Write(t, filepath.Join(dir, "in"), keyPEM)
	args := append(strings.Fields(command), "-in", "in", "-out", "out", "-passout", "pass:"+passphrase)
	h.StartIn(t, dir, "openssl", args...).Expect(0)
	return h.Read(t, filepath.Join(dir, "out"))
}

func TestKeysThatOpenSSLEncrypts(t *testing.T) {
	ec := testpki.NewRoot("ca")
	for _, ca := range []*testpki.Identity{ec, testpki.NewRootWithKey("ca", testpki.Must(rsa.GenerateKey(rand.Reader, 2048)))} {
		for _, command := range []string{
			"pkey -aes256", "pkey -aes192", "pkey -aes128", "pkey -des3", "pkey -traditional -aes256", "pkey -traditional -des3",
			"pkcs8 -topk8 -outform DER", "pkcs8 -topk8 -scrypt", "pkcs8 -topk8 -v2 des3 -v2prf hmacWithSHA1", "pkcs8 -topk8 -v2 aes256 -v2prf hmacWithSHA512",
		} {
			data := encrypt(t, ca.KeyPEM(), command)
			h.Equal(t, command+" is seen as encrypted", pki.IsEncryptedKey(data), true)
			key, err := pki.DecryptKey(data, []byte(passphrase+"\nsecond line\n"))
			h.Check(t, err)
			h.Equal(t, command+" gives the key", pki.SameKey(key.Public(), ca.Cert.PublicKey), true)
			_, err = pki.DecryptKey(data, []byte("another"))
			h.Fails(t, err, "passphrase is wrong")
		}
	}
	for _, command := range []string{"pkey -camellia256", "pkey -traditional -aria256", "pkcs8 -topk8 -v1 PBE-SHA1-3DES"} {
		_, err := pki.DecryptKey(encrypt(t, ec.KeyPEM(), command), []byte(passphrase))
		h.Fails(t, err, "not supported", "openssl pkey -aes256")
	}
}

func TestEncryptedKeysAsPeopleSaveThem(t *testing.T) {
	ca := testpki.NewRoot("ca")
	for _, command := range []string{"pkey -aes256", "pkey -traditional -aes256"} {
		file := string(ca.CertPEM()) + string(encrypt(t, ca.KeyPEM(), command))
		for name, save := range h.Spellings() {
			if _, err := pki.DecryptKey(save(file), save(passphrase+"\n")); err != nil {
				t.Errorf("%s, %s: %v", command, name, err)
			}
		}
	}
}

func TestDamagedEncryptedKey(t *testing.T) {
	ca := testpki.NewRoot("ca")
	der := encrypt(t, ca.KeyPEM(), "pkcs8 -topk8 -iter 2 -outform DER")
	for n := range der {
		_, err := pki.DecryptKey(der[:n], []byte(passphrase))
		h.Fails(t, err)
		der[n] ^= 1
		_, _ = pki.DecryptKey(der, []byte(passphrase)) // it must not panic; some bytes do not matter
		der[n] ^= 1
	}
}
