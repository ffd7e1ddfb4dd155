package authority

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
	"github.com/certloop/certloop/state/db"
)

// watchedStore counts look-ups, makes them slow, and can fail.
type watchedStore struct {
	Store
	gets atomic.Int32
	down atomic.Bool
}

func (s *watchedStore) Get(ctx context.Context, issuer string, serial *big.Int) (*Revocation, error) {
	s.gets.Add(1)
	time.Sleep(time.Millisecond)
	return s.Store.Get(ctx, issuer, serial)
}

func (s *watchedStore) Edition(ctx context.Context, issuer string, notBefore time.Time) (Edition, error) {
	if s.down.Load() {
		return Edition{}, errors.New("down")
	}
	return s.Store.Edition(ctx, issuer, notBefore)
}

func onFakeTime(t *testing.T, test func(*testing.T, *testpki.Identity, *watchedStore)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store := testpki.Must(db.Open(t.Context(), filepath.Join(t.TempDir(), "db")))
		defer store.Close()
		test(t, testpki.NewRoot("ca"), &watchedStore{Store: store.Revocations()})
	})
}

func post(a *Authority, request []byte) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	a.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(request)))
	return w
}

func about(ca *testpki.Identity, serial int64) []byte {
	return testpki.Must(ocsp.CreateRequest(&x509.Certificate{SerialNumber: big.NewInt(serial)}, ca.Cert, nil))
}

func verdict(a *Authority, request []byte) string {
	r, err := ocsp.ParseResponse(post(a, request).Body.Bytes(), a.o.Issuer)
	if err != nil {
		return strings.TrimPrefix(err.Error(), "ocsp: error from server: ")
	}
	return fmt.Sprint(r.Status, r.RevocationReason, r.NextUpdate.Sub(r.ThisUpdate))
}

func TestAnswers(t *testing.T) {
	onFakeTime(t, func(t *testing.T, ca *testpki.Identity, store *watchedStore) {
		a := testpki.Must(New(Options{Issuer: ca.Cert, Key: ca.Key, Store: Cached(store)}))
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() { verdict(a, about(ca, 7)) })
		}
		wg.Wait()
		time.Sleep(9 * time.Minute)
		h.Equal(t, "good", verdict(a, about(ca, 7)), "0 0 10m0s")
		h.Equal(t, "queries", store.gets.Load(), 1)

		// Another process changes the store, behind this one's cache.
		for _, step := range []struct {
			reason int
			want   string
		}{{pki.Hold, "1 6"}, {-1, "0 0"}, {pki.Hold, "1 6"}, {4, "1 4"}, {pki.Hold, "1 4"}, {-1, "1 4"}, {1, "1 1"}, {5, "1 1"}} {
			if step.reason >= 0 {
				testpki.Must(store.Add(t.Context(), a.issuer, Revocation{Serial: big.NewInt(7), At: time.Now(), Reason: step.reason}))
			} else {
				err := store.Release(t.Context(), a.issuer, big.NewInt(7))
				h.Equal(t, "not on hold", errors.Is(err, ErrNotOnHold), step.want != "0 0")
			}
			time.Sleep(time.Second)
			h.Equal(t, "a second later", verdict(a, about(ca, 7)), step.want+" 10m0s")
		}

		var two struct {
			TBS struct{ List []asn1.RawValue }
		}
		testpki.Must(asn1.Unmarshal(about(ca, 7), &two))
		two.TBS.List = append(two.TBS.List, two.TBS.List[0])
		for name, test := range map[string]struct {
			request []byte
			want    string
		}{
			"another key": {about(testpki.NewRoot("ca"), 7), "unauthorized"}, "another name": {about(testpki.NewRootWithKey("x", ca.Key), 7), "unauthorized"},
			"junk": {[]byte("junk"), "malformed"}, "two": {testpki.Must(asn1.Marshal(two)), "malformed"},
			"unknown hash":  {bytes.Replace(about(ca, 7), []byte{3, 2, 0x1a}, []byte{3, 2, 0x1b}, 1), "malformed"},
			"padded serial": {ocspmsg.Request{ID: ocspmsg.CertID{Hash: crypto.SHA1, NameHash: a.ids[crypto.SHA1].NameHash, KeyHash: a.ids[crypto.SHA1].KeyHash, Serial: "\x00\x07"}}.Encode(), "malformed"},
			"long nonce":    {ocspmsg.Request{ID: a.ids[crypto.SHA1], Nonce: make([]byte, 129)}.Encode(), "malformed"},
		} {
			h.Equal(t, name, verdict(a, test.request), test.want)
		}
		h.Contains(t, post(a, about(ca, 8)).Header().Get("Cache-Control"), "public")
		h.Contains(t, post(a, ocspmsg.Request{ID: a.ids[crypto.SHA1], Nonce: []byte("n")}.Encode()).Header().Get("Cache-Control"), "no-store")

		store.down.Store(true)
		time.Sleep(time.Second)
		h.Equal(t, "with the store down", verdict(a, about(ca, 8)), "internal error")
	})
}

func TestCRLNumbersOnlyRise(t *testing.T) {
	onFakeTime(t, func(t *testing.T, ca *testpki.Identity, store *watchedStore) {
		var nodes [2]*Authority
		for n := range nodes {
			nodes[n] = testpki.Must(New(Options{Issuer: ca.Cert, Key: ca.Key, Store: Cached(store)}))
		}
		last, listed := new(big.Int), 0
		for n := range 40 {
			if n%3 == 0 && n < 20 {
				listed += testpki.Must(store.Add(t.Context(), nodes[0].issuer, Revocation{Serial: big.NewInt(int64(n)), At: time.Now()}))
			}
			time.Sleep(time.Duration(n*n)*time.Minute + time.Second)
			l := testpki.Must(x509.ParseRevocationList(testpki.Must(nodes[n%2].CRL(t.Context()))))
			h.Check(t, l.CheckSignatureFrom(ca.Cert))
			if l.Number.Cmp(last) < 0 || len(l.RevokedCertificateEntries) != listed || time.Until(l.NextUpdate) < 5*24*time.Hour {
				t.Fatalf("number %d after %d, with %d of %d entries, until %s", l.Number, last, len(l.RevokedCertificateEntries), listed, l.NextUpdate)
			}
			last = l.Number
		}
	})
}

func TestDelegates(t *testing.T) {
	onFakeTime(t, func(t *testing.T, ca *testpki.Identity, store *watchedStore) {
		with := func(d *testpki.Identity) (*Authority, error) {
			return New(Options{Issuer: ca.Cert, Delegate: d.Cert, DelegateKey: d.Key, Store: store})
		}
		key := testpki.NewKey()
		good := &testpki.Identity{Cert: testpki.Must(IssueDelegate(ca.Cert, ca.Key, key.Public(), time.Hour)), Key: key}
		for want, d := range map[string]*testpki.Identity{
			"OCSPSigning": ca.Issue("d"), "another CA": testpki.NewRoot("ca").Issue("d", testpki.AsDelegate), "not that of": {Cert: good.Cert, Key: ca.Key},
		} {
			_, err := with(d)
			h.Fails(t, err, want)
		}
		a := testpki.Must(with(good))
		time.Sleep(55 * time.Minute)
		h.Equal(t, "near its end", verdict(a, about(ca, 7)), "0 0 5m0s")
		time.Sleep(6 * time.Minute)
		h.Equal(t, "past it", verdict(a, about(ca, 7)), "internal error")
		_, err := with(good)
		h.Fails(t, err, "is valid from")
	})
}

func TestNoResponseIsReusedPastItsDelegate(t *testing.T) {
	onFakeTime(t, func(t *testing.T, ca *testpki.Identity, store *watchedStore) {
		d := ca.Issue("d", testpki.AsDelegate, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(time.Minute) })
		a := testpki.Must(New(Options{Issuer: ca.Cert, Delegate: d.Cert, DelegateKey: d.Key, Store: store, Validity: 24 * time.Hour}))
		post(a, about(ca, 7))
		time.Sleep(time.Hour)
		h.Equal(t, "reply", post(a, about(ca, 7)).Body.String(), string(ocsp.InternalErrorErrorResponse))
	})
}
