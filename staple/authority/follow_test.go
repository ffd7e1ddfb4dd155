package authority

import (
	"crypto/x509"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/db"
)

const (
	good    = "0 0 10m0s"
	unknown = "2 0 10m0s"
	revoked = "1 0 10m0s"
	held    = "1 6 10m0s"
)

func validLine(serial int) string {
	return fmt.Sprintf("V\t491231000000Z\t\t%02X\tunknown\t/CN=%[1]d\n", serial)
}

func revokedLine(serial int, reason string) string {
	return fmt.Sprintf("R\t491231000000Z\t000101000000Z%s\t%02X\tunknown\t/CN=%[2]d\n", reason, serial)
}

func newStore(t *testing.T) Inventory {
	t.Helper()
	store := testpki.Must(db.Open(t.Context(), filepath.Join(t.TempDir(), "db")))
	t.Cleanup(func() { _ = store.Close() })
	return store.Revocations()
}

// followed is an authority with an index.txt.
type followed struct {
	*Authority
	t  *testing.T
	ca *testpki.Identity
}

func following(t *testing.T, store Store, lines ...string) followed {
	t.Helper()
	ca, path := testpki.NewRoot("ca"), h.Write(t, filepath.Join(t.TempDir(), "index.txt"), strings.Join(lines, ""))
	return followed{testpki.Must(New(Options{Issuer: ca.Cert, Key: ca.Key, Store: Cached(store), Index: path, OnlyIssued: true})), t, ca}
}

// replace writes the index as OpenSSL does: as a new file.
func (f followed) replace(lines ...string) {
	h.Check(f.t, os.Rename(h.Write(f.t, f.o.Index+".new", strings.Join(lines, "")), f.o.Index))
}

// expect asks about the serials 1, 2 and so on.
func (f followed) expect(when string, verdicts ...string) {
	f.t.Helper()
	for n, want := range verdicts {
		h.Equal(f.t, fmt.Sprint(when, ", serial ", n+1), verdict(f.Authority, about(f.ca, int64(n+1))), want)
	}
}

func TestIndexIsFollowedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := following(t, newStore(t), validLine(1), revokedLine(2, ""))
		f.expect("at first", good, revoked, unknown)
		h.Contains(t, post(f.Authority, about(f.ca, 3)).Header().Get("Cache-Control"), "max-age=0,")
		f.replace(revokedLine(1, ",holdInstruction,holdInstructionNone"), validLine(2), validLine(3))
		f.expect("after a hold, a new certificate, and a revocation that went missing", held, revoked, good)
		list := testpki.Must(x509.ParseRevocationList(testpki.Must(f.CRL(t.Context()))))
		h.Equal(t, "entries of the CRL", len(list.RevokedCertificateEntries), 2)

		testpki.Must(f.o.Store.Add(t.Context(), f.issuer, Revocation{Serial: big.NewInt(3), At: time.Now(), Reason: pki.Hold}))
		old := testpki.Must(readIndex([]byte(validLine(1))))
		testpki.Must(old.Import(t.Context(), f.inventory, f.issuer))
		f.expect("after importing an old copy", held, revoked, held)
		f.replace(validLine(1), validLine(3))
		f.expect("after the index ended its own hold", good, revoked, held)
	})
}

func TestNothingIsGoodWithoutTheIndex(t *testing.T) {
	for name, damage := range map[string]func(followed){
		"missing":   func(f followed) { h.Check(f.t, os.Remove(f.o.Index)) },
		"junk":      func(f followed) { f.replace(validLine(1), "junk\n") },
		"cut short": func(f followed) { f.replace("R\t491231000000Z\t000101000000Z\t01") },
	} {
		synctest.Test(t, func(t *testing.T) {
			f := following(t, newStore(t), validLine(1), revokedLine(2, ""))
			h.Check(t, f.Refresh(t.Context()))
			damage(f)
			f.expect(name, "internal error", revoked, "internal error")
			h.Fails(t, f.Refresh(t.Context()), "index.txt")
			_, err := f.CRL(t.Context())
			h.Fails(t, err, "index.txt")
			f.replace(validLine(1))
			time.Sleep(time.Second)
			f.expect("mended", good, revoked, unknown)
		})
	}
}

func TestIndexThatIsBeingReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := following(t, newStore(t), validLine(1))
		h.Check(t, os.Remove(f.o.Index))
		time.AfterFunc(100*time.Millisecond, func() { f.replace(revokedLine(1, ""), validLine(2)) })
		f.expect("between OpenSSL's two renames", revoked, good)
	})
}

func TestChangeThatLeavesSizeAndTimeAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := following(t, newStore(t), validLine(1))
		for range 2 {
			h.Check(t, f.Refresh(t.Context()))
		}
		modified := testpki.Must(os.Stat(f.o.Index)).ModTime()
		h.Check(t, os.Chtimes(h.Write(t, f.o.Index, validLine(2)), modified, modified))
		time.Sleep(fileTimeStep)
		h.Check(t, f.Refresh(t.Context()))
		f.expect("afterwards", good, good)
	})
}

// swappedStore is a database that can be replaced under a running authority.
type swappedStore struct{ Inventory }

func TestLostStoreMakesNothingGood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &swappedStore{newStore(t)}
		f := following(t, store, validLine(1), revokedLine(2, ""))
		o := f.o
		o.Index, o.Store = "", Cached(store)
		withoutIndex := followed{testpki.Must(New(o)), t, f.ca}
		h.Check(t, f.Refresh(t.Context()))
		withoutIndex.expect("on another node", good, revoked, unknown)
		testpki.Must(withoutIndex.CRL(t.Context()))

		store.Inventory = newStore(t)
		time.Sleep(time.Second)
		withoutIndex.expect("with an empty store", unknown, unknown, unknown)
		h.Fails(t, withoutIndex.Refresh(t.Context()), "has been lost")
		_, err := withoutIndex.CRL(t.Context())
		h.Fails(t, err, "has been lost")

		store.Inventory = newStore(t)
		list := testpki.Must(x509.ParseRevocationList(testpki.Must(f.CRL(t.Context()))))
		h.Equal(t, "entries of the CRL on the node with the index", len(list.RevokedCertificateEntries), 1)
		time.Sleep(time.Second)
		withoutIndex.expect("filled again", good, revoked, unknown)
	})
}

func TestSubjectsInAnIndex(t *testing.T) {
	for field, want := range map[string]string{
		`/C=DE/O=A\/CN=B/CN=abe/emailAddress=a@example.org`: "abe",
		`/CN=Users/CN=J\xC3\xB6rg M`:                        "Jörg M",
		`/CN=host\/a=b\+c`:                                  "host/a=b+c",
		`/CN=host/vpn.example.org`:                          "host/vpn.example.org",
		`/UID=7+CN=kim`:                                     "kim",
		`/O=No name`:                                        "/O=No name",
		`/CN=a\x0Ab\x1B`:                                    "a b",
	} {
		_, name := parseSubject(field)
		h.Equal(t, field, name, want)
	}
	cert := testpki.NewRoot("Jörg", func(c *x509.Certificate) { c.Subject.Organization = []string{"A/B"} }).Cert
	subject, _ := parseSubject(`/O=A\/B/CN=J\xC3\xB6rg`)
	h.Equal(t, "a certificate's subject", Describe(cert).Subject, subject)
}
