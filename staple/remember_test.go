package staple

import (
	"crypto"
	"crypto/x509"
	"math/big"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// In each of these tests the responder says "revoked", and later "good" again.

func (f *fixture) stateAfterRestart() State {
	f.say(ocsp.Good, 0)
	return f.add(f.cache(Options{Dir: f.dir})).Status().State
}

func TestRevocationOutlivesAnEarlierCertificateOfItsIssuer(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		old := testpki.NewRootWithKey("ca", f.ca.Key, func(c *x509.Certificate) { c.NotBefore, c.NotAfter = time.Now().Add(-9*day), time.Now().Add(-day) })
		f.say(ocsp.Revoked, ocsp.KeyCompromise)
		c := f.cache(Options{Upstreams: []string{"http://" + upstream}})
		c.SetIssuers([]*x509.Certificate{old.Cert, f.ca.Cert})
		h.Equal(f.t, "at first", f.ask(c, f.leaf.SerialNumber, crypto.SHA1), "revoked")
		f.say(ocsp.Good, 0)
		f.pass(6 * day)
		h.Equal(f.t, "later", testpki.Must(c.Query(f.t.Context(), f.leaf, f.ca.Cert)).State, Revoked)
	})
}

func TestEvictionSparesMirrorFilesThatItHasNotRead(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		const clients, each = 10, 10
		round := func(entries int) (good int32) {
			c := f.proxy(Options{Dir: f.dir, MaxEntries: entries}, upstream)
			defer c.Close()
			var wg sync.WaitGroup
			for client := range int64(clients) {
				wg.Go(func() {
					for n := range int64(each) {
						if f.ask(c, big.NewInt(1+client*each+n), crypto.SHA1) == "good" {
							atomic.AddInt32(&good, 1)
						}
						f.ask(c, big.NewInt(int64(entries)*1000+client*each+n), crypto.SHA1)
					}
				})
			}
			wg.Wait()
			return good
		}
		f.say(ocsp.Revoked, ocsp.KeyCompromise)
		round(1000)
		f.say(ocsp.Good, 0)
		h.Equal(f.t, "good in a cache that is too small", round(10), 0)
		h.Equal(f.t, "good afterwards", round(1000), 0)
	})
}

func TestMirrorFileThatCannotBeReadForAWhile(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.say(ocsp.Revoked, ocsp.KeyCompromise)
		c := f.cache(Options{Dir: f.dir})
		e := f.add(c)
		e.Remove()
		path := c.mirrorPath(e.entry)
		h.Check(f.t, os.Rename(path, path+".aside"))
		h.Check(f.t, os.Symlink(path, path))
		f.say(ocsp.Good, 0)
		e = f.add(f.cache(Options{Dir: f.dir}))
		_, err := os.Readlink(path)
		h.Check(f.t, err)
		h.Check(f.t, os.Rename(path+".aside", path))
		f.pass(time.Minute)
		h.Equal(f.t, "state", e.Status().State, Revoked)
		h.Equal(f.t, "a good staple is on disk", f.onDisk() == "good", false)
	})
}

func TestLateRevocationReachesTheMirror(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		e := f.add(f.cache(Options{Dir: f.dir}))
		f.respond(func(_ http.Header, r *ocsp.Response) {
			r.Status = ocsp.Revoked
			e.Remove()
		})
		h.Check(f.t, e.Refresh(f.t.Context()))
		f.pass(time.Second)
		h.Equal(f.t, "after a restart", f.stateAfterRestart(), Revoked)
	})
}

func TestRevocationOutlivesAClockThatIsFarAhead(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		var ahead atomic.Int64
		o := Options{Dir: f.dir, Now: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }}
		f.say(ocsp.Revoked, ocsp.KeyCompromise)
		e := f.add(f.cache(o))
		f.say(ocsp.Good, 0)
		ahead.Store(int64(9000 * day))
		f.cache(o).Collect()
		f.pass(time.Hour)
		ahead.Store(0)
		f.pass(time.Hour)
		h.Equal(f.t, "after the jump", e.Status().State, Revoked)
		e.Remove()
		h.Equal(f.t, "after a restart", f.stateAfterRestart(), Revoked)
	})
}
