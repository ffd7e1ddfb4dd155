package bench

import (
	"crypto/x509"
	"math/big"
	"path/filepath"
	"runtime/debug"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/crl"
)

func BenchmarkCRL(b *testing.B) {
	const size = 1_000_000
	issuer, dir, at := testpki.NewRoot("Benchmark CA"), b.TempDir(), time.Now().Add(-time.Hour)
	entries := make([]x509.RevocationListEntry, size)
	for n := range entries {
		entries[n] = x509.RevocationListEntry{SerialNumber: serialOf(n), RevocationTime: at, ReasonCode: ocsp.Superseded}
	}
	der := issuer.CRL(x509.RevocationList{RevokedCertificateEntries: entries})
	debug.FreeOSMemory() // so that this process is quiet from here on
	file, ca := h.Write(b, filepath.Join(dir, "list.crl"), der), h.Write(b, filepath.Join(dir, "ca.der"), issuer.Cert.Raw)

	peak := map[string]float64{}
	contestant := func(name string, command []string, says ...string) func() float64 {
		return func() float64 {
			c := costOf(b, command, says...)
			peak[name] = max(peak[name], c.peak)
			return c.wall
		}
	}
	worker := func(parser string) []string {
		return []string{tool(b, "worker"), parser, file, ca, serialOf(size / 2).String()}
	}
	openssl := []string{h.Need(b, "openssl"), "crl", "-inform", "DER", "-in", file, "-noout", "-CAfile", h.Write(b, filepath.Join(dir, "ca.pem"), issuer.CertPEM())}
	took := inTurns(3, contestant("ours", worker("index")), contestant("x509", worker("x509")), contestant("openssl", openssl, "verify OK"))

	const work = "CRL of a million entries: "
	report(b,
		row{work + "read and verify", seconds, took[0], "crypto/x509", took[1], atMost(0.1).ofPeer()},
		row{work + "read and verify", seconds, took[0], "openssl crl", took[2], target{}},
		row{work + "peak memory", mebibytes, peak["ours"], "crypto/x509", peak["x509"], under(120 * mebibyte)},
		row{work + "peak memory", mebibytes, peak["ours"], "openssl crl", peak["openssl"], under(120 * mebibyte)},
		row{work: work + "allocations in a look-up", unit: plain, ours: lookupAllocations(b, der, serialOf(size/2), serialOf(size)), target: atMost(0)})
}

func lookupAllocations(b *testing.B, der []byte, listed, unlisted *big.Int) float64 {
	list, err := crl.Parse(der)
	h.Check(b, err)
	return testing.AllocsPerRun(1000, func() {
		_, hit := list.Lookup(listed)
		if _, miss := list.Lookup(unlisted); !hit || miss {
			b.Fatal("a look-up is wrong")
		}
	})
}
