package watch

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple"
)

type fixture struct {
	h.Network
	t        *testing.T
	root, ca *testpki.Identity
	dir      string
	log      h.Buffer
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	t.Parallel()
	f := &fixture{t: t, root: testpki.NewRoot("root"), dir: t.TempDir()}
	f.ca = f.root.Issue("ca", testpki.AsCA)
	f.Serve("ocsp", testpki.Responder(func(_ http.Header, req *ocsp.Request) []byte {
		return f.ca.Respond(f.ca.Cert, ocsp.Response{SerialNumber: req.SerialNumber})
	}))
	return f
}

func (f *fixture) path(name string) string { return filepath.Join(f.dir, name) }

func (f *fixture) issue(edits ...testpki.Edit) *testpki.Identity {
	return f.ca.Issue("leaf", append(edits, testpki.WithOCSP("http://ocsp"))...)
}

// put writes a new certificate with its issuer.
func (f *fixture) put(name string) *x509.Certificate {
	leaf := f.issue().Cert
	h.Write(f.t, f.path(name), pki.EncodeCertificates(leaf, f.ca.Cert))
	return leaf
}

func (f *fixture) link(target, name string) {
	h.Check(f.t, os.MkdirAll(filepath.Dir(f.path(name)), 0o755))
	h.Check(f.t, os.Symlink(target, f.path("link")))
	h.Check(f.t, os.Rename(f.path("link"), f.path(name)))
}

func (f *fixture) open(s Sources) *Follower {
	cache := staple.New(staple.Options{Transport: f})
	f.t.Cleanup(cache.Close)
	return New(Options{Sources: s, Cache: cache, OutputDir: f.path("staples"), IssuerDir: f.path("fetched"), Logger: slog.New(slog.NewTextHandler(&f.log, nil))})
}

// follow runs without periodic rescans getting a chance, so each change must be seen through its events.
func (f *fixture) follow(s Sources) {
	follower := f.open(s)
	follower.rescanEvery = 2 * h.Patience
	h.Background(f.t, follower.Cache.Run)
	h.Background(f.t, follower.Run)
}

// await waits until a staple is about leaf or, for nil, gone.
func (f *fixture) await(name string, leaf *x509.Certificate) {
	f.t.Helper()
	h.Eventually(f.t, "the staple "+name, func() error {
		der, err := os.ReadFile(f.path("staples/" + name + ".ocsp"))
		if leaf == nil {
			return map[bool]error{true: os.ErrExist}[err == nil]
		}
		_, bad := ocsp.ParseResponseForCert(der, leaf, f.ca.Cert)
		return cmp.Or(err, bad)
	})
}

func TestFolderChanges(t *testing.T) {
	f := newFixture(t)
	h.Write(t, f.path("staples/orphan.ocsp"), "from an earlier run")
	f.follow(Sources{Watch: []string{f.path("deep/certs")}})
	f.await("orphan", nil)
	f.await("www", f.put("deep/certs/www.pem"))
	f.await("www", f.put("deep/certs/www.pem"))

	renamed := f.put("next")
	h.Check(t, os.Rename(f.path("next"), f.path("deep/certs/www.pem")))
	f.await("www", renamed)

	whole := h.Read(t, f.path("deep/certs/www.pem"))
	h.Write(t, f.path("deep/certs/www.pem"), whole[:len(whole)-100])
	f.await("www", nil)
	h.Write(t, f.path("deep/certs/www.pem"), whole)
	f.await("www", renamed)

	for range 2 {
		h.Check(t, os.RemoveAll(f.path("deep")))
		f.await("www", nil)
		f.await("www", f.put("deep/certs/www.pem"))
	}
	h.Check(t, os.Rename(f.path("deep/certs"), f.path("deep/old")))
	f.await("www", f.put("deep/certs/www.pem"))

	f.Serve("ocsp", nil)
	f.put("deep/certs/www.pem")
	f.await("www", nil)
}

func TestCertbotAndKubernetesLinks(t *testing.T) {
	f := newFixture(t)
	f.follow(Sources{Watch: []string{f.path("live"), f.path("secret")}, Files: []File{{Path: f.path("secret/tls.crt"), Output: f.path("staples/named.ocsp")}}})
	for n := range 4 {
		leaf := f.issue().Cert
		for name, certs := range map[string][]*x509.Certificate{"cert": {leaf}, "chain": {f.ca.Cert}, "fullchain": {leaf, f.ca.Cert}} {
			h.Write(t, f.path(fmt.Sprintf("archive/site/%s%d.pem", name, n)), pki.EncodeCertificates(certs...))
			f.link(fmt.Sprintf("../../archive/site/%s%d.pem", name, n), "live/site/"+name+".pem")
		}
		f.await("site/cert", leaf)
		f.await("site/fullchain", leaf)
		f.await("site/chain", nil)

		leaf = f.put(fmt.Sprintf("secret/..%d/tls.crt", n))
		if f.link(fmt.Sprint("..", n), "secret/..data"); n == 0 {
			f.link("..data/tls.crt", "secret/tls.crt")
		}
		h.Check(t, os.RemoveAll(f.path(fmt.Sprint("secret/..", n-1))))
		f.await("tls", leaf)
		f.await("named", leaf)
	}
	f.await("site/fullchain", f.put("archive/site/fullchain3.pem"))
}

func TestFilesAsPeopleHaveThem(t *testing.T) {
	f := newFixture(t)
	leaf := f.issue()
	files := map[string][]byte{"der": leaf.Cert.Raw, "key first": slices.Concat(leaf.KeyPEM(), f.root.CertPEM(), leaf.CertPEM()),
		"joined": slices.Concat(bytes.TrimSpace(f.ca.CertPEM()), leaf.CertPEM()), "indented": bytes.ReplaceAll(leaf.CertPEM(), []byte("\n"), []byte(" \n  "))}
	for name, save := range h.Spellings() {
		files[name] = save("Bag Attributes\n    friendlyName: x\n" + string(leaf.CertPEM()))
	}
	for name, content := range files {
		h.Write(t, f.path("certs/"+name+".pem"), content)
	}
	h.Write(t, f.path("certs/README"), "not a certificate")
	h.Write(t, f.path("certs/quiet.pem"), f.ca.Issue("no responder").CertPEM())
	h.Check(t, syscall.Mkfifo(f.path("certs/pipe"), 0o644))
	twin := f.put("certs/der.crt")
	follower := f.open(Sources{Watch: []string{f.path("certs")}})
	follower.scan(nil)
	h.Check(t, follower.Refresh(t.Context()))
	for name := range files {
		f.await(name, leaf.Cert)
	}
	f.await("der.crt", twin)
	h.Equal(t, "log lines: "+f.log.String(), strings.Count(f.log.String(), "\n"), 2)
}

func TestWhereIssuersComeFrom(t *testing.T) {
	f := newFixture(t)
	p7 := h.Write(t, f.path("ca.pem"), f.ca.CertPEM())
	bodies := map[string][]byte{"/der": f.ca.Cert.Raw, "/pem": f.ca.CertPEM(), "/twin": testpki.NewRoot("ca").Cert.Raw,
		"/p7c": []byte(h.Start(t, h.Need(t, "openssl"), "crl2pkcs7", "-nocrl", "-certfile", p7, "-outform", "DER").Expect(0).Stdout.String())}
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		_, _ = w.Write(bodies[r.URL.Path])
	}))
	defer server.Close()
	for path := range bodies {
		h.Write(t, f.path("certs"+path+".pem"), f.issue(func(c *x509.Certificate) { c.IssuingCertificateURL = []string{server.URL + path} }).CertPEM())
	}
	sources := Sources{Watch: []string{f.path("certs")}}
	for _, want := range []int32{4, 5} {
		err := f.open(sources).Refresh(t.Context())
		h.Fails(t, err, "twin is not its issuer")
		h.Equal(t, "failures, and requests", fmt.Sprint(strings.Count(err.Error(), "staple "), requests.Load()), fmt.Sprint(1, want))
	}
	sources.Issuers = f.path("issuers")
	f.follow(sources)
	h.Write(t, f.path("issuers/ca.der"), f.ca.Cert.Raw)
	f.await("twin", testpki.Must(pki.Load(f.path("certs/twin.pem"), pki.ReadCertificates))[0])
}

func FuzzReadCertificates(f *testing.F) {
	id := testpki.NewRoot("ca")
	f.Add(id.Cert.Raw)
	f.Add(h.Spellings()["UTF-16"](string(id.KeyPEM()) + string(id.CertPEM())))
	f.Fuzz(func(t *testing.T, data []byte) {
		key, err := pki.ReadKey(data)
		h.Equal(t, "a key or an error", key == nil, err != nil)
		if certs, err := pki.ReadCertificates(data); err == nil {
			h.Equal(t, "the leaf is one of them", slices.Contains(certs, pki.Leaf(certs)), true)
		}
	})
}
