package state

import (
	"crypto"
	"crypto/x509"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/certloop/certloop/internal/pki"
)

// Kept returns the generations on disk, oldest first, with as much as revoking one needs even if the rest is
// damaged: a Chain of the leaf alone, and a Key that may be nil. Those with less than that are left out.
func (c *Certificate) Kept() (found []*Generation, err error) {
	numbers, err := c.generations()
	for _, n := range numbers {
		g := c.salvage(n)
		if ok, _ := readJSON(filepath.Join(g.Dir, "origin.json"), &g.Origin, ""); ok && g.Origin.complete() && g.Chain != nil {
			found = append(found, g)
		}
	}
	return found, err
}

func (c *Certificate) salvage(n int) *Generation {
	g := &Generation{Dir: c.generationDir(n)}
	g.Key, _ = readKey(filepath.Join(g.Dir, "privkey.pem"), "")
	for _, name := range []string{"cert.pem", "fullchain.pem"} {
		if certs, _ := pki.Load(filepath.Join(g.Dir, name), pki.ParseCertificates); len(certs) > 0 && g.Chain == nil {
			g.Chain = certs[:1]
		}
	}
	_, err := os.Lstat(filepath.Join(g.Dir, "revoked"))
	g.Revoked = !errors.Is(err, fs.ErrNotExist)
	return g
}

// IsKeyRevoked reports whether a kept generation with this key is marked as revoked.
// It knows a damaged generation's key from the key file or from the certificate, whichever is left.
func (c *Certificate) IsKeyRevoked(key crypto.PublicKey) bool {
	numbers, _ := c.generations()
	for _, n := range numbers {
		g := c.salvage(n)
		inKeyFile := g.Key != nil && pki.SameKey(key, g.Key.Public())
		inCertificate := g.Chain != nil && pki.SameKey(key, g.Leaf().PublicKey)
		if g.Revoked && (inKeyFile || inCertificate) {
			return true
		}
	}
	return false
}

// LastKey returns the latest generation's key, whatever else is damaged, unless a generation with it is revoked.
func (c *Certificate) LastKey() crypto.Signer {
	if g := c.Last(); g != nil && !g.Revoked {
		return g.Key
	}
	return nil
}

// Last returns the latest generation if its key can be read, whatever else is damaged. It is Revoked if any
// generation with that key is. Its Chain has the leaf and then the issuer, as far as those can be found.
func (c *Certificate) Last() *Generation {
	numbers, _ := c.generations()
	if len(numbers) == 0 {
		return nil
	}
	last := c.salvage(numbers[len(numbers)-1])
	if last.Key == nil {
		return nil
	}
	last.Revoked = last.Revoked || c.IsKeyRevoked(last.Key.Public())
	var issuers []*x509.Certificate
	for _, n := range numbers {
		for _, name := range []string{"chain.pem", "fullchain.pem"} {
			certs, _ := pki.Load(filepath.Join(c.generationDir(n), name), pki.ParseCertificates)
			issuers = append(issuers, certs...)
		}
	}
	if last.Chain != nil {
		if issuer := pki.FindIssuer(last.Leaf(), issuers); issuer != nil {
			last.Chain = append(last.Chain, issuer)
		}
	}
	return last
}
