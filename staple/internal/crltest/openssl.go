package crltest

import (
	"context"
	"crypto/x509"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
)

// What OpenSSL says of a good certificate and of a revoked one.
const (
	OK      = "OK"
	Revoked = "certificate revoked"
)

// OpenSSL runs openssl verify.
type OpenSSL struct {
	tb           testing.TB
	program, dir string
}

// NewOpenSSL skips the test if OpenSSL is not installed.
func NewOpenSSL(tb testing.TB) OpenSSL {
	tb.Helper()
	return OpenSSL{tb, h.Need(tb, "openssl"), tb.TempDir()}
}

var verifyError = regexp.MustCompile(`(?m)^error \d+ at \d+ depth lookup: ?(.*)$`)

// Verify returns, for each of certs, OK or the first error. crls is a PEM file.
func (o OpenSSL) Verify(certs, issuers []*x509.Certificate, crls []byte, flags ...string) (verdicts []string) {
	o.tb.Helper()
	write := func(name string, data []byte) string { return h.Write(o.tb, filepath.Join(o.dir, name), data) }
	var roots []*x509.Certificate
	for _, c := range issuers {
		if pki.SelfSigned(c) {
			roots = append(roots, c)
		}
	}
	args := append([]string{"verify", "-no-CApath", "-no-CAstore"}, flags...)
	args = append(args, "-CAfile", write("roots", pki.EncodeCertificates(roots...)), "-untrusted", write("issuers", pki.EncodeCertificates(issuers...)))
	if len(crls) > 0 {
		args = append(args, "-CRLfile", write("crls", crls))
	}
	var files []string
	for n, c := range certs {
		files = append(files, write(fmt.Sprint("cert", n, ".pem"), pki.EncodeCertificates(c)))
	}
	ctx, cancel := context.WithTimeout(o.tb.Context(), h.Patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, o.program, append(args, files...)...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	_ = cmd.Run() // it fails if any certificate does
	rest := stderr.String()
	for _, file := range files {
		if strings.Contains(stdout.String(), file+": OK") {
			verdicts = append(verdicts, OK)
			continue
		}
		own, after, found := strings.Cut(rest, file+": verification failed")
		first := verifyError.FindStringSubmatch(own)
		if !found || first == nil {
			o.tb.Fatalf("openssl said nothing of %s:\n%s%s", file, stdout.String(), stderr.String())
		}
		verdicts, rest = append(verdicts, first[1]), after
	}
	return verdicts
}
