package testpki

import (
	"encoding/base64"
	"net/http"
	"strings"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/bounded"
)

// Responder serves OCSP over GET and POST with whatever answer returns. It reads requests with x/crypto/ocsp,
// which makes it independent of certloop's own code.
func Responder(answer func(http.Header, *ocsp.Request) []byte) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		der, err := bounded.ReadAll(r.Body, 64<<10)
		if r.Method == http.MethodGet {
			der, err = base64.StdEncoding.DecodeString(strings.TrimPrefix(r.URL.Path, "/"))
		}
		w.Header().Set("Content-Type", "application/ocsp-response")
		response := ocsp.MalformedRequestErrorResponse
		if req, bad := ocsp.ParseRequest(der); err == nil && bad == nil {
			response = answer(w.Header(), req)
		}
		_, _ = w.Write(response)
	})
}
