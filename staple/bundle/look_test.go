package bundle

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/staple/internal/crltest"
	"github.com/certloop/certloop/state"
)

const day = 24 * time.Hour

// fixture is a bundle for a root whose CRL is at the host a.
type fixture struct {
	h.Network
	Bundle
	t     *testing.T
	root  *testpki.Identity
	dir   *state.Dir
	store crl.FileStore
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	dir := t.TempDir()
	f := &fixture{t: t, root: testpki.NewRoot("root"), dir: testpki.Must(state.Open(filepath.Join(dir, "state"))), store: crl.FileStore{Dir: filepath.Join(dir, "cache")}}
	t.Cleanup(func() { _ = f.dir.Close() })
	f.Bundle = Bundle{Path: filepath.Join(dir, "crls.pem"), CAs: []*x509.Certificate{f.root.Cert}, URLs: []string{"http://a"}}
	return f
}

func onFakeTime(t *testing.T, test func(*fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(newFixture(t)) })
}

// update fetches and delivers as one process does, and returns the status as another then reads it from disk.
func (f *fixture) update() Status {
	time.Sleep(time.Millisecond) // so that this fetch is after the last
	online := crl.New(crl.Options{Transport: f, Store: f.store})
	_ = f.Deliver(f.t.Context(), f.Look(f.t.Context(), online, f.dir, time.Now(), time.Now()), f.dir) // the status has the error
	return f.Look(f.t.Context(), crl.New(crl.Options{Store: f.store, Offline: true}), f.dir, time.Time{}, time.Now()).Status
}

// expect updates, and wants the status to be OK or to have an error with these parts.
func (f *fixture) expect(parts ...string) Status {
	f.t.Helper()
	s := f.update()
	h.Equal(f.t, "OK, with "+s.Error, s.OK, len(parts) == 0)
	h.Contains(f.t, s.Error, parts...)
	return s
}

func (f *fixture) serve(host string, by *testpki.Identity, l crltest.List) {
	l.Now, l.To = time.Now(), day
	f.ServeBytes(host, l.Sign(by))
}

func (f *fixture) expectNumbers(want ...int64) {
	f.t.Helper()
	lists := testpki.Must(crl.ParseAll(h.Read(f.t, f.Path)))
	h.Equal(f.t, "lists in the file", len(lists), len(want))
	for n, l := range lists {
		h.Equal(f.t, "number", l.Number.Int64(), want[n])
	}
}

func listing(cert *x509.Certificate, reason int) []crltest.Entry {
	return []crltest.Entry{{Cert: cert, Reason: reason}}
}

func TestAnotherShardAtTheURL(t *testing.T) {
	for _, names := range [][2]string{{"http://a", "http://b"}, {"http://origin/1", "http://origin/2"}} {
		onFakeTime(t, func(f *fixture) {
			f.Reader = OpenSSLLeaf
			one, two := crltest.URI(names[0]), crltest.URI(names[1])
			f.serve("a", f.root, crltest.List{Number: 5, Point: one})
			f.expect()
			f.serve("a", f.root, crltest.List{Number: 900, Point: two})
			f.expect("http://a gives another CRL", names[0])
			f.expectNumbers(5)
			f.serve("a", f.root, crltest.List{Number: 6, Point: one})
			f.expect()
			f.expectNumbers(6)
		})
	}
}

func TestListFromNoneOfTheCAs(t *testing.T) {
	for _, name := range []string{"root", "stranger"} {
		onFakeTime(t, func(f *fixture) {
			f.serve("a", f.root, crltest.List{Number: 1})
			f.expect()
			f.serve("a", testpki.NewRoot(name), crltest.List{Number: 2})
			f.expect("http://a", "newer revocations are missed", "new key")
			time.Sleep(2 * time.Minute)
			restarted := crl.New(crl.Options{Transport: f, Store: f.store})
			h.Equal(f.t, "OK after a restart", f.Look(f.t.Context(), restarted, f.dir, time.Time{}, time.Now()).OK, false)
			f.Serve("a", nil)
			f.expect("newer revocations are missed")
			f.expectNumbers(1)
			f.serve("a", f.root, crltest.List{Number: 1})
			f.expect()
		})
	}
}

func TestShardThatIsTakenOutOfTheConfigurationGoes(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.Reader, f.URLs = OpenSSLLeaf, []string{"http://a", "http://b"}
		f.serve("a", f.root, crltest.List{Number: 1, Point: crltest.URI("http://a")})
		f.serve("b", f.root, crltest.List{Number: 2, Point: crltest.URI("http://b")})
		f.expect()
		f.URLs = f.URLs[:1]
		f.expect()
		f.expectNumbers(1)
	})
}

func TestListThatIsDatedAheadWaits(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.serve("a", f.root, crltest.List{Number: 1, From: 2 * time.Minute})
		f.expect("check both clocks")
		_, err := os.Stat(f.Path)
		h.Fails(f.t, err, "no such file")

		// This CA's clock is fast, and it signs afresh for each request.
		time.Sleep(time.Hour)
		f.serve("a", f.root, crltest.List{Number: 2, From: 2 * time.Minute})
		f.expect()
		f.expectNumbers(1)
		f.serve("a", f.root, crltest.List{Number: 3, From: 2 * time.Minute, Entries: listing(f.root.Issue("lost").Cert, 1)})
		f.expect("the revocation of serial", "waits until")
		f.expectNumbers(1)
		look := f.Look(f.t.Context(), crl.New(crl.Options{Transport: f, Store: f.store}), f.dir, time.Time{}, time.Now())
		h.Equal(f.t, "the next look is at its date", time.Until(look.Next).Round(time.Minute), 2*time.Minute)
		time.Sleep(2 * time.Minute)
		f.expect()
		f.expectNumbers(3)

		f.serve("a", f.root, crltest.List{Number: 4, From: 2 * time.Second})
		f.expect()
		f.expectNumbers(4)
	})
}

func TestNewsThatIsOnlyInADelta(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		lost := f.root.Issue("lost").Cert
		f.serve("a", f.root, crltest.List{Number: 1, DeltasAt: "http://delta"})
		f.expect("http://delta", "ignore_deltas")
		f.expectNumbers(1)
		f.serve("delta", f.root, crltest.List{Number: 2, DeltaOf: 1})
		f.expect()
		f.serve("delta", f.root, crltest.List{Number: 3, DeltaOf: 1, Entries: listing(lost, pki.Hold)})
		f.expect("the revocation of serial "+pki.Serial(lost), "only in a delta")
		f.expectNumbers(1)
		f.serve("a", f.root, crltest.List{Number: 4, DeltasAt: "http://delta", Entries: listing(lost, pki.Hold)})
		f.expect()
		f.serve("delta", f.root, crltest.List{Number: 5, DeltaOf: 4, Entries: listing(lost, pki.RemoveFromCRL)})
		f.expect("the release of serial")

		f.serve("a", f.root, crltest.List{Number: 6, DeltasAt: "ldap:///delta"})
		f.expect("ldap:///delta")
		f.IgnoreDeltas = true
		f.expect()
	})
}

func TestWhatEachReaderNeeds(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		ca := f.root.Issue("issuing", testpki.AsCA)
		f.serve("a", ca, crltest.List{Number: 1})
		f.CAs = []*x509.Certificate{ca.Cert}
		f.expect(`also wants a CRL from "CN=root"`, "openssl-leaf")
		f.expectNumbers(1)
		f.Path = filepath.Join(filepath.Dir(f.Path), "x509crl", "clients.pem")
		f.expect()

		f.CAs, f.URLs = append(f.CAs, f.root.Cert), append(f.URLs, "http://b")
		f.serve("b", f.root, crltest.List{Number: 2, OnlyCAs: true})
		f.expect("strongSwan reads one CRL")
		f.Reader = OpenSSL
		f.expect()
		f.serve("b", f.root, crltest.List{Number: 3, OnlyCAs: true, Entries: listing(ca.Cert, 2)})
		f.expect(`the CA "issuing" is revoked`)
		f.expectNumbers(1, 3)
	})
}

func TestTwoPartsOfACRLThatDoNotSayTheyAre(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.URLs = append(f.URLs, "http://b")
		f.serve("a", f.root, crltest.List{Number: 1, Entries: listing(f.root.Issue("lost").Cert, 1)})
		f.serve("b", f.root, crltest.List{Number: 2})
		f.expect("would miss the revocation", "http://a")
	})
}

func TestOneCAThatIsDownHoldsUpNoOther(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		other := testpki.NewRoot("other")
		f.CAs, f.URLs = append(f.CAs, other.Cert), append(f.URLs, "http://b")
		f.serve("a", f.root, crltest.List{Number: 1})
		f.serve("b", other, crltest.List{Number: 7})
		f.expect()
		f.Serve("b", nil)
		h.Contains(f.t, f.expect().Warning, "http://b: connection refused")
		h.Check(f.t, os.RemoveAll(f.store.Dir))
		f.serve("a", f.root, crltest.List{Number: 2})
		f.expect("http://b")
		f.expectNumbers(2, 7)
	})
}

func TestEarlierListWithANewRevocation(t *testing.T) {
	onFakeTime(t, func(f *fixture) {
		f.serve("a", f.root, crltest.List{Number: 9})
		f.expect()
		f.serve("a", f.root, crltest.List{Number: 8, From: -time.Hour, Entries: listing(f.root.Issue("expired since").Cert, 1)})
		h.Contains(f.t, f.expect().Warning, "older CRL")

		// The CA is restored from a backup, and then revokes.
		time.Sleep(2 * time.Hour)
		lost := listing(f.root.Issue("lost").Cert, 1)
		f.serve("a", f.root, crltest.List{Number: 5, Entries: lost})
		f.expect("the revocation of serial", "a lower number")
		h.Check(f.t, os.RemoveAll(f.store.Dir))
		f.expect("the revocation of serial", "a lower number")
		f.serve("a", f.root, crltest.List{Number: 10, Entries: lost})
		f.expect()
		f.expectNumbers(10)
	})
}
