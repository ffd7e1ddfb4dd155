package control

import (
	"context"
	"net"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/certloop/certloop/internal/conns"
	h "github.com/certloop/certloop/internal/harness"
)

func TestSlowClientsAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := h.NewPipes()
		h.Background(t, func(ctx context.Context) {
			conns.Serve(ctx, l, maxClients, func(conn net.Conn, trust func()) { serve(ctx, nil, conn, trust) })
		})
		h.Equal(t, "silence", l.Tolerates("", ""), messageTimeout)
		h.Equal(t, "a slow command", l.Tolerates("{", strings.Repeat(" ", 1000)), messageTimeout)
	})
}
