package db

import (
	"database/sql"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestAdminTokens(t *testing.T) {
	t.Parallel()
	inBothDialects(t, func(t *testing.T, _ string, create func() (string, *sql.DB)) {
		location, raw := create()
		ctx, f := t.Context(), fixture{t: t, location: location}
		node, otherNode := f.reopen(), f.reopen()

		token := testpki.Must(node.NewAdminToken(ctx, "support", true))
		_, err := node.NewAdminToken(ctx, "support", false)
		h.Fails(t, err, "already")
		for _, name := range []string{"", "two words", "-flag", "line\nbreak"} {
			_, err = node.NewAdminToken(ctx, name, false)
			h.Fails(t, err, "expected a name")
		}
		h.Equal(t, "never used", testpki.Must(node.AdminTokens(ctx))[0].LastUsed.IsZero(), true)
		h.Equal(t, "read-only", testpki.Must(otherNode.ByAdminToken(ctx, token)).ReadOnly, true)
		h.Equal(t, "never used", testpki.Must(node.AdminTokens(ctx))[0].LastUsed.IsZero(), false)

		expired := testpki.Must(node.NewAdminSession(ctx, token, -time.Second))
		_, err = node.ByAdminSession(ctx, expired)
		is(t, err, ErrNotFound)
		ended := testpki.Must(node.NewAdminSession(ctx, token, time.Hour))
		h.Check(t, otherNode.EndAdminSession(ctx, ended))
		_, err = node.ByAdminSession(ctx, ended)
		is(t, err, ErrNotFound)

		var session string
		for range maxAdminSessions + 2 {
			session = testpki.Must(node.NewAdminSession(ctx, token, time.Hour))
		}
		h.Equal(t, "sessions kept", len(stringsOf(t, raw, `SELECT 'one' FROM admin_sessions`)), maxAdminSessions)
		h.Equal(t, "the session at another node", testpki.Must(otherNode.ByAdminSession(ctx, session)).Name, "support")
		_, err = node.ByAdminToken(ctx, session)
		is(t, err, ErrNotFound)

		// A new token of the same name brings back neither the old one nor its sessions.
		h.Check(t, node.RevokeAdminToken(ctx, "support"))
		is(t, node.RevokeAdminToken(ctx, "support"), ErrNotFound)
		testpki.Must(node.NewAdminToken(ctx, "support", false))
		_, err = otherNode.ByAdminToken(ctx, token)
		is(t, err, ErrNotFound)
		_, err = otherNode.ByAdminSession(ctx, session)
		is(t, err, ErrNotFound)
	})
}

func TestAdminTokensMove(t *testing.T) {
	t.Parallel()
	url := h.StartPostgres(t).NewDatabase(t)
	path, _ := filledSQLite(t)
	testpki.Must(Move(t.Context(), path, url))
	moved := fixture{t: t, location: url}.reopen()
	h.Equal(t, "token", testpki.Must(moved.ByAdminToken(t.Context(), "admin token")).Name, "support")
	h.Equal(t, "session", testpki.Must(moved.ByAdminSession(t.Context(), "admin session")).Name, "support")
}
