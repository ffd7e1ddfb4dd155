package db

import (
	"math/big"
	"os"
	"path/filepath"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

func testInvalidityDate(t *testing.T, f fixture) {
	v, serial := f.Revocations(), big.NewInt(1)
	const unspecified, compromised = 0, pki.KeyCompromise
	for _, step := range []struct {
		reason      int
		given, want int64
	}{{unspecified, 200, 200}, {compromised, 300, 200}, {compromised, 300, 200}, {compromised, 0, 200}, {compromised, 100, 100}, {unspecified, 50, 50}} {
		r := Revocation{Serial: serial, At: time.Now(), Reason: step.reason}
		if step.given != 0 {
			r.InvalidAt = time.Unix(step.given, 0)
		}
		testpki.Must(v.Add(t.Context(), "ca", r))
		h.Equal(t, "the earliest date", testpki.Must(v.Get(t.Context(), "ca", serial)).InvalidAt.Unix(), step.want)
	}
	h.Equal(t, "the gravest reason", testpki.Must(v.Get(t.Context(), "ca", serial)).Reason, compromised)
}

func TestNoEditionFromAFileThatWasReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "server.db")
	s := testpki.Must(Open(t.Context(), path))
	defer s.Close()
	edition := func() error {
		_, err := s.Revocations().Edition(t.Context(), "ca", time.Time{})
		return err
	}
	h.Check(t, edition())
	h.Check(t, os.Rename(path, path+".old"))
	h.Fails(t, edition(), "removed or replaced", "restart")
	h.Write(t, path, "")
	h.Fails(t, edition(), "removed or replaced", "restart")
	h.Check(t, os.Rename(path+".old", path))
	h.Check(t, edition())
}

func testEditionFromTheFuture(t *testing.T, f fixture) {
	edition := func() Edition {
		return testpki.Must(f.Revocations().Edition(t.Context(), "ca", time.Now().Add(-time.Hour)))
	}
	first := edition()
	h.Check(t, f.writeAside(t.Context(), `UPDATE editions SET since = $1`, time.Now().AddDate(1, 0, 0).UnixMilli()))
	next := edition()
	h.Equal(t, "a later edition that has begun", next.Number > first.Number && !next.Since.After(time.Now()), true)
}
