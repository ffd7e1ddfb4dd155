package tlsa

import (
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

func TestRecordsMatchAsInOpenSSL(t *testing.T) {
	t.Parallel()
	openssl, issuer := h.Need(t, "openssl"), testpki.NewRoot("Issuer")
	mail, other := issuer.Issue("mail.own.test"), issuer.Issue("mail.own.test").Cert
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{mail.Cert.Raw, issuer.Cert.Raw}, PrivateKey: mail.Key}}}
	server.StartTLS()
	defer server.Close()

	short := func(kind string, data []byte) string { return fmt.Sprintf("%s 1 %x", kind, sha256.Sum256(data)) }
	long := func(kind string, data []byte) string { return fmt.Sprintf("%s 2 %x", kind, sha512.Sum512(data)) }
	key, othersKey := mail.Cert.RawSubjectPublicKeyInfo, other.RawSubjectPublicKeyInfo
	for name, test := range map[string]struct {
		records []string
		want    bool
	}{
		"the key":                      {[]string{short("3 1", othersKey), short("3 1", key)}, true},
		"another key":                  {[]string{short("3 1", othersKey)}, false},
		"the key by SHA-512":           {[]string{long("3 1", key)}, true},
		"the whole key":                {[]string{fmt.Sprintf("3 1 0 %x", key), long("3 1", othersKey)}, true},
		"SHA-256 beside SHA-512":       {[]string{short("3 1", key), long("3 1", othersKey)}, false},
		"SHA-512 of another kind":      {[]string{short("3 1", key), long("3 0", other.Raw)}, true},
		"the certificate":              {[]string{short("3 0", mail.Cert.Raw)}, true},
		"the issuer's key":             {[]string{short("2 1", issuer.Cert.RawSubjectPublicKeyInfo)}, true},
		"the issuer":                   {[]string{short("2 0", issuer.Cert.Raw)}, true},
		"the issuer's key as a leaf's": {[]string{short("3 1", issuer.Cert.RawSubjectPublicKeyInfo)}, false},
		"a usage that needs roots":     {[]string{short("1 1", key)}, false},
	} {
		set := state.TLSASet{Records: map[string]time.Time{}}
		args := []string{"s_client", "-connect", server.Listener.Addr().String(), "-verify_return_error", "-dane_tlsa_domain", "mail.own.test"}
		for _, record := range test.records {
			set.Records[record] = time.Time{}
			args = append(args, "-dane_tlsa_rrdata", record)
		}
		_, accepted := acceptedFrom(set, Credential{Key: mail.Key.Public(), Chain: []*x509.Certificate{mail.Cert, issuer.Cert}})
		h.Equal(t, name, accepted, test.want)
		h.Equal(t, name+", by OpenSSL", h.Start(t, openssl, args...).Wait() == 0, test.want)
	}
}
