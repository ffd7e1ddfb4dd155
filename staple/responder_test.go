package staple

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

func (f *fixture) request(serial *big.Int, hash crypto.Hash) []byte {
	return testpki.Must(ocsp.CreateRequest(&x509.Certificate{SerialNumber: serial}, f.ca.Cert, &ocsp.RequestOptions{Hash: hash}))
}

func send(c *Cache, method, target string, body []byte, headers ...string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(method, "http://cache.test"+target, bytes.NewReader(body)), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	c.ServeHTTP(w, r)
	return w
}

func (f *fixture) ask(c *Cache, serial *big.Int, hash crypto.Hash) string {
	return f.read(send(c, http.MethodPost, "/", f.request(serial, hash)).Body.Bytes())
}

func (f *fixture) proxy(o Options, upstreams ...string) *Cache {
	for _, host := range upstreams {
		o.Upstreams = append(o.Upstreams, "http://"+host)
	}
	c := f.cache(o)
	c.SetIssuers([]*x509.Certificate{f.ca.Cert})
	return c
}

func TestSpellingsOfAGET(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c := f.proxy(Options{}, upstream)
		serial := new(big.Int).SetBytes([]byte("\x01\xff\xff\xff\xff\xff\xfb\xef\xbe\xfb\xef\xbe\xfb\xef\xbe\xfb\x01\x01"))
		der := f.request(serial, crypto.SHA1)
		std := base64.StdEncoding.EncodeToString(der)
		h.Contains(f.t, std, "//", "=")
		for _, path := range []string{
			"/" + std, "/" + url.QueryEscape(std), "/" + url.PathEscape(std), "///" + std, "/ocsp/" + std, "/" + strings.TrimRight(std, "="),
			"/" + base64.URLEncoding.EncodeToString(der), "/" + base64.RawURLEncoding.EncodeToString(der), "/" + strings.ReplaceAll(std, "+", "%20"),
		} {
			h.Equal(f.t, path, f.read(send(c, http.MethodGet, path, nil).Body.Bytes()), "good")
		}
		h.Equal(f.t, "requests upstream", f.Requests(upstream), 1)

		first := send(c, http.MethodGet, "/"+std, nil).Header()
		h.Contains(f.t, fmt.Sprint(first), "application/ocsp-response", "public, no-transform, must-revalidate", "Expires:[Wed, 05 Jan 2000", "Last-Modified:[Sat, 01 Jan 2000")
		h.Equal(f.t, "by ETag", send(c, http.MethodGet, "/"+std, nil, "If-None-Match", first.Get("ETag")).Code, 304)
		h.Equal(f.t, "by date", send(c, http.MethodGet, "/"+std, nil, "If-Modified-Since", first.Get("Last-Modified")).Code, 304)
		h.Equal(f.t, "another ETag", send(c, http.MethodGet, "/"+std, nil, "If-None-Match", `"x"`, "If-Modified-Since", first.Get("Last-Modified")).Code, 200)

		for status, w := range map[int]*httptest.ResponseRecorder{
			200: send(c, http.MethodGet, "/MEjunk", nil), 414: send(c, http.MethodGet, "/"+strings.Repeat("M", 1025), nil),
			413: send(c, http.MethodPost, "/", make([]byte, 64<<10+1)), 405: send(c, http.MethodPut, "/", der),
		} {
			h.Equal(f.t, "junk", fmt.Sprint(w.Code, f.read(w.Body.Bytes()), w.Header().Get("Cache-Control")), fmt.Sprint(status, "malformedno-cache, no-store"))
		}
	})
}

func TestEachHashGetsItsOwnVariant(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c := f.cache(Options{})
		f.add(c)
		under := func(hash crypto.Hash) crypto.Hash {
			return testpki.Must(ocsp.ParseResponse(send(c, http.MethodPost, "/", f.request(f.leaf.SerialNumber, hash)).Body.Bytes(), f.ca.Cert)).IssuerHash
		}
		for _, hash := range allHashes()[:3] {
			h.Equal(f.t, "hash", under(hash), hash)
		}
		f.pass(10 * day)
		f.Serve(upstream, nil)
		h.Equal(f.t, "kept fresh", under(crypto.SHA384), crypto.SHA384)
		h.Equal(f.t, "what there is", under(crypto.SHA512), crypto.SHA1)
		h.Equal(f.t, "entries", len(c.Entries()), 1)
		h.Equal(f.t, "another certificate, without upstreams", f.ask(c, big.NewInt(1), crypto.SHA1), "unauthorized")

		narrow := f.cache(Options{Hashes: []crypto.Hash{crypto.SHA256}})
		f.add(narrow)
		h.Equal(f.t, "a hash that is off", f.ask(narrow, f.leaf.SerialNumber, crypto.SHA1), "unauthorized")
		h.Equal(f.t, "one that is on", f.ask(narrow, f.leaf.SerialNumber, crypto.SHA256), "good")
	})
}

func TestPassingOn(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c := f.proxy(Options{}, upstream)
		f.respond(func(http.Header, *ocsp.Response) { time.Sleep(time.Second) })
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() {
				if got := f.ask(c, big.NewInt(1), crypto.SHA1); got != "good" {
					f.t.Error(got)
				}
			})
		}
		wg.Wait()
		h.Equal(f.t, "requests for a hundred misses", f.Requests(upstream), 1)
		stranger := &fixture{t: f.t, ca: testpki.NewRoot("ca")}
		h.Equal(f.t, "another issuer's", stranger.ask(c, big.NewInt(1), crypto.SHA1), "unauthorized")
		h.Equal(f.t, "requests", f.Requests(upstream), 1)

		for serial, test := range []struct {
			reply []byte
			want  string
			again time.Duration
		}{
			{ocsp.UnauthorizedErrorResponse, "unauthorized", 2 * time.Minute}, {ocsp.SigRequredErrorResponse, "signature required", 2 * time.Minute},
			{ocsp.InternalErrorErrorResponse, "try later", 3 * time.Second},
			{stranger.ca.Respond(f.ca.Cert, ocsp.Response{SerialNumber: big.NewInt(13)}), "try later", 3 * time.Second},
		} {
			f.ServeBytes(upstream, test.reply)
			h.Equal(f.t, "refusal", f.ask(c, big.NewInt(int64(10+serial)), crypto.SHA1), test.want)
			f.respond(nil)
			f.pass(test.again / 3)
			h.Equal(f.t, "remembered", f.ask(c, big.NewInt(int64(10+serial)), crypto.SHA1), test.want)
			f.pass(test.again)
			h.Equal(f.t, "forgotten", f.ask(c, big.NewInt(int64(10+serial)), crypto.SHA1), "good")
		}
		f.pass(12 * day)
		h.Equal(f.t, "entries that nobody asks for", len(c.Entries()), 0)
	})
}

func TestChainsAndLoops(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.Serve("b.test", f.proxy(Options{}, upstream))
		h.Equal(f.t, "through two", f.ask(f.proxy(Options{}, "b.test"), big.NewInt(1), crypto.SHA256), "good")
		a, start := f.proxy(Options{}, "b.test"), time.Now()
		f.Serve("a.test", a)
		f.Serve("b.test", f.proxy(Options{}, "a.test"))
		h.Equal(f.t, "in a loop", fmt.Sprint(f.ask(a, big.NewInt(1), crypto.SHA1), time.Since(start), f.Requests("a.test")), "try later0s 1")
	})
}

func TestLimits(t *testing.T) {
	for _, o := range []Options{{MaxEntries: 4}, {MaxBytes: 1250}} {
		onFakeTime(t, func(f *fixture) {
			c := f.proxy(o, upstream)
			f.add(c)
			f.say(ocsp.Revoked, ocsp.KeyCompromise)
			f.ask(c, big.NewInt(99), crypto.SHA1)
			f.respond(nil)
			for _, serial := range []int64{1, 2, 3, 1, 4, 5} {
				f.ask(c, big.NewInt(serial), crypto.SHA1)
			}
			f.ServeBytes(upstream, ocsp.UnauthorizedErrorResponse)
			f.ask(c, big.NewInt(6), crypto.SHA1)
			var names []string
			for _, s := range c.Entries() {
				if s.State == Good {
					names = append(names, s.Name)
				}
			}
			h.Equal(f.t, "kept", fmt.Sprint(names), "[leaf ca/01 ca/04 ca/05]")
			f.respond(nil)
			h.Equal(f.t, "an evicted revocation", f.ask(c, big.NewInt(99), crypto.SHA1), "try later")
		})
	}
}

func FuzzResponder(f *testing.F) {
	fx := &fixture{ca: testpki.NewRoot("ca")}
	leaf := fx.issue()
	c := New(Options{Transport: fx})
	testpki.Must(c.Add(Certificate{Leaf: leaf, Issuer: fx.ca.Cert}))
	h.Check(f, c.Put(fx.ca.Respond(fx.ca.Cert, ocsp.Response{SerialNumber: leaf.SerialNumber, Status: ocsp.Revoked}), fx.ca.Cert, ""))
	f.Add(fx.request(leaf.SerialNumber, crypto.SHA1))
	f.Add(ocspmsg.Request{ID: ocspmsg.NewCertID(crypto.SHA256, fx.ca.Cert, big.NewInt(1)), Nonce: []byte("n")}.Encode())
	f.Fuzz(func(t *testing.T, der []byte) {
		fx.t = t
		for _, w := range []*httptest.ResponseRecorder{
			send(c, http.MethodPost, "/", der), send(c, http.MethodGet, "/"+url.PathEscape(string(der)), nil), send(c, http.MethodGet, "/"+base64.StdEncoding.EncodeToString(der), nil),
		} {
			h.Contains(t, "revoked malformed unauthorized", fx.read(w.Body.Bytes()))
		}
	})
}
