package db

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
)

// fixture is an empty database.
type fixture struct {
	*Store
	t        *testing.T
	location string
}

func (f fixture) reopen() *Store {
	f.t.Helper()
	s, err := Open(f.t.Context(), f.location)
	h.Check(f.t, err)
	f.t.Cleanup(func() { _ = s.Close() })
	return s
}

func (f fixture) enrol(secret string) Installation {
	f.t.Helper()
	i, err := f.Enrol(f.t.Context(), Enrolment{WithoutCode: true, Secret: secret})
	h.Check(f.t, err)
	return i
}

func (f fixture) values() string {
	f.t.Helper()
	records, _, err := f.Snapshot(f.t.Context())
	h.Check(f.t, err)
	var values []string
	for _, r := range records {
		values = append(values, r.Value)
	}
	slices.Sort(values)
	return fmt.Sprint(values)
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func inAnHour() time.Time { return time.Now().Add(time.Hour) }

func TestSQLite(t *testing.T) {
	t.Parallel()
	suite(t, func(t *testing.T) string { return filepath.Join(t.TempDir(), "odd ?#% name.db") })
}

func TestPostgres(t *testing.T) {
	t.Parallel()
	server := h.StartPostgres(t)
	suite(t, func(t *testing.T) string { return server.NewDatabase(t) })
	t.Run("notifications", func(t *testing.T) {
		f := fixture{t: t, location: server.NewDatabase(t)}
		f.Store = f.reopen()
		var kicks atomic.Int32
		other := f.reopen()
		h.Background(t, func(ctx context.Context) { other.Watch(ctx, func() { kicks.Add(1) }) })
		h.Until(t, "the listener", func() bool { return kicks.Load() == 1 })
		h.Check(t, f.AddTokens(t.Context(), f.enrol("s").ID, []Token{{"n", "v"}}, inAnHour()))
		h.Until(t, "the notification", func() bool { return kicks.Load() == 2 })
	})
}

func suite(t *testing.T, location func(*testing.T) string) {
	t.Helper()
	for name, test := range map[string]func(*testing.T, fixture){
		"codes": testCodes, "tokens": testTokens, "limits": testLimits, "history": testHistory,
		"installations": testInstallations, "leases": testLeases, "revocations": testRevocations, "newer format": testNewerFormat,
		"rescue": testRescue, "marks": testMarks, "publish": testPublish,
		"issued": testIssued, "invalidity date": testInvalidityDate, "edition from the future": testEditionFromTheFuture,
	} {
		t.Run(name, func(t *testing.T) {
			f := fixture{t: t, location: location(t)}
			f.Store = f.reopen()
			test(t, f)
		})
	}
}

func testCodes(t *testing.T, f fixture) {
	ctx := t.Context()
	code, _, err := f.NewCode(ctx, 3, inAnHour())
	h.Check(t, err)
	first, err := f.Enrol(ctx, Enrolment{Code: code, Secret: "first"})
	h.Check(t, err)
	var admitted atomic.Int32
	var wg sync.WaitGroup
	for n, s := range []*Store{f.Store, f.reopen(), f.Store, f.reopen(), f.Store, f.Store} {
		wg.Go(func() {
			if _, err := s.Enrol(ctx, Enrolment{Code: code, Secret: fmt.Sprint(n)}); err == nil {
				admitted.Add(1)
			} else if !errors.Is(err, ErrCodeUsedUp) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	h.Equal(t, "admitted", admitted.Load(), 2)
	again, err := f.Enrol(ctx, Enrolment{Code: code, Secret: "first"})
	h.Check(t, err)
	h.Equal(t, "the same secret's installation", again.ID, first.ID)

	_, err = f.Enrol(ctx, Enrolment{Code: "' OR 1=1 --", Secret: "first"})
	is(t, err, ErrCodeUnknown)
	expired, _, _ := f.NewCode(ctx, 1, time.Now())
	_, err = f.Enrol(ctx, Enrolment{Code: expired, Secret: "x"})
	is(t, err, ErrCodeExpired)
	cancelled, id, _ := f.NewCode(ctx, 1, inAnHour())
	_, err = f.CancelCode(ctx, id)
	h.Check(t, err)
	_, err = f.Enrol(ctx, Enrolment{Code: cancelled, Secret: "x"})
	is(t, err, ErrCodeCancelled)
	_, err = f.CancelCode(ctx, "nope")
	is(t, err, ErrNotFound)
}

func testTokens(t *testing.T, f fixture) {
	ctx, a, b, now := t.Context(), f.enrol("a").ID, f.enrol("b").ID, time.Now()
	h.Check(t, f.AddTokens(ctx, a, []Token{{"a", "1"}, {"a", "2"}, {"a", "2"}, {"x.a", "2"}, {"a", "3"}}, now))
	h.Check(t, f.AddTokens(ctx, b, []Token{{"b", "4"}}, inAnHour()))
	h.Equal(t, "tokens", f.values(), "[1 2 2 3 4]")
	h.Check(t, f.DeleteToken(ctx, a, "2"))
	h.Check(t, f.DeleteToken(ctx, a, "4"))
	h.Equal(t, "after deleting one's own and another's", f.values(), "[1 3 4]")
	h.Check(t, f.AddTokens(ctx, a, []Token{{"a", "3"}}, inAnHour()))
	h.Check(t, f.SetAddresses(ctx, a, "a", []netip.Addr{netip.MustParseAddr("::1")}))
	n, err := f.Sweep(ctx, now)
	h.Check(t, err)
	h.Equal(t, "after the sweep", fmt.Sprint(n, f.values()), "1[3 4 ::1]")
}

func testLimits(t *testing.T, f fixture) {
	ctx, id := t.Context(), f.enrol("a").ID
	fill := func(name string) (tokens []Token) {
		for n := range maxTokensPerName {
			tokens = append(tokens, Token{name, fmt.Sprint(name, n)})
		}
		return tokens
	}
	h.Check(t, f.AddTokens(ctx, id, fill("a")[:1], time.Now().Add(time.Minute)))
	h.Check(t, f.AddTokens(ctx, id, fill("a")[1:], inAnHour()))
	before := f.values()
	is(t, f.AddTokens(ctx, id, []Token{{"b", "fits"}, {"a", "extra"}}, inAnHour()), ErrTooManyTokens)
	h.Equal(t, "after a refusal", f.values(), before)
	h.Check(t, f.RollToken(ctx, id, Token{"a", "rolled"}, inAnHour()))
	h.Equal(t, "the oldest made room", f.values(), strings.Replace(strings.Replace(before, "[a0 ", "[", 1), "]", " rolled]", 1))
	for _, name := range []string{"b", "c", "d"} {
		h.Check(t, f.AddTokens(ctx, id, fill(name), inAnHour()))
	}
	h.Check(t, f.AddTokens(ctx, id, fill("d"), inAnHour()))
	is(t, f.AddTokens(ctx, id, []Token{{"e", "extra"}}, inAnHour()), ErrTooManyTokens)
}

// A reader that follows the history while several nodes write must miss nothing.
func testHistory(t *testing.T, f fixture) {
	ctx, id := t.Context(), f.enrol("a").ID
	_, at, err := f.Snapshot(ctx)
	h.Check(t, err)
	const nodes, each = 4, 25
	var wg sync.WaitGroup
	for node := range nodes {
		s := f.reopen()
		for n := range each {
			wg.Go(func() {
				if err := s.AddTokens(ctx, id, []Token{{"a", fmt.Sprint(node, "-", n)}}, inAnHour()); err != nil {
					t.Error(err)
				}
			})
		}
	}
	seen := map[string]bool{}
	h.Until(t, "all changes", func() bool {
		changes, known, err := f.Changes(ctx, at, 7)
		h.Check(t, err)
		h.Equal(t, "the position is known", known, true)
		for _, c := range changes {
			h.Equal(t, "revision", c.Revision, at.Revision+1)
			at, seen[c.Value] = c.Position, true
		}
		return len(seen) == nodes*each
	})
	wg.Wait()
	for _, other := range []Position{{}, {Revision: at.Revision, Stamp: at.Stamp + 1}, {Revision: at.Revision + 1, Stamp: at.Stamp}} {
		_, known, err := f.Changes(ctx, other, 7)
		h.Check(t, err)
		h.Equal(t, "a position of another history is known", known, false)
	}
}

func testInstallations(t *testing.T, f fixture) {
	ctx, a := t.Context(), f.enrol("old")
	f.enrol("taken")
	is(t, f.SetSecret(ctx, a, "taken"), ErrSecretInUse)
	h.Check(t, f.SetSecret(ctx, a, "new"))
	is(t, f.SetSecret(ctx, a, "stale request"), ErrNotFound)
	_, err := f.BySecret(ctx, "old")
	is(t, err, ErrNotFound)
	found, err := f.ByLogin(ctx, a.ID)
	h.Check(t, err)
	h.Equal(t, "secrets", fmt.Sprint(found.HasSecret("new"), found.HasSecret("old")), "true false")

	h.Check(t, f.AddTokens(ctx, a.ID, []Token{{"a", "1"}}, inAnHour()))
	h.Check(t, f.SetDisabled(ctx, a.ID, true))
	h.Equal(t, "records of a disabled installation", f.values(), "[]")
	is(t, f.AddTokens(ctx, a.ID, []Token{{"a", "1"}}, inAnHour()), ErrDisabled)
	h.Check(t, f.SetDisabled(ctx, a.ID, false))
	h.Check(t, f.AddTokens(ctx, a.ID, []Token{{"a", "1"}}, inAnHour()))
	h.Check(t, f.DeleteInstallation(ctx, a.ID))
	h.Equal(t, "records of a deleted installation", f.values(), "[]")
	is(t, f.DeleteInstallation(ctx, a.ID), ErrNotFound)

	imported := []Installation{{ID: "one", Username: "u1", Bcrypt: "x"}, {ID: "two", Username: "u2", Bcrypt: "y"}}
	for _, want := range []int{2, 0} {
		n, err := f.Import(ctx, imported)
		h.Check(t, err)
		h.Equal(t, "imported", n, want)
	}
	found, err = f.ByLogin(ctx, "u2")
	h.Check(t, err)
	h.Equal(t, "an imported one", fmt.Sprint(found.ID, found.HasSecret("")), "twofalse")
}

func testLeases(t *testing.T, f fixture) {
	ctx := t.Context()
	old, renewed := Lease{Receiver: "ns", Duration: time.Second, Stamp: 1}, Lease{Receiver: "ns", Duration: time.Second, Stamp: 2, Holds: 9}
	h.Check(t, errors.Join(f.NoteLease(ctx, old), f.NoteLease(ctx, renewed), f.DropLease(ctx, old)))
	_, leases, err := f.Leases(ctx)
	h.Check(t, err)
	h.Equal(t, "leases", slices.Equal(leases, []Lease{renewed}), true)
	h.Check(t, f.DropLease(ctx, renewed))
	_, leases, _ = f.Leases(ctx)
	h.Equal(t, "leases", len(leases), 0)
}

func testRevocations(t *testing.T, f fixture) {
	ctx, v, at := t.Context(), f.Revocations(), time.Unix(1e9, 0).UTC()
	held := Revocation{Serial: big.NewInt(0xabc), At: at, Reason: 6, Comment: "'; DROP TABLE revocations; --"}
	lost := Revocation{Serial: big.NewInt(2), At: at, Reason: 1, InvalidAt: at.Add(-time.Hour)}
	var numbers []int64
	for _, want := range []int{2, 0} {
		n, err := v.Add(ctx, "ca", held, lost)
		h.Check(t, err)
		list, edition, err := v.List(ctx, "ca")
		h.Check(t, err)
		h.Equal(t, "added, and the list", fmt.Sprint(n, list), fmt.Sprint(want, []Revocation{lost, held}))
		numbers = append(numbers, edition.Number)
	}
	other, err := v.Get(ctx, "other", held.Serial)
	h.Check(t, err)
	h.Equal(t, "at another issuer", other, nil)
	h.Fails(t, v.Release(ctx, "ca", lost.Serial), "not on hold")
	h.Check(t, v.Release(ctx, "ca", held.Serial))
	for _, notBefore := range []time.Time{at, inAnHour()} {
		edition, err := v.Edition(ctx, "ca", notBefore)
		h.Check(t, err)
		numbers = append(numbers, edition.Number)
	}
	h.Equal(t, "numbers rise with changes only", numbers[0] == numbers[1] && numbers[1] < numbers[2] && numbers[2] < numbers[3], true)
}

func testNewerFormat(t *testing.T, f fixture) {
	h.Check(t, f.writeAside(t.Context(), `INSERT INTO goose_db_version (version_id, is_applied) VALUES (99, TRUE)`))
	_, err := Open(t.Context(), f.location)
	h.Fails(t, err, "format 99", "use a newer one")
}

func TestSQLiteFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "server.db")
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			if s, err := Open(t.Context(), path); err != nil || s.Close() != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	info, err := os.Stat(path)
	h.Check(t, err)
	h.Equal(t, "mode", info.Mode().Perm(), 0o600)

	junk := strings.Repeat("not a database\n", 100)
	h.Write(t, path, junk)
	_, err = Open(t.Context(), path)
	h.Fails(t, err, path, "not a database")
	h.Equal(t, "the damaged file", string(h.Read(t, path)), junk)
}

func TestPasswordIsNotInErrors(t *testing.T) {
	for _, location := range []string{"postgres://u:hunter2@" + h.Address(t) + "/db", "postgres://u:hunter2@[bad/db"} {
		if _, err := Open(t.Context(), location); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Fatalf("got %v", err)
		}
	}
}
