package bench

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func BenchmarkSigning(b *testing.B) {
	rsaKey := testpki.Must(rsa.GenerateKey(rand.Reader, 2048))
	compareSigning(b, signing{name: "P-256", key: testpki.NewKey(), requests: 3000, target: atLeast(1).ofPeer()})
	compareSigning(b, signing{name: "RSA-2048 CA, automatic delegate", key: rsaKey, settings: `delegate = "auto"`, requests: 3000, target: atLeast(2).ofPeer()})
	compareSigning(b, signing{name: "RSA-2048 itself", key: rsaKey, requests: 1000})
}

// signing is one comparison. OpenSSL always signs with the CA's key.
type signing struct {
	name     string
	key      crypto.Signer // the CA's
	settings string        // more for [authority]
	requests int           // in each round
	target   target
}

func compareSigning(b *testing.B, s signing) {
	count := s.requests
	const certificates = 100
	issuer, dir, ours, peer := testpki.NewRootWithKey("Benchmark CA", s.key), b.TempDir(), h.Address(b), h.Address(b)
	h.Write(b, filepath.Join(dir, "ca.pem"), issuer.CertPEM())
	h.Write(b, filepath.Join(dir, "ca.key"), issuer.KeyPEM())
	var index []byte
	for n := range certificates {
		index = fmt.Appendf(index, "V\t491231000000Z\t\t%X\tunknown\t/CN=%d\n", serialOf(n), n)
	}
	h.Write(b, filepath.Join(dir, "index.txt"), index)

	server := h.NewNode(b, binaries.Path(b, "certloop-server"), filepath.Join(dir, "server.toml"),
		fmt.Sprintf("database = \"server.db\"\n[authority]\nlisten = %q\nissuer = \"ca.pem\"\nkey = \"ca.key\"\nindex = \"index.txt\"\n%s\n", ours, s.settings)).Start()
	defer server.Stop()
	openssl := h.StartIn(b, dir, "openssl", "ocsp", "-port", h.Port(peer), "-index", "index.txt", "-CA", "ca.pem", "-rsigner", "ca.pem", "-rkey", "ca.key",
		"-nmin", "10", "-resp_key_id", "-ignore_err").AwaitOutput("waiting for OCSP")
	defer openssl.Stop()

	q := questions{issuer: issuer.Cert, method: http.MethodPost, nonces: true}
	nonces, requests := make([][]byte, count), make([][]byte, count)
	for n := range requests {
		_, body := q.encode(n % certificates)
		nonces[n] = body[len(body)-32:]
		requests[n] = fmt.Appendf(nil, "POST / HTTP/1.0\r\nContent-Type: application/ocsp-request\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
	}
	// wrk begins with a connection that sends nothing, after which OpenSSL 3.0 answers no other.
	load := func(address string) func() float64 {
		q.verified(b, address)
		return func() float64 {
			return float64(count) / timed(func() { inParallel(b, 8, count, func(n int) error { return askOnce(address, requests[n], nonces[n]) }) })
		}
	}
	rate := inTurns(5, load(ours), load(peer))
	report(b, row{"signing OCSP with nonces, " + s.name, perSecond, rate[0], "openssl ocsp", rate[1], s.target})
}

// askOnce sends a request on a connection of its own, as OpenSSL's responder expects. The reply must echo the nonce.
func askOnce(address string, request, nonce []byte) error {
	conn, err := (&net.Dialer{Timeout: h.Patience, KeepAlive: -1}).Dial("tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(h.Patience)); err != nil {
		return err
	}
	if _, err := conn.Write(request); err != nil {
		return err
	}
	reply, err := io.ReadAll(io.LimitReader(conn, 64<<10))
	if !bytes.Contains(reply, nonce) {
		return errors.Join(fmt.Errorf("%s has not echoed the nonce: %q", address, reply), err)
	}
	return nil
}
