package acme

import (
	"context"
	"crypto"
	"fmt"
	"path/filepath"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// keepKeyAhead makes sure that the next key is on file, if the request wants that.
func (c *certificate) keepKeyAhead() error {
	c = c.asConfigured()
	// With DANE, a reused key has a successor once the key type changes.
	if c.req.KeyPolicy != KeyAhead && c.records == nil || c.live == nil {
		return nil
	}
	key, err := c.usableNextKey()
	if key == nil && err == nil {
		_, err = c.makeNextKey()
	}
	return err
}

func (c *certificate) makeNextKey() (crypto.Signer, error) {
	key, err := c.req.KeyType.generate()
	if err != nil {
		return nil, err
	}
	return key, c.files.SaveNextKey(key)
}

// usableNextKey returns the key for the next certificate, or nil if one must be made. It is the live key if that
// is to be reused. Otherwise it is the key on file, unless that is of another type or has been live already.
func (c *certificate) usableNextKey() (crypto.Signer, error) {
	if source := c.reusedGeneration(); source != nil {
		return source.Key, nil
	}
	key, err := c.files.NextKey()
	if key == nil || KeyTypeOf(key.Public()) != c.req.KeyType {
		return nil, err
	}
	if c.live != nil && pki.SameKey(key.Public(), c.live.Key.Public()) {
		return nil, nil
	}
	// A crash just after the switch leaves the live key on file as the next one, and damage then hides that it is live.
	if c.live == nil && c.files.IsKeyRevoked(key.Public()) {
		return nil, nil
	}
	return key, nil
}

// reusedGeneration returns the generation whose key the next certificate gets, or nil.
// The key outlasts damage to the files beside it, since a DANE record may name it.
func (c *certificate) reusedGeneration() *state.Generation {
	if c.req.KeyPolicy != ReuseKey {
		return nil
	}
	g := c.live
	if g == nil {
		g = c.files.Last()
	}
	if g == nil || g.Revoked || KeyTypeOf(g.Key.Public()) != c.req.KeyType {
		return nil
	}
	return g
}

// checkReusedKey asks afresh whether the certificate whose key is about to be reused is revoked, and records it if so.
func (c *certificate) checkReusedKey(ctx context.Context) error {
	g := c.reusedGeneration()
	if g == nil || c.req.IsRevoked == nil {
		return nil
	}
	revoked, err := c.req.IsRevoked(ctx, g)
	switch {
	case revoked:
		c.log.Warn("the certificate has been revoked, so its key is not reused")
		g.Revoked = true
		c.useKey(c.configuredKey)
		return c.files.MarkRevoked(g, false)
	case err != nil && c.live == nil:
		// An intact certificate has been watched all along, and an outage must not stop its renewal. This one has not.
		newKey := `renew once with key_policy = "new"`
		if c.records != nil {
			// DANE allows no such policy. Without a key on file, the new certificate waits for its records.
			newKey = "move " + filepath.Join(g.Dir, "privkey.pem") + " away and renew, for a new key that needs a TLSA record"
		}
		return fmt.Errorf("cannot tell whether the damaged certificate is revoked, so its key cannot be reused: %w\n"+
			"  try again later, restore the files, or %s", err, newKey)
	}
	return nil
}
