package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/certloop/certloop/internal/pki"
)

// The Go project's copy of Mozilla's root certificates. Raise the version for each release.
const rootsModule = "golang.org/x/crypto/x509roots/fallback v0.0.0-20261030153154-30a33513ff6d"

// printRoots leaves out the roots that Mozilla trusts only in part, which a PEM file cannot say.
const printRoots = `package main

import (
	"encoding/pem"
	"os"

	"golang.org/x/crypto/x509roots/fallback/bundle"
)

func main() {
	for root := range bundle.Roots() {
		if root.Constraint == nil {
			pem.Encode(os.Stdout, &pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate})
		}
	}
}
`

// roots returns the root certificates for the images. They are never this machine's own,
// among which may be a company's or a proxy's.
func (b *build) roots(ctx context.Context) ([]byte, error) {
	path := b.rootsFile
	if path == "" {
		path = filepath.Join(b.scratch, "roots.pem")
		if err := fetchRoots(ctx, filepath.Join(b.scratch, "roots"), path); err != nil {
			return nil, err
		}
	}
	// Encoding them again keeps out anything else in the file, such as a key.
	certs, err := pki.Load(path, pki.ParseCertificates)
	return pki.EncodeCertificates(certs...), err
}

// fetchRoots writes Mozilla's roots to path, by way of a module of its own in dir.
func fetchRoots(ctx context.Context, dir, path string) error {
	err := errors.Join(
		os.Mkdir(dir, 0o755),
		os.WriteFile(filepath.Join(dir, "go.mod"), []byte("module roots\n\nrequire "+rootsModule+"\n"), 0o644),
		os.WriteFile(filepath.Join(dir, "main.go"), []byte(printRoots), 0o644),
	)
	if err != nil {
		return err
	}
	roots, err := output(ctx, dir, append(hostTarget().env(), "GOWORK=off"), "go", "run", "-mod=mod", ".")
	if err != nil {
		return err
	}
	return os.WriteFile(path, []byte(roots), 0o644)
}
