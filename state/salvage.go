package state

import (
	"cmp"
	"crypto"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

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

// LastKey returns the latest generation's key, whatever else is damaged, unless a generation with it is revoked.
func (c *Certificate) LastKey() (key crypto.Signer) {
	numbers, _ := c.generations()
	for _, n := range slices.Backward(numbers) {
		g := c.salvage(n)
		if key = cmp.Or(key, g.Key); key == nil || g.Revoked && g.Key != nil && pki.SameKey(key.Public(), g.Key.Public()) {
			return nil
		}
	}
	return key
}
