package authority

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"math/big"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// vaultKey counts its signatures, and can fail.
type vaultKey struct {
	crypto.Signer
	signatures atomic.Int32
	down       atomic.Bool
}

func (k *vaultKey) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	k.signatures.Add(1)
	if k.down.Load() {
		return nil, errors.New("the vault is sealed")
	}
	return k.Signer.Sign(random, digest, opts)
}

// delegateOf verifies a response of full validity, and returns its signer.
func delegateOf(t *testing.T, a *Authority, ca *testpki.Identity) *x509.Certificate {
	t.Helper()
	der := post(a, about(ca, 7)).Body.Bytes()
	answer, err := ocspmsg.Verify(der, ocspmsg.NewCertID(crypto.SHA1, ca.Cert, big.NewInt(7)), ca.Cert, time.Now())
	h.Check(t, err)
	h.Equal(t, "validity", answer.Expires.Sub(answer.ThisUpdate), a.o.Validity)
	return testpki.Must(ocsp.ParseResponse(der, ca.Cert)).Certificate
}

func TestOwnDelegateIsRotated(t *testing.T) {
	for validity, life := range map[time.Duration]time.Duration{10 * time.Minute: 24 * time.Hour, 48 * time.Hour: 192 * time.Hour} {
		onFakeTime(t, func(t *testing.T, ca *testpki.Identity, store *watchedStore) {
			key := &vaultKey{Signer: ca.Key}
			a := testpki.Must(New(Options{Issuer: ca.Cert, Key: key, AutoDelegate: true, Store: store, Validity: validity}))
			keys := map[string]bool{}
			for range 5 * 24 {
				d := delegateOf(t, a, ca)
				h.Equal(t, "curve", d.PublicKey.(*ecdsa.PublicKey).Params().Name, "P-256")
				h.Equal(t, "life", d.NotAfter.Sub(d.NotBefore), life+ocspmsg.Skew)
				keys[string(d.RawSubjectPublicKeyInfo)] = true
				time.Sleep(life / 24)
			}
			h.Equal(t, "keys in five lifetimes", len(keys), 10)
			h.Equal(t, "signatures by the CA's key", key.signatures.Load(), 10)
			time.Sleep(3 * life)
			delegateOf(t, a, ca)
			h.Equal(t, "the expiry to warn of", a.SignerExpiry(), ca.Cert.NotAfter)
		})
	}
}

func TestOwnDelegateWhileTheCAsKeyFails(t *testing.T) {
	onFakeTime(t, func(t *testing.T, ca *testpki.Identity, store *watchedStore) {
		key := &vaultKey{Signer: ca.Key}
		a := testpki.Must(New(Options{Issuer: ca.Cert, Key: key, AutoDelegate: true, Store: store}))
		first := delegateOf(t, a, ca)
		key.down.Store(true)
		time.Sleep(13 * time.Hour)
		for range 10 {
			h.Fails(t, a.Refresh(t.Context()), "sealed")
		}
		h.Equal(t, "attempts", key.signatures.Load(), 2)
		h.Equal(t, "the old one goes on", delegateOf(t, a, ca).Equal(first), true)
		h.Equal(t, "the expiry to warn of", a.SignerExpiry(), first.NotAfter)
		time.Sleep(12 * time.Hour)
		h.Equal(t, "past its end", verdict(a, about(ca, 7)), "internal error")
		key.down.Store(false)
		time.Sleep(delegateRetryPause)
		h.Equal(t, "a new one", delegateOf(t, a, ca).Equal(first), false)
		h.Check(t, a.Refresh(t.Context()))
	})
}

func TestOwnDelegateAfterTheClockIsSetBack(t *testing.T) {
	s := testpki.Must(newSigner(testOptions(testpki.NewRoot("ca"))))
	h.Equal(t, "due now", s.due(time.Now()), false)
	h.Equal(t, "due an hour earlier", s.due(time.Now().Add(-time.Hour)), true)
}

func testOptions(ca *testpki.Identity) Options {
	return Options{Issuer: ca.Cert, Key: ca.Key, AutoDelegate: true, Logger: slog.New(slog.DiscardHandler)}
}

func TestNonceComesBackAsItWasSent(t *testing.T) {
	onFakeTime(t, func(t *testing.T, ca *testpki.Identity, store *watchedStore) {
		a := testpki.Must(New(Options{Issuer: ca.Cert, Key: ca.Key, Store: store}))
		for _, value := range []string{"\x04\x04wrap", "bare nonce", "\x04\x09short", "\x04\x81\x04long", "\x04\x01a\x04\x01b", "x"} {
			extension := "\x06\x09\x2b\x06\x01\x05\x05\x07\x30\x01\x02\x04" + string(rune(len(value))) + value
			request := ocspmsg.Request{ID: a.ids[crypto.SHA1], Nonce: []byte(value), BareNonce: true}.Encode()
			h.Contains(t, string(request), extension)
			h.Contains(t, post(a, request).Body.String(), extension)
		}
	})
}

func TestRootAndIntermediateOnOneListener(t *testing.T) {
	onFakeTime(t, func(t *testing.T, root *testpki.Identity, store *watchedStore) {
		sub := root.Issue("sub", testpki.AsCA)
		handler := Handler(
			testpki.Must(New(Options{Name: "root", Issuer: root.Cert, Key: root.Key, Store: store})),
			testpki.Must(New(Options{Name: "sub", Issuer: sub.Cert, Key: sub.Key, Store: store})))
		send := func(method, path string, body []byte) *httptest.ResponseRecorder {
			w := httptest.NewRecorder()
			handler.ServeHTTP(w, httptest.NewRequest(method, path, bytes.NewReader(body)))
			return w
		}
		testpki.Must(store.Add(t.Context(), IssuerID(sub.Cert), Revocation{Serial: big.NewInt(-7), At: time.Now()}))
		for ca, want := range map[*testpki.Identity]int{root: ocsp.Good, sub: ocsp.Revoked} {
			// x/crypto/ocsp would refuse a response that came with the intermediate's certificate.
			response := testpki.Must(ocsp.ParseResponse(send(http.MethodPost, "/", about(ca, -7)).Body.Bytes(), ca.Cert))
			h.Equal(t, "status", response.Status, want)
		}
		for path, ca := range map[string]*testpki.Identity{"/crl": root, "/crl/root": root, "/crl/sub": sub} {
			list := testpki.Must(x509.ParseRevocationList(send(http.MethodGet, path, nil).Body.Bytes()))
			h.Check(t, list.CheckSignatureFrom(ca.Cert))
			h.Equal(t, "backdated", time.Since(list.ThisUpdate) >= 5*time.Minute, true)
			h.Contains(t, send(http.MethodGet, path+".pem", nil).Body.String(), "BEGIN X509 CRL")
		}
		h.Equal(t, "another name", send(http.MethodGet, "/crl/other", nil).Code, http.StatusNotFound)
	})
}
