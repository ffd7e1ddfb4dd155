package bench

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"path/filepath"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func BenchmarkSigning(b *testing.B) {
	compareSigning(b, "P-256", testpki.NewKey())
	compareSigning(b, "RSA-2048", testpki.Must(rsa.GenerateKey(rand.Reader, 2048)))
}

func compareSigning(b *testing.B, kind string, key crypto.Signer) {
	const certificates = 100
	issuer, dir, ours, peer := testpki.NewRootWithKey("Benchmark CA", key), b.TempDir(), h.Address(b), h.Address(b)
	h.Write(b, filepath.Join(dir, "ca.pem"), issuer.CertPEM())
	h.Write(b, filepath.Join(dir, "ca.key"), issuer.KeyPEM())
	var index []byte
	for n := range certificates {
		index = fmt.Appendf(index, "V\t491231000000Z\t\t%X\tunknown\t/CN=%d\n", serialOf(n), n)
	}
	h.Write(b, filepath.Join(dir, "index.txt"), index)

	server := h.NewNode(b, binaries.Path(b, "certloop-server"), filepath.Join(dir, "server.toml"),
		fmt.Sprintf("database = \"server.db\"\n[authority]\nlisten = %q\nissuer = \"ca.pem\"\nkey = \"ca.key\"\n", ours)).Start()
	defer server.Stop()
	openssl := h.StartIn(b, dir, "openssl", "ocsp", "-port", h.Port(peer), "-index", "index.txt", "-CA", "ca.pem", "-rsigner", "ca.pem", "-rkey", "ca.key",
		"-nmin", "10", "-resp_no_certs", "-resp_key_id", "-ignore_err").AwaitOutput("waiting for OCSP")
	defer openssl.Stop()

	q := questions{issuer: issuer.Cert, method: http.MethodPost, nonces: true}
	file := q.file(b, 10_000, certificates)
	rate := inTurns(5, q.load(b, ours, file), q.load(b, peer, file))
	report(b, row{"signing OCSP with nonces, " + kind, perSecond, rate[0], "openssl ocsp", rate[1], atLeast(1).ofPeer()})
}
