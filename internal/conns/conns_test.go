package conns

import (
	"context"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/synctest"

	h "github.com/certloop/certloop/internal/harness"
)

func TestOldestStrangerMakesRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := h.NewPipes()
		stop := h.Background(t, func(ctx context.Context) {
			Serve(ctx, l, 2, func(conn net.Conn, trust func()) {
				if _, err := conn.Read(make([]byte, 1)); err == nil {
					trust()
					_, _ = io.Copy(io.Discard, conn)
				}
			})
		})
		trusted := l.Dial()
		_, err := trusted.Write([]byte{1})
		h.Check(t, err)
		synctest.Wait()
		clients := []net.Conn{trusted, l.Dial(), l.Dial(), l.Dial(), l.Dial()}
		dropped := func() (all []bool) {
			synctest.Wait()
			for _, conn := range clients {
				all = append(all, h.HungUp(conn))
			}
			return all
		}
		h.Equal(t, "dropped", fmt.Sprint(dropped()), "[false true true false false]")
		stop()
		h.Equal(t, "at the end", fmt.Sprint(dropped()), "[true true true true true]")
	})
}
