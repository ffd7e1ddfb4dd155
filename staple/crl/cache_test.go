package crl

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// fixture is a CA whose leaf names the hosts a and b, on fake time.
type fixture struct {
	h.Network
	t    *testing.T
	ca   *testpki.Identity
	leaf *x509.Certificate
}

func onFakeTime(t *testing.T, test func(*fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{t: t, ca: testpki.NewRoot("ca")}
		f.leaf = f.ca.Issue("leaf", testpki.WithCRL("ldap://x", "file:///etc/passwd", "http://a", "http://b")).Cert
		test(f)
	})
}

func (f *fixture) cache(o Options) *Cache {
	o.Transport = f
	return New(o)
}

func (f *fixture) publish(host string, edits ...edit) { f.ServeBytes(host, signed(f.ca, edits...)) }

func (f *fixture) expect(c *Cache, want Status, parts ...string) {
	f.t.Helper()
	r := c.Check(f.t.Context(), Query{Cert: f.leaf, Issuer: f.ca.Cert})
	h.Equal(f.t, "status, with "+r.Why, r.Status, want)
	h.Contains(f.t, r.Why+r.Source, parts...)
}

func TestPointsAreTriedInOrder(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.Serve("a", http.HandlerFunc(h.Hang))
		start := time.Now()
		f.expect(f.cache(Options{}), Unavailable, "http://a: timed out", "http://b: connection refused")
		h.Equal(f.t, "waited", time.Since(start), DefaultTimeout)
		f.publish("b", listing(f.leaf, 1))
		for _, bad := range [][]byte{[]byte("<html>"), signed(testpki.NewRoot("ca")), signed(f.ca, valid(-2*day, -day)), signed(f.ca, idp(pointName("http://c"))), make([]byte, 2000)} {
			f.ServeBytes("a", bad)
			f.expect(f.cache(Options{MaxSize: 1999}), Revoked, "http://b")
		}
		f.publish("a")
		asked := f.Requests("b")
		f.expect(f.cache(Options{}), Good, "http://a")
		h.Equal(f.t, "requests to the second", f.Requests("b"), asked)
	})
}

func TestOneDownloadAndConditionalRefresh(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		der, whole := signed(f.ca, valid(0, 10*day)), 0
		f.Serve("a", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(time.Second)
			whole += 1 - len(r.Header["If-None-Match"])
			w.Header().Set("ETag", `"1"`)
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(der))
		}))
		c := f.cache(Options{})
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() { c.Check(f.t.Context(), Query{Cert: f.leaf, Issuer: f.ca.Cert}) })
		}
		wg.Wait()
		h.Equal(f.t, "downloads", f.Requests("a"), 1)
		time.Sleep(defaultMaxAge)
		f.expect(c, Good)
		h.Equal(f.t, "requests, and whole ones", fmt.Sprint(f.Requests("a"), whole), "2 1")
		f.Serve("a", nil)
		time.Sleep(9 * day)
		f.expect(c, Good)
		time.Sleep(day)
		f.expect(c, Unavailable, "expired")
	})
}

func TestLowerNumberNeverReplacesAHigher(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		store := FileStore{Dir: f.t.TempDir()}
		older := signed(f.ca, number(4), valid(time.Second, day))
		f.publish("a", number(5), listing(f.leaf, pki.Hold))
		first := f.cache(Options{Store: store, MaxAge: time.Hour})
		f.expect(first, Revoked)
		f.ServeBytes("a", older)
		time.Sleep(2 * time.Hour)
		f.expect(first, Revoked)
		f.expect(f.cache(Options{Store: store, MaxAge: time.Hour}), Revoked)
		h.Check(f.t, store.Set(f.t.Context(), "http://a", &Stored{List: testpki.Must(Parse(older)), Checked: time.Now()}))
		f.expect(f.cache(Options{Store: store, Offline: true}), Revoked)

		// What another process has fetched is used, and a damaged or forged file is not.
		f.publish("a", number(6))
		time.Sleep(2 * time.Hour)
		f.expect(f.cache(Options{Store: store, MaxAge: time.Hour}), Good)
		asked := f.Requests("a")
		f.expect(first, Good)
		h.Equal(f.t, "requests", f.Requests("a"), asked)
		for _, content := range []string{"junk", "{}\n" + string(signed(testpki.NewRoot("ca"), number(99)))} {
			h.Write(f.t, store.path("http://a"), content)
			f.expect(f.cache(Options{Store: store, Offline: true}), Unavailable)
			f.expect(f.cache(Options{Store: store}), Good)
			f.expect(f.cache(Options{Store: store, Offline: true}), Good)
		}
	})
}

func TestNextPublish(t *testing.T) {
	for reason, after := range map[int]Status{pki.Hold: Good, pki.KeyCompromise: Revoked} {
		onFakeTime(t, func(f *fixture) {
			f.publish("a", listing(f.leaf, reason), extension(false, testpki.Must(asn1.Marshal(time.Now().Add(time.Hour).UTC())), 1, 3, 6, 1, 4, 1, 311, 21, 4))
			c := f.cache(Options{})
			f.expect(c, Revoked)
			f.publish("a", number(2))
			time.Sleep(time.Hour - time.Second)
			f.expect(c, Revoked)
			time.Sleep(time.Second)
			f.expect(c, after)
			h.Equal(f.t, "asked again", f.Requests("a") == 2, after == Good)
		})
	}
}

func TestDeltasAreFetched(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		freshest := deltasAt("http://delta")
		c := f.cache(Options{})
		f.publish("a", freshest, valid(0, 30*day))
		f.expect(c, Unavailable, "http://delta")
		f.publish("delta", deltaOf(1), number(2), listing(f.leaf, pki.Hold), valid(0, time.Hour))
		time.Sleep(time.Minute)
		f.expect(c, Revoked, "http://delta")
		f.publish("a", freshest, number(3), valid(0, 30*day))
		f.publish("delta", deltaOf(3), number(4))
		time.Sleep(time.Hour)
		f.expect(c, Good)
	})
}

func TestWatchPreloadsAndStaysAhead(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.Serve("a", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(signed(f.ca, number(time.Now().Unix()), valid(0, time.Hour)))
		}))
		c := f.cache(Options{})
		h.Background(f.t, c.Run)
		var latest atomic.Pointer[Result]
		stop := c.Watch(Query{Cert: f.leaf, Issuer: f.ca.Cert}, func(r Result) { latest.Store(&r) })
		for range 600 {
			synctest.Wait()
			h.Equal(f.t, "time to spare", latest.Load().Status == Good && time.Until(latest.Load().Until) > 29*time.Minute, true)
			time.Sleep(time.Minute)
		}
		h.Equal(f.t, "few requests", f.Requests("a") <= 41, true)
		f.publish("a", number(time.Now().Unix()), listing(f.leaf, 1))
		time.Sleep(31 * time.Minute)
		h.Equal(f.t, "status", latest.Load().Status, Revoked)
		stop()
	})
}

func TestTotalBytes(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.publish("a")
		store := FileStore{Dir: f.t.TempDir(), MaxBytes: 1000}
		c := f.cache(Options{Store: store, MaxBytes: 1000})
		for n := range 20 {
			time.Sleep(time.Second)
			_, _, err := c.Get(f.t.Context(), fmt.Sprint("http://a/", n), []*x509.Certificate{f.ca.Cert}, time.Time{})
			h.Check(f.t, err)
		}
		files, _ := filepath.Glob(filepath.Join(store.Dir, "*"+fileSuffix))
		h.Equal(f.t, "within the limits", len(c.items) <= 5 && len(files) <= 5, true)
		testpki.Must(os.Stat(store.path("http://a/19")))
	})
}

func TestDeltaThatCannotBeUsedLeavesNoGood(t *testing.T) {
	for _, flaw := range []func() edit{
		func() edit { return extension(true, nil, 1, 2, 3) }, func() edit { return valid(time.Hour, day) },
	} {
		onFakeTime(t, func(f *fixture) {
			f.publish("a", deltasAt("http://delta"))
			f.publish("delta", deltaOf(1), number(2), listing(f.leaf, pki.Hold), flaw())
			f.expect(f.cache(Options{}), Unavailable, "http://delta")
		})
	}
}

func TestLaggingFirstPointUndoesNoRevocation(t *testing.T) {
	for _, reason := range []int{pki.KeyCompromise, pki.Hold} {
		onFakeTime(t, func(f *fixture) {
			o := Options{Store: FileStore{Dir: f.t.TempDir()}}
			c := f.cache(o)
			f.publish("b", number(2), listing(f.leaf, reason))
			f.expect(c, Revoked)
			f.publish("a", number(1))
			time.Sleep(time.Minute)
			f.expect(c, Revoked, "http://b")
			f.expect(f.cache(o), Revoked, "http://b")
			f.publish("a", number(3))
			time.Sleep(7 * time.Hour)
			f.expect(c, map[int]Status{pki.KeyCompromise: Revoked, pki.Hold: Good}[reason])
		})
	}
}

func TestAnotherShardBarsNothing(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c, own, other := f.cache(Options{MaxAge: time.Minute}), idp(pointName("http://a")), idp(pointName("http://c"))
		for _, step := range []struct {
			edits []edit
			want  Status
		}{
			{[]edit{other, number(900)}, Unavailable},
			{[]edit{own, number(5), listing(f.leaf, pki.Hold)}, Revoked},
			{[]edit{other, number(901)}, Revoked},
			{[]edit{own, number(902), deltaOf(900)}, Revoked},
			{[]edit{own, number(4)}, Revoked},
			{[]edit{own, number(6)}, Good},
		} {
			f.publish("a", step.edits...)
			time.Sleep(2 * time.Minute)
			f.expect(c, step.want)
		}
	})
}

func TestDeltaThatHTTPCannotReach(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.publish("a", deltasAt("ldap:///CN=ca?deltaRevocationList"))
		f.expect(f.cache(Options{}), Unavailable, "delta CRL", "ldap:///CN=ca")
		f.publish("a", deltasAt("ldap:///CN=ca?deltaRevocationList"), listing(f.leaf, 1))
		f.expect(f.cache(Options{}), Revoked)
	})
}

func TestNoListBlocksItsURLForGood(t *testing.T) {
	for name, blocker := range map[string][]edit{
		"another shard":             {idp(pointName("http://c"))},
		"one from next year":        {valid(365*day, 366*day)},
		"one from before a restore": {func(l *x509.RevocationList) { l.NextUpdate = time.Now().Add(time.Hour) }},
	} {
		t.Run(name, func(t *testing.T) {
			onFakeTime(t, func(f *fixture) {
				store := FileStore{Dir: f.t.TempDir()}
				f.publish("a", append(blocker, number(900))...)
				f.cache(Options{Store: store}).Check(f.t.Context(), Query{Cert: f.leaf, Issuer: f.ca.Cert})
				time.Sleep(7 * time.Hour)
				f.publish("a", number(2), listing(f.leaf, pki.Hold))
				f.expect(f.cache(Options{Store: store}), Revoked)
				f.expect(f.cache(Options{Store: store, Offline: true}), Revoked)
			})
		})
	}
}

func TestAnswerFromAnEarlierListSaysSo(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c := f.cache(Options{})
		check := func() Result {
			time.Sleep(time.Second)
			return c.Check(f.t.Context(), Query{Cert: f.leaf, Issuer: f.ca.Cert, Since: time.Now()})
		}
		f.publish("b")
		h.Equal(f.t, "with one point of two", check().FetchError, "")
		f.Serve("b", nil)
		r := check()
		h.Equal(f.t, "status", r.Status, Good)
		h.Contains(f.t, r.FetchError, "http://b: connection refused")
	})
}

func TestRevocationUnderALowerNumberCounts(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c := f.cache(Options{})
		f.publish("a", number(9))
		f.expect(c, Good)
		time.Sleep(7 * time.Hour)
		f.publish("a", number(5), listing(f.leaf, 1))
		f.expect(c, Revoked)
	})
}
