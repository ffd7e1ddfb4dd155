package bench

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"math/big"
	"net/http"
	"net/url"
	"path/filepath"
	"testing"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// serialOf gives serial numbers of 16 bytes, in no order.
func serialOf(n int) *big.Int {
	serial := new(big.Int).SetUint64(uint64(n)*0x9e3779b97f4a7c15>>2 | 1<<62)
	return serial.Lsh(serial, 64).Add(serial, big.NewInt(int64(n)))
}

// questions are OCSP requests about an issuer's certificates, by number.
type questions struct {
	issuer *x509.Certificate
	method string
	nonces bool
}

func (q questions) encode(n int) (path string, body []byte) {
	var nonce []byte
	if q.nonces {
		nonce = []byte(newToken()[:32])
	}
	request := testpki.Request(q.issuer, serialOf(n), nonce)
	if q.method == http.MethodPost {
		return "/", request
	}
	return "/" + url.QueryEscape(base64.StdEncoding.EncodeToString(request)), nil
}

func (q questions) ask(client *http.Client, address string, n int) ([]byte, error) {
	path, body := q.encode(n)
	req, err := http.NewRequest(q.method, "http://"+address+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/ocsp-request")
	return fetch(client, req)
}

// verified returns a server's response about certificate 0, which must be a good one.
func (q questions) verified(b *testing.B, address string) []byte {
	b.Helper()
	client := newClient(b)
	defer client.CloseIdleConnections()
	der, err := q.ask(client, address, 0)
	h.Check(b, err)
	response, err := ocsp.ParseResponse(der, q.issuer)
	h.Check(b, err)
	h.Equal(b, "status from "+address, response.Status, ocsp.Good)
	return der
}

// file writes count requests for wrk, which go round so many certificates.
func (q questions) file(b *testing.B, count, certificates int) string {
	var lines []byte
	for n := range count {
		path, body := q.encode(n * 7919 % certificates)
		lines = fmt.Appendf(lines, "%s %s %x\n", q.method, path, body)
	}
	return h.Write(b, filepath.Join(b.TempDir(), "requests"), lines)
}

// load returns a contestant: one second of a file's requests on 32 connections, in replies a second.
func (q questions) load(b *testing.B, address, file string) func() float64 {
	wrk, size := h.Need(b, "wrk"), len(q.verified(b, address))
	var sent int // each round goes on where the last one stopped
	return func() float64 {
		output := h.Start(b, wrk, "-t", "1", "-c", "32", "-d", "1s", "-s", "wrk.lua", "http://"+address, "--", file, fmt.Sprint(sent)).Expect(0, "refused: 0").Output()
		replies := numberAfter(b, output, "replies:")
		// An OCSP refusal has the status 200 too, but it is short.
		if numberAfter(b, output, "bytes:") < replies*float64(size+64) || replies == 0 {
			b.Fatalf("%s has not answered with responses of %d bytes:\n%s", address, size, output)
		}
		sent += int(replies)
		return replies / numberAfter(b, output, "microseconds:") * 1e6
	}
}
