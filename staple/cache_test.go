package staple

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/internal/ocsphttp"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const (
	day      = 24 * time.Hour
	upstream = "ocsp.test"
)

// fixture is a CA with a responder, on fake time.
type fixture struct {
	h.Network
	t    *testing.T
	ca   *testpki.Identity
	leaf *x509.Certificate
	dir  string
}

func onFakeTime(t *testing.T, test func(*fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{t: t, ca: testpki.NewRoot("ca"), dir: t.TempDir()}
		f.leaf = f.issue()
		f.respond(nil)
		test(f)
	})
}

func (f *fixture) issue() *x509.Certificate {
	return f.ca.Issue("leaf", testpki.WithOCSP("http://"+upstream)).Cert
}

// respond makes the responder sign afresh for four days, after edit.
func (f *fixture) respond(edit func(http.Header, *ocsp.Response)) {
	f.Serve(upstream, testpki.Responder(func(header http.Header, req *ocsp.Request) []byte {
		r := ocsp.Response{SerialNumber: req.SerialNumber, IssuerHash: req.HashAlgorithm, ThisUpdate: time.Now(), NextUpdate: time.Now().Add(4 * day)}
		if edit != nil {
			edit(header, &r)
		}
		return f.ca.Respond(f.ca.Cert, r)
	}))
}

func (f *fixture) say(status, reason int) {
	time.Sleep(time.Second)
	f.respond(func(_ http.Header, r *ocsp.Response) { r.Status, r.RevocationReason = status, reason })
}

func (f *fixture) cache(o Options) *Cache {
	o.Transport = f
	c := New(o)
	f.t.Cleanup(c.Close)
	if !o.ReadOnly {
		h.Background(f.t, c.Run)
	}
	return c
}

func (f *fixture) file() string { return filepath.Join(f.dir, "ocsp.der") }

func (f *fixture) add(c *Cache) *Entry {
	e := testpki.Must(c.Add(Certificate{Name: "leaf", Leaf: f.leaf, Issuer: f.ca.Cert, File: f.file()}))
	synctest.Wait()
	return e
}

// onDisk says what a server would staple.
func (f *fixture) onDisk() string {
	der, err := os.ReadFile(f.file())
	if err != nil {
		return "nothing"
	}
	return f.read(der)
}

func (f *fixture) read(der []byte) string {
	r, err := ocsp.ParseResponse(der, f.ca.Cert)
	if refusal, ok := errors.AsType[ocsp.ResponseError](err); ok {
		return refusal.Status.String()
	}
	h.Check(f.t, err)
	if time.Now().After(r.NextUpdate) && !r.NextUpdate.IsZero() {
		return "EXPIRED"
	}
	return []string{"good", "revoked"}[r.Status]
}

func (f *fixture) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// untilRequest passes time until the responder is asked again.
func (f *fixture) untilRequest(step time.Duration) time.Duration {
	start := time.Now()
	for n := f.Requests(upstream); f.Requests(upstream) == n && time.Since(start) < 30*day; {
		f.pass(step)
	}
	return time.Since(start)
}

func within(t *testing.T, what string, d, least, most time.Duration) {
	t.Helper()
	if d < least || d > most {
		t.Fatalf("%s after %s, want %s to %s", what, d, least, most)
	}
}

func TestRefreshTimes(t *testing.T) {
	nextPublish := func(_ http.Header, r *ocsp.Response) {
		r.ExtraExtensions = []pkix.Extension{{Id: []int{1, 3, 6, 1, 4, 1, 311, 21, 4}, Value: testpki.Must(asn1.Marshal(time.Now().Add(3 * day).UTC()))}}
	}
	maxAge := func(value string) func(http.Header, *ocsp.Response) {
		return func(header http.Header, _ *ocsp.Response) { header.Set("Cache-Control", "public, max-age="+value) }
	}
	for name, test := range map[string]struct {
		edit        func(http.Header, *ocsp.Response)
		least, most time.Duration
	}{
		"window":          {nil, day, day * 5 / 2},
		"NextPublish":     {nextPublish, 3 * day, day * 7 / 2},
		"max-age":         {maxAge("3600"), time.Hour, time.Hour},
		"tiny max-age":    {maxAge("0"), time.Minute, time.Minute},
		"without an end":  {func(_ http.Header, r *ocsp.Response) { r.NextUpdate = time.Time{} }, 15 * time.Minute, 38 * time.Minute},
		"beyond the leaf": {func(_ http.Header, r *ocsp.Response) { r.NextUpdate = time.Now().Add(100 * day) }, 25 * day, 30 * day},
	} {
		onFakeTime(t, func(f *fixture) {
			f.respond(test.edit)
			f.add(f.cache(Options{}))
			h.Equal(f.t, name, f.onDisk(), "good")
			step := test.least / 10
			within(f.t, name, f.untilRequest(step), test.least, test.most+step)
		})
	}
}

func TestOutageKeepsAndThenWithdraws(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		e := f.add(f.cache(Options{}))
		f.Serve(upstream, http.HandlerFunc(h.Hang))
		f.pass(4*day - time.Second)
		h.Equal(f.t, "a second before", f.onDisk(), "good")
		f.pass(time.Second)
		h.Equal(f.t, "at nextUpdate", fmt.Sprint(f.onDisk(), len(e.Staple()), e.Status().State), "nothing0waiting")
		h.Equal(f.t, "backed off", f.Requests(upstream) < 250, true)
		f.respond(nil)
		f.pass(40 * time.Minute)
		h.Equal(f.t, "afterwards", f.onDisk(), "good")

		f.pass(time.Until(f.leaf.NotAfter) + time.Second)
		asked := f.Requests(upstream)
		f.pass(10 * day)
		h.Equal(f.t, "once the certificate has expired", fmt.Sprintln(f.onDisk(), e.Status().State, f.Requests(upstream)-asked), "nothing expired 0\n")
	})
}

func TestSameResponseIsDrawnAgainAndNotRewritten(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		fixed := &ocsphttp.Response{DER: f.ca.Respond(f.ca.Cert, ocsp.Response{SerialNumber: f.leaf.SerialNumber})}
		conditional := 0
		f.Serve(upstream, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			conditional += len(r.Header["If-None-Match"])
			fixed.Write(w, r, 100*day)
		}))
		e := f.add(f.cache(Options{Dir: f.dir}))
		files := func() (infos []os.FileInfo) {
			for _, path := range []string{f.file(), e.cache.mirrorPath(e.entry)} {
				infos = append(infos, testpki.Must(os.Stat(path)))
			}
			return infos
		}
		before := files()
		f.pass(23 * time.Hour)
		h.Equal(f.t, "conditional requests", conditional >= 2 && conditional == f.Requests(upstream)-1 && conditional < 60, true)
		h.Equal(f.t, "untouched", slices.EqualFunc(before, files(), os.SameFile), true)
	})
}

func TestNothingBadReplacesAValidResponse(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		e := f.add(f.cache(Options{}))
		good, serial := e.Staple(), f.leaf.SerialNumber
		for want, bad := range map[string][]byte{
			"not an OCSP": []byte("<html>"), "try later": ocsp.TryLaterErrorResponse, "larger than": make([]byte, maxResponse+1),
			"does not know": f.ca.Respond(f.ca.Cert, ocsp.Response{SerialNumber: serial, Status: ocsp.Unknown}),
			"OCSPSigning":   f.ca.Issue("other").Respond(f.ca.Cert, ocsp.Response{SerialNumber: serial}),
			"older":         f.ca.Respond(f.ca.Cert, ocsp.Response{SerialNumber: serial}),
			"has expired":   f.ca.Respond(f.ca.Cert, ocsp.Response{SerialNumber: serial, ThisUpdate: time.Now(), NextUpdate: time.Now()}),
		} {
			f.ServeBytes(upstream, bad)
			h.Fails(f.t, e.Refresh(f.t.Context()), want)
			h.Equal(f.t, want, bytes.Equal(h.Read(f.t, f.file()), good), true)
		}
	})
}

func TestRevokedIsForGoodUnlessAHold(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c := f.cache(Options{Dir: f.dir})
		e := f.add(c)
		h.Equal(f.t, "under SHA-256", f.ask(c, f.leaf.SerialNumber, crypto.SHA256), "good")
		for _, step := range []struct {
			status, reason int
			want           string
		}{
			{ocsp.Revoked, ocsp.CertificateHold, "revoked"}, {ocsp.Good, 0, "good"}, {ocsp.Revoked, ocsp.KeyCompromise, "revoked"},
			{ocsp.Good, 0, "revoked"}, {ocsp.Revoked, ocsp.CertificateHold, "revoked"}, {ocsp.Good, 0, "revoked"},
		} {
			f.say(step.status, step.reason)
			_ = e.Refresh(f.t.Context())
			h.Equal(f.t, "the file", f.onDisk(), step.want)
			h.Equal(f.t, "under SHA-256", f.ask(c, f.leaf.SerialNumber, crypto.SHA256), step.want)
		}
		f.pass(20 * day)
		h.Equal(f.t, "after the response has expired", fmt.Sprint(f.onDisk(), e.Status().State), "nothingrevoked")
		e.Remove()
		c.Flush()
		h.Equal(f.t, "after a restart", f.add(f.cache(Options{Dir: f.dir})).Status().Reason+" "+f.onDisk(), "keyCompromise nothing")
		f.pass(90 * day)
		f.leaf = f.issue()
		f.add(c)
		c.Collect()
		_, err := os.Stat(c.mirrorPath(e.entry))
		h.Equal(f.t, "the mirror file is gone once a response is from after the certificate's end", errors.Is(err, os.ErrNotExist), true)
	})
}

func TestMirrorIsVerifiedAndCanBeCopied(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		first, copied := filepath.Join(f.dir, "first"), filepath.Join(f.dir, "copied")
		e := f.add(f.cache(Options{Dir: first}))
		good := e.Staple()
		e.Remove()
		h.Check(f.t, os.CopyFS(copied, os.DirFS(first)))
		f.Serve(upstream, nil)
		c := f.cache(Options{Dir: copied})
		e = f.add(c)
		h.Equal(f.t, "with the responder down", bytes.Equal(h.Read(f.t, f.file()), good), true)
		e.Remove()

		forged := testpki.NewRoot("ca").Respond(f.ca.Cert, ocsp.Response{SerialNumber: f.leaf.SerialNumber})
		h.Write(f.t, c.mirrorPath(e.entry), testpki.Must(json.Marshal(mirrored{Responses: []mirroredResponse{{DER: forged}}})))
		h.Write(f.t, f.file(), forged)
		f.add(f.cache(Options{Dir: copied}))
		h.Equal(f.t, "after a forgery", f.onDisk(), "nothing")
	})
}

func TestBrokenDiskDoesNotStopServing(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.dir = filepath.Join(h.Write(f.t, filepath.Join(f.dir, "not a folder"), ""), "dir")
		c := f.cache(Options{Dir: f.dir})
		f.add(c)
		h.Equal(f.t, "served", f.ask(c, f.leaf.SerialNumber, crypto.SHA1), "good")
		h.Check(f.t, os.Remove(filepath.Dir(f.dir)))
		f.pass(time.Minute)
		h.Equal(f.t, "once the disk works", f.onDisk(), "good")
	})
}

func TestRespondersInTurnAndPOST(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		var methods []string
		f.Serve("long.test", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			methods = append(methods, r.Method)
			w.WriteHeader(http.StatusInternalServerError)
		}))
		f.Serve("slow.test", http.HandlerFunc(h.Hang))
		e := testpki.Must(f.cache(Options{ReadOnly: true}).Add(Certificate{Leaf: f.leaf, Issuer: f.ca.Cert, Responders: []string{
			"ldap://x.test", "http://down.test", "http://slow.test", "http://long.test/", "http://long.test/" + strings.Repeat("x", 200), "http://" + upstream,
		}}))
		h.Check(f.t, e.Refresh(f.t.Context()))
		h.Equal(f.t, "methods", fmt.Sprint(methods, e.Status().Responder), "[GET POST]http://"+upstream)
	})
}

func TestResponderThatKnowsOnlySHA256(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.Serve(upstream, testpki.Responder(func(_ http.Header, req *ocsp.Request) []byte {
			if req.HashAlgorithm != crypto.SHA256 {
				return ocsp.UnauthorizedErrorResponse
			}
			return f.ca.Respond(f.ca.Cert, ocsp.Response{SerialNumber: req.SerialNumber, IssuerHash: crypto.SHA256})
		}))
		f.add(f.cache(Options{}))
		h.Equal(f.t, "staple", f.onDisk(), "good")
	})
}

func TestNonces(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		signer := testpki.Must(ocspmsg.NewSigner(f.ca.Cert, f.ca.Key, false))
		for _, test := range []struct {
			on   bool
			echo func([]byte) []byte
			ok   bool
		}{
			{true, slices.Clone[[]byte], true}, {true, func([]byte) []byte { return nil }, true},
			{true, func([]byte) []byte { return []byte("other") }, false}, {false, slices.Clone[[]byte], true},
		} {
			f.Serve(upstream, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				req, _ := ocsphttp.Read(w, r)
				h.Equal(f.t, "a nonce of 32 bytes", len(req.Nonce) == 32, test.on)
				req.Nonce = test.echo(req.Nonce)
				ocsphttp.WriteOnce(w, testpki.Must(signer.Sign(req, &ocspmsg.Answer{ThisUpdate: time.Now(), Expires: time.Now().Add(day)})))
			}))
			_, err := f.cache(Options{Nonce: test.on}).Query(f.t.Context(), f.leaf, f.ca.Cert)
			h.Equal(f.t, "accepted", err == nil, test.ok)
		}
	})
}

func TestDelegateIsCheckedUnlessMarked(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		noCheck := func(c *x509.Certificate) {
			c.ExtraExtensions = []pkix.Extension{{Id: []int{1, 3, 6, 1, 5, 5, 7, 48, 1, 5}, Value: asn1.NullBytes}}
		}
		f.say(ocsp.Revoked, ocsp.KeyCompromise)
		refuse := func(context.Context, *x509.Certificate, *x509.Certificate) error { return errors.New("on a CRL") }
		put := func(o Options, edit testpki.Edit) error {
			response := f.ca.Issue("d", testpki.AsDelegate, edit).Respond(f.ca.Cert, ocsp.Response{SerialNumber: big.NewInt(1)})
			return f.cache(o).Put(response, f.ca.Cert, "")
		}
		h.Fails(f.t, put(Options{}, testpki.WithOCSP("http://"+upstream)), "is revoked")
		h.Fails(f.t, put(Options{CheckDelegate: refuse}, testpki.WithOCSP()), "on a CRL")
		h.Check(f.t, put(Options{CheckDelegate: refuse}, noCheck))
	})
}

func TestLibraryCalls(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		for _, dir := range []string{"", f.dir} {
			c := f.cache(Options{Dir: dir})
			response := f.ca.Respond(f.ca.Cert, ocsp.Response{SerialNumber: f.leaf.SerialNumber})
			found := func(responder string) bool {
				return bytes.Equal(testpki.Must(c.Get(testpki.Must(ocsp.CreateRequest(f.leaf, f.ca.Cert, &ocsp.RequestOptions{Hash: crypto.SHA384})), responder)), response)
			}
			h.Fails(f.t, c.Put(response, testpki.NewRoot("other").Cert, ""), "another issuer")
			h.Check(f.t, c.Put(response, f.ca.Cert, "here"))
			h.Equal(f.t, "from any, from here, from there", fmt.Sprint(found(""), found("here"), found("there")), "true true false")
			c.Flush()
			h.Equal(f.t, "after a flush", len(c.Entries()), 0)
			h.Equal(f.t, "found again", found("here"), dir != "")
			f.pass(day)
			c.Collect()
			h.Equal(f.t, "after its expiry", fmt.Sprint(len(c.Entries()), c.bytes, len(testpki.Must(os.ReadDir(f.dir)))), "0 0 0")
		}
	})
}

func TestWorkersAreBounded(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.Serve(upstream, http.HandlerFunc(h.Hang))
		c := f.cache(Options{})
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() { testpki.Must(c.Add(Certificate{Leaf: f.issue(), Issuer: f.ca.Cert})) })
		}
		wg.Wait()
		f.pass(time.Second)
		h.Equal(f.t, "requests at once", f.Requests(upstream), maxWorkers)
		f.respond(nil)
		f.pass(time.Minute)
		h.Equal(f.t, "fetched", c.Counts().Fetched, 100)
	})
}
