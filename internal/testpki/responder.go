package testpki

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"math/big"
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

// Request encodes an OCSP request about one of issuer's serials. The nonce may be nil.
func Request(issuer *x509.Certificate, serial *big.Int, nonce []byte) []byte {
	der := Must(ocsp.CreateRequest(&x509.Certificate{SerialNumber: serial}, issuer, nil))
	if nonce == nil {
		return der
	}
	var request struct {
		Signed struct {
			List       asn1.RawValue
			Extensions []pkix.Extension `asn1:"optional,explicit,tag:2"`
		}
	}
	Must(asn1.Unmarshal(der, &request))
	request.Signed.Extensions = []pkix.Extension{{Id: []int{1, 3, 6, 1, 5, 5, 7, 48, 1, 2}, Value: Must(asn1.Marshal(nonce))}}
	return Must(asn1.Marshal(request))
}
