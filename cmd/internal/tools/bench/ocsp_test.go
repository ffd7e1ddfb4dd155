package bench

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// startCache starts a stapling daemon, and has it fetch responses about so many certificates.
// Its upstream is then gone, so whatever it answers comes from the cache.
func startCache(b *testing.B, issuer *testpki.Identity, entries int) (daemon *h.Process, address string) {
	upstream := httptest.NewServer(testpki.Responder(func(_ http.Header, req *ocsp.Request) []byte {
		return issuer.Respond(issuer.Cert, ocsp.Response{SerialNumber: req.SerialNumber, IssuerHash: req.HashAlgorithm})
	}))
	defer upstream.Close()
	dir, address := b.TempDir(), h.Address(b)
	h.Write(b, filepath.Join(dir, "issuers", "ca.pem"), issuer.CertPEM())
	config := h.Write(b, filepath.Join(dir, "certloop.toml"),
		fmt.Sprintf("state_dir = \"state\"\n[staple]\nlisten = %q\nissuers = \"issuers\"\nupstreams = [%q]\n", address, upstream.URL))
	daemon = h.Start(b, binaries.Path(b, "certloop"), "run", "--config", config)
	q, client := questions{issuer: issuer.Cert, method: http.MethodGet}, newClient(b)
	defer client.CloseIdleConnections()
	prime := func(n int) error {
		der, err := q.ask(client, address, n)
		if err == nil && len(der) <= len(ocsp.TryLaterErrorResponse) {
			err = fmt.Errorf("the cache refuses certificate %d: %x", n, der)
		}
		return err
	}
	daemon.Await("the first response", func() error { return prime(0) })
	inParallel(b, 16, entries, prime)
	return daemon, address
}

func BenchmarkOCSP(b *testing.B) {
	const entries = 100
	issuer, dir := testpki.NewRoot("Benchmark CA"), b.TempDir()
	_, ours := startCache(b, issuer, entries)
	get, post := questions{issuer: issuer.Cert, method: http.MethodGet}, questions{issuer: issuer.Cert, method: http.MethodPost}

	var responses []byte
	for n, client := 0, newClient(b); n < entries; n++ {
		der, err := get.ask(client, ours, n)
		h.Check(b, err)
		responses = append(base64.StdEncoding.AppendEncode(responses, der), '\n')
	}
	bare, cfssl, one := h.Address(b), h.Address(b), get.verified(b, ours)
	h.Start(b, tool(b, "worker"), "bare", bare, h.Write(b, filepath.Join(dir, "response"), one)).AwaitPort(bare)
	h.Start(b, tool(b, "cfssl"), "ocspserve", "-address", "127.0.0.1", "-port", h.Port(cfssl), "-loglevel", "5",
		"-responses", h.Write(b, filepath.Join(dir, "responses"), responses)).AwaitPort(cfssl)
	nginx := h.Nginx(b, "", "default_type application/ocsp-response; rewrite ^ /response break;")
	h.Write(b, filepath.Join(nginx.Dir, "response"), one)

	for _, q := range []questions{get, post} {
		file, work := q.file(b, entries, entries), "cached OCSP, "+q.method
		contestants := []func() float64{q.load(b, ours, file), q.load(b, bare, file), q.load(b, cfssl, file)}
		if q == get {
			contestants = append(contestants, q.load(b, nginx.Address, file))
		}
		rate := inTurns(5, contestants...)
		report(b,
			row{work, perSecond, rate[0], "bare net/http", rate[1], target{}},
			row{work, perSecond, rate[0], "cfssl ocspserve", rate[2], atLeast(1.8).ofPeer()})
		if q == get {
			report(b, row{work, perSecond, rate[0], "nginx, static file", rate[3], target{}})
		}
	}
}

func BenchmarkEntries(b *testing.B) {
	const many, few = 100_000, 100
	issuer := testpki.NewRoot("Benchmark CA")
	daemon, large := startCache(b, issuer, many)
	_, small := startCache(b, issuer, few)
	idle := inTurns(3, func() float64 { return idleShare(b, daemon, 2*time.Second) })
	// Both files are equally long, so that wrk has the same work with each.
	q := questions{issuer: issuer.Cert, method: http.MethodGet}
	rate := inTurns(7, q.load(b, large, q.file(b, many, many)), q.load(b, small, q.file(b, many, few)))
	report(b,
		row{"100,000 cached responses: GET", perSecond, rate[0], "100 responses", rate[1], atLeast(0.9).ofPeer()},
		row{work: "100,000 cached responses: peak memory", unit: mebibytes, ours: memoryOf(b, daemon, peakResident), target: under(300 * mebibyte)},
		row{work: "100,000 cached responses: share of a core when idle", unit: percent, ours: idle[0], target: under(0.001)})
}
