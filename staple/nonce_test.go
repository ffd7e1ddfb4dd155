package staple

import (
	"crypto"
	"crypto/x509"
	"net/http"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/internal/ocsphttp"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

func TestRelayedNonceKeepsItsForm(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		signer := testpki.Must(ocspmsg.NewSigner(f.ca.Cert, f.ca.Key, false))
		f.Serve(upstream, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			req, _ := ocsphttp.Read(w, r)
			ocsphttp.WriteOnce(w, testpki.Must(signer.Sign(req, &ocspmsg.Answer{ThisUpdate: time.Now(), Expires: time.Now().Add(time.Hour)})))
		}))
		c := f.cache(Options{Nonce: true})
		c.SetIssuers([]*x509.Certificate{f.ca.Cert})
		f.add(c)
		request := ocspmsg.Request{ID: ocspmsg.NewCertID(crypto.SHA1, f.ca.Cert, f.leaf.SerialNumber), Nonce: []byte("bare"), BareNonce: true}
		const endOfNonceOID = "\x30\x01\x02"
		h.Contains(f.t, send(c, http.MethodPost, "/", request.Encode()).Body.String(), endOfNonceOID+"\x04\x04bare")
	})
}
