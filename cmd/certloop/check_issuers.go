package main

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/pki"
)

// allIssuers gathers what chains can be built from: the given issuers, those that came with the certificate,
// and the system's roots. If a root was given, it is the only kind that counts.
func allIssuers(given, came []*x509.Certificate) []*x509.Certificate {
	wanted := issuerNames(slices.Concat(given, came))
	// Most leaves are of no use as issuers or CRL signers, and a file may have thousands.
	came = slices.DeleteFunc(slices.Clone(came), func(c *x509.Certificate) bool {
		return !c.IsCA && c.KeyUsage&x509.KeyUsageCRLSign == 0 && !wanted[pki.NameKey(c.RawSubject)]
	})
	if slices.ContainsFunc(given, pki.SelfSigned) {
		return slices.Concat(given, slices.DeleteFunc(came, pki.SelfSigned))
	}
	issuers := slices.Concat(given, came)
	roots := slices.DeleteFunc(systemRoots(), func(c *x509.Certificate) bool { return !wanted[pki.NameKey(c.RawSubject)] })
	if len(roots) == 0 {
		roots = platformRoots(issuers)
	}
	return slices.Concat(issuers, roots)
}

func issuerNames(certs []*x509.Certificate) map[string]bool {
	names := map[string]bool{}
	for _, c := range certs {
		names[pki.NameKey(c.RawIssuer)] = true
	}
	return names
}

// systemRoots reads the files that OpenSSL and crypto/x509 read. The pool of crypto/x509 will not do:
// it gives a root only for a chain that it accepts today, which leaves out expired ones and SHA-1.
func systemRoots() (roots []*x509.Certificate) {
	files := []string{"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem"}
	if file := os.Getenv("SSL_CERT_FILE"); file != "" {
		files = []string{file}
	}
	dirs := []string{"/etc/ssl/certs", "/etc/pki/tls/certs"}
	if list := os.Getenv("SSL_CERT_DIR"); list != "" {
		dirs = filepath.SplitList(list)
	}
	for _, dir := range dirs {
		entries, _ := os.ReadDir(dir) // no system has them all
		for _, e := range entries {
			files = append(files, filepath.Join(dir, e.Name()))
		}
	}
	read, seen := map[string]bool{}, map[string]bool{}
	for _, file := range files {
		file, err := filepath.EvalSymlinks(file)
		if err != nil || read[file] {
			continue
		}
		read[file] = true
		certs, _ := pki.Load(file, pki.ReadCertificates) // the folders hold other files too
		for _, c := range certs {
			if !seen[string(c.Raw)] {
				roots = append(roots, c)
			}
			seen[string(c.Raw)] = true
		}
	}
	return roots
}

// platformRoots asks crypto/x509 for the roots above these CAs, for systems that keep theirs in another place.
func platformRoots(cas []*x509.Certificate) (roots []*x509.Certificate) {
	for _, ca := range cas {
		paths, _ := ca.Verify(x509.VerifyOptions{CurrentTime: ca.NotBefore.Add(2 * time.Hour), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
		for _, path := range paths {
			roots = append(roots, path[1:]...)
		}
	}
	return roots
}
