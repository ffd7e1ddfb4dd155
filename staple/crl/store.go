package crl

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
)

// Stored is a list with what HTTP said about it.
type Stored struct {
	*List
	ETag, LastModified string
	Checked            time.Time // when the server last gave or confirmed it
}

// Store keeps lists by URL, beyond the life of a process. A Cache verifies whatever it gets from there,
// and goes on without the Store if that fails.
type Store interface {
	// Get returns nil if it has no list that was checked after the given time.
	Get(ctx context.Context, url string, after time.Time) (*Stored, error)
	// Set stores a list, unless it holds one with a higher number under the same key and scope.
	Set(ctx context.Context, url string, s *Stored) error
}

const (
	fileSuffix = ".crl-cache"
	maxHeader  = 8 << 10
)

// FileStore is a Store in a folder, which several processes can share.
type FileStore struct {
	Dir      string
	MaxBytes int64 // of all files, those checked longest ago going first; 0 means DefaultMaxBytes
}

// header is a file's first line, in JSON. The list follows in DER. The file's modification time is Checked.
type header struct {
	URL          string `json:"url"`
	ETag         string `json:"etag,omitempty"`
	LastModified string `json:"last_modified,omitempty"`
}

func (f FileStore) path(url string) string {
	return filepath.Join(f.Dir, fmt.Sprintf("%x%s", sha256.Sum256([]byte(url)), fileSuffix))
}

// Get reads a list's file.
func (f FileStore) Get(_ context.Context, url string, after time.Time) (*Stored, error) {
	info, err := os.Stat(f.path(url))
	if errors.Is(err, fs.ErrNotExist) || err == nil && !info.ModTime().After(after) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	data, err := bounded.ReadFile(f.path(url), cmp.Or(f.MaxBytes, DefaultMaxBytes)+maxHeader)
	if err != nil {
		return nil, err
	}
	var h header
	line, der, _ := bytes.Cut(data, []byte("\n"))
	l, err := parseDER(der)
	if err = cmp.Or(err, json.Unmarshal(line, &h)); err != nil {
		return nil, fmt.Errorf("%s: %w", f.path(url), err)
	}
	return &Stored{l, h.ETag, h.LastModified, info.ModTime()}, nil
}

// Set replaces a list's file atomically, or only touches it if it has that list already.
func (f FileStore) Set(ctx context.Context, url string, s *Stored) error {
	if err := durable.MkdirAll(f.Dir, 0o755); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	lock := flock.New(filepath.Join(f.Dir, "lock"), flock.SetPermissions(0o644))
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); err != nil {
		return fmt.Errorf("lock %s: %w", lock.Path(), err)
	}
	defer lock.Close()
	line, err := json.Marshal(header{url, s.ETag, s.LastModified})
	if err != nil {
		return err
	}
	// The old file has a say only if it is whole: a damaged one must not keep its own replacement out.
	old, _ := f.Get(ctx, url, time.Time{})
	if old != nil && old.bars(s) {
		return nil
	}
	if old == nil || old.ETag != s.ETag || old.LastModified != s.LastModified || !bytes.Equal(old.Raw, s.Raw) {
		if err := durable.WriteFile(f.path(url), slices.Concat(line, []byte("\n"), s.Raw), 0o644); err != nil {
			return err
		}
	}
	if err := os.Chtimes(f.path(url), s.Checked, s.Checked); err != nil {
		return err
	}
	return f.trim()
}

func (f FileStore) trim() error {
	entries, err := os.ReadDir(f.Dir)
	var files []fs.FileInfo
	for _, e := range entries {
		if info, err := e.Info(); err == nil && filepath.Ext(e.Name()) == fileSuffix {
			files = append(files, info)
		}
	}
	slices.SortFunc(files, func(a, b fs.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	var total int64
	for _, info := range files {
		if total += info.Size(); total > cmp.Or(f.MaxBytes, DefaultMaxBytes) {
			err = errors.Join(err, os.Remove(filepath.Join(f.Dir, info.Name())))
		}
	}
	return err
}
