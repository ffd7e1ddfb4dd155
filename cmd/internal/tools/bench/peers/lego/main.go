// Command lego gets one certificate with lego's client, which publishes through the token service's httpreq routes.
// It makes no DNS look-up, and does not wait for propagation.
//
// Usage: lego DIRECTORY_URL OUTPUT_DIR NAME...
//
// The environment gives LEGO_CA_CERTIFICATES, BENCH_RESOLVER, HTTPREQ_ENDPOINT, HTTPREQ_USERNAME and HTTPREQ_PASSWORD.
package main

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/go-acme/lego/v4/certcrypto"
	"github.com/go-acme/lego/v4/certificate"
	"github.com/go-acme/lego/v4/challenge/dns01"
	"github.com/go-acme/lego/v4/lego"
	"github.com/go-acme/lego/v4/providers/dns/httpreq"
	"github.com/go-acme/lego/v4/registration"
)

type account struct {
	key        *ecdsa.PrivateKey
	registered *registration.Resource
}

func (*account) GetEmail() string                          { return "" }
func (a *account) GetRegistration() *registration.Resource { return a.registered }
func (a *account) GetPrivateKey() crypto.PrivateKey        { return a.key }

// prompt is a provider whose records are there as soon as it returns.
type prompt struct{ *httpreq.DNSProvider }

func (prompt) Timeout() (timeout, interval time.Duration) { return time.Minute, time.Millisecond }

func main() {
	if len(os.Args) < 4 || os.Args[1] == "" {
		log.Fatal("usage: lego DIRECTORY_URL OUTPUT_DIR NAME...")
	}
	if err := obtain(os.Args[1], os.Args[2], os.Args[3:]); err != nil {
		log.Fatal(err)
	}
}

func obtain(directory, dir string, names []string) error {
	if err := os.Setenv("LEGO_DISABLE_CNAME_SUPPORT", "true"); err != nil {
		return err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	user := &account{key: key}
	config := lego.NewConfig(user)
	config.CADirURL, config.Certificate.KeyType = directory, certcrypto.EC256
	client, err := lego.NewClient(config)
	if err != nil {
		return err
	}
	provider, err := httpreq.NewDNSProvider()
	if err != nil {
		return err
	}
	err = client.Challenge.SetDNS01Provider(prompt{provider}, dns01.AddRecursiveNameservers([]string{os.Getenv("BENCH_RESOLVER")}),
		dns01.WrapPreCheck(func(_, _, _ string, _ dns01.PreCheckFunc) (bool, error) { return true, nil }))
	if err != nil {
		return err
	}
	if user.registered, err = client.Registration.Register(registration.RegisterOptions{TermsOfServiceAgreed: true}); err != nil {
		return err
	}
	issued, err := client.Certificate.Obtain(certificate.ObtainRequest{Domains: names, Bundle: true})
	if err != nil {
		return err
	}
	return errors.Join(os.WriteFile(filepath.Join(dir, "privkey.pem"), issued.PrivateKey, 0o600),
		os.WriteFile(filepath.Join(dir, "fullchain.pem"), issued.Certificate, 0o644))
}
