// Command certmagic gets one certificate with certmagic's ACME issuer, and publishes through the token service's
// httpreq routes. It makes no DNS look-up, and does not wait for propagation.
//
// Usage: certmagic DIRECTORY_URL OUTPUT_DIR NAME...
//
// The environment gives SSL_CERT_FILE, BENCH_RESOLVER, HTTPREQ_ENDPOINT, HTTPREQ_USERNAME and HTTPREQ_PASSWORD.
package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"
)

type solver struct{}

func (solver) Present(ctx context.Context, c acme.Challenge) error { return post(ctx, "/present", c) }
func (solver) CleanUp(ctx context.Context, c acme.Challenge) error { return post(ctx, "/cleanup", c) }

func post(ctx context.Context, path string, c acme.Challenge) error {
	body := fmt.Sprintf(`{"fqdn":%q,"value":%q}`, c.DNS01TXTRecordName()+".", c.DNS01KeyAuthorization())
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, os.Getenv("HTTPREQ_ENDPOINT")+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	req.SetBasicAuth(os.Getenv("HTTPREQ_USERNAME"), os.Getenv("HTTPREQ_PASSWORD"))
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("%s: %s", path, resp.Status)
	}
	return nil
}

func main() {
	if len(os.Args) < 4 || os.Args[1] == "" {
		log.Fatal("usage: certmagic DIRECTORY_URL OUTPUT_DIR NAME...")
	}
	if err := obtain(os.Args[1], os.Args[2], os.Args[3:]); err != nil {
		log.Fatal(err)
	}
}

func obtain(directory, dir string, names []string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	certmagic.Default.Storage = &certmagic.FileStorage{Path: dir}
	issuer := certmagic.NewACMEIssuer(certmagic.NewDefault(), certmagic.ACMEIssuer{
		CA: directory, TestCA: directory, Resolver: os.Getenv("BENCH_RESOLVER"), Email: "bench@example.test", Agreed: true,
		DNS01Solver: solver{}, DisableHTTPChallenge: true, DisableTLSALPNChallenge: true,
	})
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: names}, key)
	if err != nil {
		return err
	}
	request, err := x509.ParseCertificateRequest(der)
	if err != nil {
		return err
	}
	issued, err := issuer.Issue(ctx, request)
	if err != nil {
		return err
	}
	keyPEM, err := certmagic.PEMEncodePrivateKey(key)
	if err != nil {
		return err
	}
	return errors.Join(os.WriteFile(filepath.Join(dir, "privkey.pem"), keyPEM, 0o600),
		os.WriteFile(filepath.Join(dir, "fullchain.pem"), issued.Certificate, 0o644))
}
