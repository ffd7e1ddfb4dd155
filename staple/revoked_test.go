package staple

import (
	"crypto"
	"crypto/x509"
	"fmt"
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/internal/ocsphttp"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

// Responders that work from a CRL copy its thisUpdate, which can be older than their own certificate.
func TestRevocationByAYoungDelegateSurvivesARestart(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.ServeBytes(upstream, f.ca.Issue("d", testpki.AsDelegate).Respond(f.ca.Cert, ocsp.Response{
			SerialNumber: f.leaf.SerialNumber, Status: ocsp.Revoked, ThisUpdate: time.Now().Add(-day), NextUpdate: time.Now().Add(day),
		}))
		f.add(f.cache(Options{Dir: f.dir})).Remove()
		f.pass(2 * day)
		f.respond(nil)
		h.Equal(f.t, "after a restart", f.add(f.cache(Options{Dir: f.dir})).Status().State, Revoked)
	})
}

func TestRevocationThatArrivesAfterItsEntryHasGone(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c := f.cache(Options{Dir: f.dir})
		e := f.add(c)
		f.respond(func(_ http.Header, r *ocsp.Response) { r.Status = ocsp.Revoked; time.Sleep(time.Second) })
		go func() { _ = e.Refresh(f.t.Context()) }()
		f.pass(time.Millisecond)
		e.Remove()
		f.respond(nil)
		e = f.add(c)
		f.pass(2 * time.Second)
		h.Equal(f.t, "the next entry", fmt.Sprint(e.Status().State, " ", f.onDisk()), "revoked nothing")
		h.Equal(f.t, "after a restart", f.add(f.cache(Options{Dir: f.dir})).Status().State, Revoked)
	})
}

func TestMarkRevokedOutranksAHold(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.say(ocsp.Revoked, ocsp.CertificateHold)
		e := f.add(f.cache(Options{}))
		e.MarkRevoked()
		f.say(ocsp.Good, 0)
		h.Fails(f.t, e.Refresh(f.t.Context()), "takes back a revocation")
	})
}

func TestFailingDiskCostsAGoodButNoRevocation(t *testing.T) {
	for status, kept := range map[int]bool{ocsp.Good: false, ocsp.Revoked: true} {
		onFakeTime(t, func(f *fixture) {
			f.say(status, ocsp.KeyCompromise)
			e := f.add(f.cache(Options{Dir: f.dir}))
			e.cache.withdrawGood(e.entry)
			_, err := os.Stat(e.cache.mirrorPath(e.entry))
			h.Equal(f.t, "the mirror file is kept", err == nil, kept)
		})
	}
}

func TestCollectSparesWhatItCannotRead(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		unreadable, junk := filepath.Join(f.dir, strings.Repeat("a", 64)+".json"), h.Write(f.t, filepath.Join(f.dir, strings.Repeat("b", 64)+".json"), "junk")
		h.Check(f.t, os.Symlink(unreadable, unreadable))
		f.cache(Options{Dir: f.dir}).Collect()
		_, spared := os.Lstat(unreadable)
		_, removed := os.Lstat(junk)
		h.Equal(f.t, "spared, and removed", fmt.Sprint(spared == nil, removed != nil), "true true")
	})
}

func TestMadeUpSerialsAreNotRemembered(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.respond(func(_ http.Header, r *ocsp.Response) {
			r.Status, r.RevocationReason, r.RevokedAt = ocsp.Revoked, ocsp.CertificateHold, time.Unix(0, 0)
		})
		c := f.proxy(Options{MaxEntries: 3, Dir: f.dir}, upstream)
		for serial := range int64(20) {
			h.Equal(f.t, "answer", f.ask(c, big.NewInt(serial), crypto.SHA1), "revoked")
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		h.Equal(f.t, "in memory and on disk", fmt.Sprint(len(c.issuerFor(f.ca.Cert).revoked), len(testpki.Must(os.ReadDir(f.dir)))), "3 3")
	})
}

func TestResponseThatExpiresWhileANonceIsRelayed(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		c, id := f.cache(Options{}), ocspmsg.NewCertID(crypto.SHA1, f.ca.Cert, f.leaf.SerialNumber)
		c.SetIssuers([]*x509.Certificate{f.ca.Cert})
		signer := testpki.Must(ocspmsg.NewSigner(f.ca.Cert, f.ca.Key, false))
		der := testpki.Must(signer.Sign(ocspmsg.Request{ID: id, Nonce: []byte("ours")}, &ocspmsg.Answer{ThisUpdate: time.Now(), Expires: time.Now().Add(5 * time.Second)}))
		f.Serve(upstream, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { ocsphttp.WriteOnce(w, der) }))
		f.add(c)
		f.Serve(upstream, http.HandlerFunc(h.Hang))
		h.Equal(f.t, "answer", f.read(send(c, http.MethodPost, "/", ocspmsg.Request{ID: id, Nonce: []byte("theirs")}.Encode()).Body.Bytes()), "try later")
		h.Equal(f.t, "served, and refused", fmt.Sprint(c.Counts().Served, c.Counts().Refused), "0 1")
	})
}

func TestMarkRevokedLastsAcrossRestarts(t *testing.T) {
	for _, removedFirst := range []bool{false, true} {
		onFakeTime(t, func(f *fixture) {
			e := f.add(f.cache(Options{Dir: f.dir}))
			h.Equal(f.t, "at first", f.onDisk(), "good")
			if removedFirst {
				e.Remove()
			}
			e.MarkRevoked()
			e.Remove()
			for range 2 {
				f.pass(10 * day) // the mirror is cleared of what has expired meanwhile
				e = f.add(f.cache(Options{Dir: f.dir}))
				h.Fails(f.t, e.Refresh(f.t.Context()), "takes back a revocation")
				h.Equal(f.t, "after a restart", fmt.Sprint(e.Status().State, " ", f.onDisk()), "revoked nothing")
				e.Remove()
			}
			f.say(ocsp.Revoked, ocsp.KeyCompromise)
			f.add(f.cache(Options{Dir: f.dir})).Remove()
			f.respond(nil)
			h.Equal(f.t, "the responder's own word", f.add(f.cache(Options{Dir: f.dir})).Status().Reason, "keyCompromise")
		})
	}
}
