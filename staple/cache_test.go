package staple

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync/atomic"
	"testing"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestBadAnswersNeverReplaceAValidOne(t *testing.T) {
	ca := testpki.NewRoot("ca")
	var next atomic.Pointer[[]byte]
	server := httptest.NewServer(testpki.Responder(func(http.Header, *ocsp.Request) []byte { return *next.Load() }))
	defer server.Close()
	leaf, file := ca.Issue("leaf", testpki.WithOCSP(server.URL)), filepath.Join(t.TempDir(), "ocsp.der")
	e := testpki.Must(New(Options{}).Add(Certificate{Leaf: leaf.Cert, Issuer: ca.Cert, File: file}))
	serial := leaf.Cert.SerialNumber
	good := ca.Respond(ca.Cert, ocsp.Response{SerialNumber: serial})
	next.Store(&good)
	h.Check(t, e.Refresh(t.Context()))
	for _, bad := range [][]byte{[]byte("junk"), ocsp.TryLaterErrorResponse, ca.Respond(ca.Cert, ocsp.Response{SerialNumber: serial, Status: ocsp.Unknown}), leaf.Respond(ca.Cert, ocsp.Response{SerialNumber: serial})} {
		next.Store(&bad)
		h.Fails(t, e.Refresh(t.Context()), server.URL)
		h.Equal(t, "the file", string(h.Read(t, file)), string(good))
	}
}
