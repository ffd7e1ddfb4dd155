package db

import (
	"database/sql"
	"fmt"
	"math/big"
	"path/filepath"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state/model"
)

// The dumps are what format 1 stored. They never change: every later version must open them.
func TestFormat1(t *testing.T) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) { opensFormat1(t, "sqlite", "sqlite", filepath.Join(t.TempDir(), "server.db")) })
	t.Run("postgres", func(t *testing.T) { opensFormat1(t, "postgres", "pgx", h.StartPostgres(t).NewDatabase(t)) })
}

func opensFormat1(t *testing.T, kind, driver, location string) {
	t.Helper()
	ctx, f := t.Context(), fixture{t: t, location: location}
	raw, err := sql.Open(driver, location)
	h.Check(t, err)
	_, err = raw.ExecContext(ctx, string(h.Read(t, "testdata/format1."+kind+".sql")))
	h.Check(t, err)
	h.Check(t, raw.Close())
	f.Store = f.reopen()

	device, err := f.BySecret(ctx, "device secret")
	h.Check(t, err)
	codes, err := f.Codes(ctx)
	h.Check(t, err)
	h.Equal(t, "installation and code", device.ID == "device" && codes[0].ID == device.Code && codes[0].Uses == 5 && codes[0].Used == 1, true)
	imported, err := f.ByLogin(ctx, "user")
	h.Check(t, err)
	h.Equal(t, "imported account", imported.ID+" "+imported.Bcrypt+" "+imported.AllowFrom, "imported $2a$04$hash 192.0.2.0/24")
	all, err := f.Installations(ctx, "", 10)
	h.Check(t, err)
	h.Equal(t, "the disabled one", len(all) == 3 && all[2].ID == "locked" && all[2].Disabled, true)
	h.Equal(t, "records", f.values(), "[192.0.2.1 token]")

	f.tend()
	h.Equal(t, "the fleet", fmt.Sprint(f.summary().States), "map[disabled:1 expired:0 expiring:0 failing:0 ok:0 silent:0 unknown:2]")
	h.Equal(t, "the fleet by code", f.ids(model.Filter{Code: device.Code}), "device")
	f.report(device, expiringIn(60))
	h.Equal(t, "a device that starts to report", f.show("device").State, model.StateOK)

	cursor, err := f.Cursor(ctx, "mirror")
	h.Check(t, err)
	h.Check(t, f.DeleteToken(ctx, "device", "token"))
	changes, known, err := f.Changes(ctx, cursor, 10)
	h.Check(t, err)
	h.Equal(t, "the history goes on", known && len(changes) == 1, true)

	r, err := f.Revocations().Get(ctx, "issuer", big.NewInt(0xabc))
	h.Check(t, err)
	h.Equal(t, "revocation", r.Reason == 1 && r.Comment == "lost" && r.At.Equal(time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)), true)
}
