package state

import (
	"bytes"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
)

const (
	maxFile = 1 << 20

	restoreHint = "restore it from a backup"
	rebuildHint = "move it away, and certloop will write a new one"
)

var errReadOnly = errors.New("the state directory was opened for reading only")

// DamagedError names a file that cannot be used, and what a person can do about it.
type DamagedError struct {
	Path, Cause, Hint string
}

func (e *DamagedError) Error() string {
	return fmt.Sprintf("%s is damaged: %s\n  %s", e.Path, e.Cause, e.Hint)
}

// record is the content of a JSON file.
type record interface {
	// complete reports whether the fields that every such file has are there.
	complete() bool
}

// read returns nil for a file that does not exist.
func read(path, hint string) ([]byte, error) {
	data, err := bounded.ReadFile(path, maxFile)
	if tooLarge, ok := errors.AsType[*bounded.TooLargeError](err); ok {
		return nil, &DamagedError{path, "it is " + tooLarge.Error(), hint}
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, err
	case len(data) == 0:
		return nil, &DamagedError{path, "it is empty", hint}
	}
	return data, nil
}

func readJSON(path string, into record, hint string) (found bool, err error) {
	data, err := read(path, hint)
	if data == nil {
		return false, err
	}
	// The decoder's messages quote the input, which may be a secret.
	if !bytes.HasPrefix(bytes.TrimSpace(data), []byte("{")) || json.Unmarshal(data, into) != nil {
		return false, &DamagedError{path, "it is not the JSON object that certloop wrote", hint}
	}
	if !into.complete() {
		return false, &DamagedError{path, "a field is missing or wrong", hint}
	}
	return true, nil
}

func readKey(path, hint string) (crypto.Signer, error) {
	data, err := read(path, hint)
	if data == nil {
		return nil, err
	}
	key, err := pki.ReadKey(data)
	if err != nil {
		return nil, &DamagedError{path, err.Error(), hint}
	}
	return key, nil
}

func encodeJSON(r record) ([]byte, error) {
	data, err := json.MarshalIndent(r, "", "  ")
	return append(data, '\n'), err
}

// change guards every change to the directory: only the holder of the lock may make one.
func (d *Dir) change(do func() error) error {
	if d.lock == nil || !d.lock.Locked() {
		return errReadOnly
	}
	return do()
}

func (d *Dir) write(path string, data []byte, mode fs.FileMode) error {
	return d.change(func() error {
		if err := durable.MkdirAll(filepath.Dir(path), publicDir); err != nil {
			return err
		}
		return durable.WriteFile(path, data, mode)
	})
}

func (d *Dir) writeJSON(path string, r record) error {
	data, err := encodeJSON(r)
	if err != nil {
		return err
	}
	return d.write(path, data, privateFile)
}

func (d *Dir) writeKey(path string, key crypto.Signer) error {
	data, err := pki.EncodeKey(key)
	if err != nil {
		return err
	}
	return d.write(path, data, privateFile)
}

func (d *Dir) remove(path string) error {
	return d.change(func() error { return durable.Remove(path) })
}
