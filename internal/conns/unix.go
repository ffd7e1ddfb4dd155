package conns

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
)

// The smallest sun_path among the supported systems holds 104 bytes.
const maxPath = 100

// ListenUnix creates a socket at path, in place of any left there. The caller must hold a lock that makes the path its own,
// and removes the file when done.
func ListenUnix(path string) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSocket == 0 {
		return nil, fmt.Errorf("%s exists and is not a socket", path)
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return viaShortPath(path, func(short string) (net.Listener, error) {
		l, err := net.ListenUnix("unix", &net.UnixAddr{Name: short, Net: "unix"})
		if err != nil {
			return nil, err
		}
		l.SetUnlinkOnClose(false)
		return l, nil
	})
}

// DialUnix connects to the socket at path.
func DialUnix(ctx context.Context, path string) (net.Conn, error) {
	return viaShortPath(path, func(short string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", short)
	})
}

// viaShortPath reaches a deep socket through a temporary link to its folder.
func viaShortPath[T interface{ Close() error }](path string, open func(string) (T, error)) (none T, err error) {
	if len(path) <= maxPath {
		return open(path)
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return none, err
	}
	base := os.TempDir()
	if len(base) > maxPath/2 {
		base = "/tmp"
	}
	temp, err := os.MkdirTemp(base, "certloop")
	if err != nil {
		return none, err
	}
	defer os.RemoveAll(temp)
	link := filepath.Join(temp, "d")
	if err := os.Symlink(dir, link); err != nil {
		return none, err
	}
	return open(filepath.Join(link, filepath.Base(path)))
}
