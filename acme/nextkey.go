package acme

import (
	"crypto"

	"github.com/certloop/certloop/internal/pki"
)

// keepKeyAhead makes sure that the next key is on file, if the request wants that.
func (j *job) keepKeyAhead() error {
	if j.req.KeyPolicy != KeyAhead || j.live == nil {
		return nil
	}
	key, err := j.usableNextKey()
	if key == nil && err == nil {
		_, err = j.makeNextKey()
	}
	return err
}

func (j *job) makeNextKey() (crypto.Signer, error) {
	key, err := j.req.KeyType.generate()
	if err == nil {
		err = j.files.SaveNextKey(key)
	}
	return key, err
}

// usableNextKey returns the key for the next certificate, if there is one: the live one if that is to be reused,
// or the one on file unless it is of another type or has been live already.
func (j *job) usableNextKey() (crypto.Signer, error) {
	if key := j.reusedKey(); key != nil && KeyTypeOf(key.Public()) == j.req.KeyType {
		return key, nil
	}
	key, err := j.files.NextKey()
	if key == nil || KeyTypeOf(key.Public()) != j.req.KeyType || j.live != nil && pki.SameKey(key.Public(), j.live.Key.Public()) {
		return nil, err
	}
	return key, nil
}

// reusedKey outlasts damage to the live certificate: a DANE record may name it.
func (j *job) reusedKey() crypto.Signer {
	switch {
	case j.req.KeyPolicy != ReuseKey || j.live != nil && j.live.Revoked:
		return nil
	case j.live == nil:
		return j.files.LastKey()
	}
	return j.live.Key
}
